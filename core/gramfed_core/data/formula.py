"""Model formulas: R's algebra of terms, over the trees that `syntax` reads. They are never evaluated as Python.

It differs from R in one thing: `a^2`, for a bare name, is the square of `a`.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import field, replace

from gramfed_core import limits
from gramfed_core.data.functions import check_functions
from gramfed_core.data.instrument_terms import split_instruments
from gramfed_core.data.random_terms import split_random
from gramfed_core.data.survival_terms import is_strata, strata_in, survival_outcome
from gramfed_core.data.syntax import WORDS, Call, Chain, Literal, Name, Parser, Tree, names_in, renamed, unbracketed
from gramfed_core.errors import PlanError
from gramfed_core.frozen import frozen
from gramfed_core.names import fold, quoted

DOT = Literal(None, ".")

Term = tuple[Tree, ...]
_Terms = dict[int, None]  # in order, each as the bits of its variables


@frozen
class Formula:
    """A model's outcome and terms."""

    text: str
    response: Tree
    terms: tuple[Term, ...]  # in R's order: main effects, then pairs, and so on
    intercept: bool
    offsets: tuple[Tree, ...] = ()
    failures: Tree | None = None  # of cbind(successes, failures)
    instruments: tuple[Term, ...] | None = field(default=None, kw_only=True)  # the terms after a "|"
    random: str = field(default="", kw_only=True)  # the column of units in (1 | unit), or "@site"
    slopes: str = field(default="", kw_only=True)  # of (1 + t | unit), as a formula of its own: "y ~ 1 + t"
    time: Tree | None = field(default=None, kw_only=True)  # of Surv(time, status); `response` is then the status
    start: Tree | None = field(default=None, kw_only=True)  # of Surv(start, time, status)
    strata: tuple[Tree, ...] = field(default=(), kw_only=True)

    @property
    def all_terms(self) -> tuple[Term, ...]:
        return (*self.terms, *(self.instruments or ()))

    @property
    def variables(self) -> tuple[Tree, ...]:
        outcomes = (self.response,) if self.failures is None else (self.response, self.failures)
        if self.time is not None:  # none of these is a column of the covariance
            read = (*filter(None, [self.start]), self.time, self.response, *self.strata)
            outcomes = (Call("Surv", read, ("",) * len(read)),)
        return tuple(dict.fromkeys([*outcomes, *(tree for term in self.all_terms for tree in term), *self.offsets]))

    @property
    def has_dot(self) -> bool:
        return DOT in self.variables

    @property
    def mentioned(self) -> list[str]:
        """Return the names that stand alone, or alone under a power, log or sqrt."""
        return [simple[0] for tree in self.variables if (simple := simple_form(tree))]

    def contrasted(self) -> Iterator[Iterable[str]]:
        """Yield the sets of names that stand side by side, where `t` and `T` must be two columns.

        Among simple forms case has never mattered, so there it counts only where one column would repeat a term.
        """
        if not all(map(simple_form, self.variables)):
            return iter([[name for tree in self.variables for name in names_in(tree)]])
        alike: dict[frozenset[Tree], list[Tree]] = {}
        for term in ((self.response,), *self.terms):
            alike.setdefault(frozenset(renamed(tree, fold) for tree in term), []).extend(term)
        return ([name for tree in trees for name in names_in(tree)] for trees in alike.values())


def simple_form(tree: Tree) -> tuple[str, str] | None:
    """Return the column's name and the term's name for `a`, `a^2`, `log(a)` or `sqrt(a)`, and otherwise None."""
    match tree:
        case Name(name):
            return name, name
        case Chain((Name(name), Literal(float(power))), ("^",)) if _is_small_power(power):
            return name, f"{name}^{int(power)}"
        case Call("log" | "sqrt" as function, (Name(name),), ("",)):
            return name, f"{function}({name})"
    return None


def _is_small_power(power: float) -> bool:
    return power in range(1, limits.POWER + 1)


def _normal(tree: Tree) -> Tree:
    """Normalise `a`, `a^2`, `log(a)` or `sqrt(a)` however it is spelled. There, a word such as NA names a column."""

    def named(tree: Tree) -> Tree:
        return Name(tree.text) if isinstance(tree, Literal) and tree.text in WORDS else tree

    match tree:
        case Call("I", (Chain((base, Literal(float(power))), ("^",)),), ("",)) | Chain(
            (base, Literal(float(power))), ("^",)
        ) if isinstance(named(base), Name) and _is_small_power(power):
            return named(base) if power == 1 else Chain((named(base), Literal(power, str(int(power)))), ("^",))
        case Call("log" | "sqrt" as function, (argument,), ("",)):
            return Call(function, (named(argument),))
    return named(tree)


@functools.lru_cache(maxsize=2 * limits.MODELS)
def parse_formula(text: str) -> Formula:
    """Parse a formula, keeping its names as they are written and any `.` unexpanded."""
    return expand_formula(text, str, None)


def outcome_names(text: str) -> list[str]:
    """Return the names that a formula's outcome reads. Of Surv(time, status), that is the status."""
    return list(names_in(parse_formula(text).response))


def expand_formula(text: str, spelled: Callable[[str], str], columns: Sequence[str] | None) -> Formula:
    """Parse a formula, respell its names, and expand `.` to those of `columns` that are not in the outcome."""
    try:
        parser = Parser(text, "A formula looks like y ~ a + log(b) + a^2 + a:b + `odd name`.")
        left = renamed(_normal(unbracketed(parser.expression())), spelled)
        parser.expect("~")
        if parser.next == "-":
            parser.insert("1")  # so that the sign takes away a whole product
        right = parser.expression()
        parser.expect("")
        dot = None if columns is None else [Name(name) for name in columns if name not in set(names_in(left))]
        right, instruments = split_instruments(right, DOT)
        right, unit, varying = split_random(right)
        slopes = "" if varying is None else f"{left} ~ {varying}"
        formula = replace(_Algebra(spelled, dot).formula(text, left, right), random=unit, slopes=slopes)
        if instruments is None:
            return formula
        first = _Algebra(spelled, dot).formula(text, left, instruments)
        if first.intercept != formula.intercept:
            raise PlanError('an intercept is its own instrument. To do without, write 0 + on both sides of the "|".')
        if not set(first.offsets) <= set(formula.offsets):
            raise PlanError('an offset cannot be an instrument. Write it before the "|".')
        return replace(formula, instruments=first.terms)
    except PlanError as error:
        raise PlanError(f"Formula {quoted(text, 100)}: {error}") from None


def _is_offset(tree: Tree) -> bool:
    return isinstance(tree, Call) and tree.function == "offset"


class _Algebra:
    def __init__(self, spelled: Callable[[str], str], dot: Sequence[Name] | None) -> None:
        self._spelled, self._dot = spelled, dot
        self._bits: dict[Tree, int] = {}
        self._intercept = True
        self._steps = 0

    def formula(self, text: str, left: Tree, right: Tree) -> Formula:
        outcomes = [left]
        if isinstance(left, Call) and left.function == "cbind":
            if len(left.arguments) != 2:
                raise PlanError("cbind() takes two counts: cbind(successes, failures). Write a model for each outcome.")
            outcomes = [_normal(tree) for tree in left.arguments]
        if followed := survival_outcome(left):
            outcomes = list(followed[1:])
        found = self._terms(right, adding=True)
        trees = list(self._bits)
        terms = [tuple(trees[place] for place in _places(bits)) for bits in sorted(found, key=int.bit_count)]
        offsets = [tree for tree in trees if _is_offset(tree)]
        strata = strata_in(filter(is_strata, trees), has_time=bool(followed))
        for special in (*offsets, *filter(is_strata, trees)):
            if [term for term in terms if special in term] != [(special,)]:
                raise PlanError(f"{quoted(str(special))} can only be added, not crossed or taken away.")
            terms.remove((special,))
        for tree in outcomes:
            if any(tree in term for term in terms):
                raise PlanError(f"{quoted(str(tree))} is both the outcome and a term. Take it off the right side.")
        starts = filter(None, followed[:1] if followed else ())
        for tree in (*outcomes, *starts, *strata, *(tree for tree in trees if not is_strata(tree))):
            check_functions(tree, also="offset" if tree in offsets else "")
        if not (terms or self._intercept or offsets):
            raise PlanError("it has neither a term nor an intercept, so there is nothing to estimate.")
        if followed:
            start, time, status = followed
            return Formula(text, status, tuple(terms), True, tuple(offsets), time=time, start=start, strata=strata)
        return Formula(text, outcomes[0], tuple(terms), self._intercept, tuple(offsets), *outcomes[1:])

    def _terms(self, tree: Tree, adding: bool) -> _Terms:
        tree = _normal(tree)
        match tree:
            case Literal(0.0 | 1.0 as value):
                self._intercept = (value == 1) == adding
                return {}
            case Literal(None, ".") if self._dot is not None:
                if not self._dot:
                    raise PlanError('"." stands for no column here. List the columns that it means in `columns`.')
                return {self._bit(name): None for name in self._dot}
            case Literal(float() | str()):
                raise PlanError(
                    f"{tree} cannot be a term. Put arithmetic inside I(), as in I(a/10), and an odd name in backticks."
                )
            case Call("(" | "+", (inside,)):
                return self._terms(inside, adding)
            case Call("-", (inside,)):
                self._terms(inside, not adding)
                return {}
            case Chain((base, power), ("^",)) if not simple_form(tree):
                return self._power(base, power, adding)
            case Chain(operands, operators) if operators[0] in ("+", "-"):
                return self._sum(operands, operators, adding)
            case Chain(operands, operators) if set(operators) <= {"*", "/", ":", "%in%"} and not _is_set(operands[-1]):
                terms = self._factor(operands[0], adding)
                for sign, operand in zip(operators, operands[1:], strict=True):
                    terms = self._combined(terms, sign, self._factor(operand, adding))
                return terms
            case Chain(_, ("|", *_)):
                raise PlanError(
                    '"|" is not supported here. Instruments follow one "|" outside all brackets: y ~ x + w | z + w. '
                    'A random intercept is added on its own: y ~ x + (1 | unit). For "or", write I(a | b).'
                )
        return {self._bit(renamed(tree, self._spelled)): None}

    def _bit(self, tree: Tree) -> int:
        return self._bits.setdefault(tree, 1 << len(self._bits))

    def _sum(self, operands: Sequence[Tree], operators: Sequence[str], adding: bool) -> _Terms:
        terms: _Terms = {}
        for sign, operand in zip(("+", *operators), operands, strict=True):
            others = self._terms(operand, adding == (sign == "+"))
            self._spend(len(others))
            if sign == "+":
                terms |= others
            else:
                for term in others:
                    terms.pop(term, None)
            _within_limit(terms)
        return terms

    def _factor(self, tree: Tree, adding: bool) -> _Terms:
        terms = self._terms(tree, adding)
        if not terms:
            raise PlanError(f"{quoted(str(tree))} has no term to cross. Put arithmetic inside I(), as in I(1/a).")
        return terms

    def _power(self, base: Tree, power: Tree, adding: bool) -> _Terms:
        if not (base == DOT or (isinstance(base, Call) and base.function == "(")):
            raise PlanError(
                f"a bare power needs a column's name and a whole power from 1 to {limits.POWER}. "
                f"Write {quoted(f'I({base}^{power})')}."
            )
        if not (isinstance(power, Literal) and isinstance(power.value, float) and _is_small_power(power.value)):
            raise PlanError(f"terms can be crossed to a whole power from 1 to {limits.POWER}. For arithmetic, use I().")
        terms = crossed = self._factor(base, adding)
        for _ in range(int(power.value) - 1):
            crossed = self._crossed(terms, crossed)
        return crossed

    def _combined(self, left: _Terms, sign: str, right: _Terms) -> _Terms:
        if sign == "%in%":
            return self._crossed(left, [functools.reduce(operator.or_, right)])
        if sign == "/":
            self._spend(len(left))
            return _within_limit(left | self._crossed([functools.reduce(operator.or_, left)], right))
        crossed = self._crossed(left, right)
        return _within_limit(left | right | crossed) if sign == "*" else crossed

    def _crossed(self, left: _Terms | list[int], right: _Terms | list[int]) -> _Terms:
        self._spend(len(left) * len(right))
        crossed = _within_limit({a | b: None for a in left for b in right})
        if max(map(int.bit_count, crossed)) > limits.FORMULA_DEPTH:
            raise PlanError(f"an interaction may have {limits.FORMULA_DEPTH} parts at most.")
        return crossed

    def _spend(self, steps: int) -> None:
        self._steps += steps
        if self._steps > limits.FORMULA_STEPS:
            raise PlanError(f"it takes more than {limits.FORMULA_STEPS:,} steps to expand. Write each term once.")


def _is_set(tree: Tree) -> bool:
    return isinstance(tree, Call) and tree.function == "c"


def _places(bits: int) -> Iterator[int]:
    while bits:
        yield (bits & -bits).bit_length() - 1
        bits &= bits - 1


def _within_limit(terms: _Terms) -> _Terms:
    if len(terms) > limits.COLUMNS:
        raise PlanError(f"it expands to more than {limits.COLUMNS:,} terms.")
    return terms
