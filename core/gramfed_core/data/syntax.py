"""The part of R's grammar that plans use, from text to a tree and back. Nothing here gives a tree its meaning.

From the loosest operator to the tightest:  ~   |   &   !   comparisons   + -   * /   %in% %% %/%   :   signs   ^
"""

import re
from collections.abc import Callable, Iterator

from gramfed_core import limits
from gramfed_core.errors import PlanError
from gramfed_core.frozen import frozen
from gramfed_core.names import quoted, typed_plainly

COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
FITTED = ("predict", "residuals")  # the functions whose first argument names a model, and no column
WORDS = ("TRUE", "FALSE", "NA", "NA_real_", "NA_integer_", "NA_character_", "Inf")

_WORD = r"(?:[^\W\d]|\.(?!\d))[\w.]*"
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?L?"
_TEXT = r""""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'"""
_UNCLOSED = r"""["'].*"""  # taken whole, or each further quote would be searched to the end again
_TOKEN = re.compile(
    rf"`[^`]+`|{_TEXT}|{_UNCLOSED}|(?:\w+::)?{_WORD}|{_NUMBER}[\w.]*|%[^%\s]{{0,9}}%|[<>=!]=|&&|\|\||\*\*|@\w+|\S"
)
_BARE_DATE = re.compile(
    r"(?<![\w./*])(?:(?:19|20)\d\d ?([-/.]) ?\d\d? ?\1 ?\d\d?|\d\d? ?([-/.]) ?\d\d? ?\2 ?(?:19|20)\d\d)(?![\d.])"
)
# Prefixes that change nothing. stats::lag and dplyr::lag are not a panel's lag.
_PACKAGE = re.compile("^(base|plm|stats(?!::lag$))::")
_LEVELS = (("|",), ("&",), (), COMPARISONS, ("+", "-"), ("*", "/"), ("%in%", "%%", "%/%"), (":",))
_BINDING = {operator: level for level, operators in enumerate(_LEVELS) for operator in operators}
_PREFIXES = {"!": 2, "-": len(_LEVELS), "+": len(_LEVELS)}
_TIGHT = ("/", "^", ":", "%%", "%/%")  # R prints no spaces around these
_INSTEAD = {
    "=": "To compare, write ==.",
    "&&": "Write &.",
    "||": "Write |. Random slopes are always correlated, as in (1 + t | unit).",
    "%": "For a remainder, write %%.",
    "$": "Write a column's bare name.",
    "[": "Indexing with [ ] is not supported. To choose rows, use `subset`.",
    "and": "Write &.",
    "or": "Write |.",
    "in": "Write %in%.",
}


@frozen
class Name:
    """A column or a derived variable."""

    name: str

    def __str__(self) -> str:
        return in_formula(self.name)


@frozen
class Literal:
    """A number, text in quotes, or one of `WORDS`."""

    value: float | str | None  # None for a word
    text: str

    @classmethod
    def of(cls, text: str) -> "Literal":
        return cls(text, '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"')

    def __str__(self) -> str:
        return self.text


@frozen
class Call:
    """A function with its arguments. Brackets and the prefixes `-`, `+` and `!` are functions of one argument."""

    function: str
    arguments: tuple["Tree", ...]
    keywords: tuple[str, ...] = ("",)  # for each argument, its name or ""

    def __str__(self) -> str:
        if self.function in _PREFIXES:
            return f"{self.function}{self.arguments[0]}"
        pairs = zip(self.keywords, self.arguments, strict=True)
        inside = ", ".join(f"{keyword} = {tree}" if keyword else str(tree) for keyword, tree in pairs)
        return f"{self.function.removesuffix('(')}({inside})"


@frozen
class Chain:
    """Operands joined by operators that bind equally, read from the left. So a long sum is not a deep tree."""

    arguments: tuple["Tree", ...]
    operators: tuple[str, ...]

    def __str__(self) -> str:
        signs = ("", *(operator if operator in _TIGHT else f" {operator} " for operator in self.operators))
        return "".join(f"{sign}{tree}" for sign, tree in zip(signs, self.arguments, strict=True))


Tree = Name | Literal | Call | Chain
THE_SITE = Literal(None, "@site")


def in_formula(column: str) -> str:
    """Return a column's name as a formula must spell it."""
    return column if re.fullmatch(_WORD, column) and column not in (*WORDS, ".") else f"`{column}`"


def names_in(tree: Tree) -> Iterator[str]:
    if isinstance(tree, Name):
        yield tree.name
    elif not isinstance(tree, Literal):
        for argument in tree.arguments:
            yield from names_in(argument)


def renamed(tree: Tree, spelled: Callable[[str], str]) -> Tree:
    if isinstance(tree, Name):
        return Name(spelled(tree.name))
    if isinstance(tree, Literal):
        return tree
    arguments = tuple(renamed(argument, spelled) for argument in tree.arguments)
    return Call(tree.function, arguments, tree.keywords) if isinstance(tree, Call) else Chain(arguments, tree.operators)


def unbracketed(tree: Tree) -> Tree:
    return unbracketed(tree.arguments[0]) if isinstance(tree, Call) and tree.function == "(" else tree


def number_text(value: float) -> str:
    """Spell a number as R prints it: up to 15 digits, and with an exponent only where that is shorter."""
    if abs(value) == float("inf"):
        return "Inf" if value > 0 else "-Inf"
    digits, _, exponent = f"{value:.14e}".partition("e")
    digits = digits.rstrip("0").rstrip(".")
    fixed = f"{value + 0.0:.{max(0, len(digits.partition('.')[2]) - int(exponent))}f}"
    return min(fixed, f"{digits}e{exponent}", key=len)


def parse_expression(text: str) -> Tree:
    parser = Parser(text, "An expression looks like weight / (height/100)^2 or age >= 65 & arm == 'a'.")
    tree = parser.expression()
    parser.expect("")
    return tree


class Parser:
    """A parser of the expressions in a text. `example` ends each message about its grammar."""

    def __init__(self, text: str, example: str) -> None:
        if len(text) > limits.FORMULA_LENGTH:
            raise PlanError(f"a formula or expression may have {limits.FORMULA_LENGTH:,} characters at most.")
        if bare := _BARE_DATE.search(re.sub(rf"`[^`]+`|{_TEXT}|{_UNCLOSED}", '""', text)):
            raise PlanError(
                f"{bare[0]} looks like a date, but would be worked out as arithmetic. Put a date in quotes, with the "
                "year first: '2020-09-01'."
            )
        self._example = example
        self._tokens = ["", "", *("^" if token == "**" else token for token in reversed(_TOKEN.findall(text)))]
        self._brackets = self._depth = 0

    @property
    def next(self) -> str:
        return self._tokens[-1]

    def insert(self, token: str) -> None:
        self._tokens.append(token)

    def expect(self, token: str) -> None:
        if not self._takes(token):
            raise self._unexpected(f'"{token}"' if token else "an operator")

    def _takes(self, token: str) -> bool:
        found = self.next == token
        if found:
            self._tokens.pop()
        return found

    def _unexpected(self, wanted: str) -> PlanError:
        found = self.next
        if len(found) > 2 and found[0] == found[-1] == "%":
            return PlanError(f"the operator {quoted(found)} is not supported.")
        plain = typed_plainly(found)
        advice = _INSTEAD.get(found, self._example) if plain == found else f"Type {plain or 'nothing'} in its place."
        return PlanError(f"expected {wanted}, found {quoted(found) if found else 'the end'}. {advice}")

    def expression(self, loosest: int = 0) -> Tree:
        """Parse an expression, up to the first operator that binds less tightly than `loosest`."""
        self._depth += 1
        if self._depth > limits.EXPRESSION_DEPTH:
            raise PlanError(f"operations may nest {limits.EXPRESSION_DEPTH} deep at most.")
        tree = self._operand()
        while (level := _BINDING.get(self.next, -1)) >= loosest:
            operands, operators = [tree], []
            while self.next in _LEVELS[level]:
                operators.append(self._tokens.pop())
                operands.append(self.expression(level + 1))
            if len(operators) > 1 and operators[0] in COMPARISONS:
                raise PlanError("comparisons cannot be chained. Write 18 <= age & age < 65.")
            tree = Chain(tuple(operands), tuple(operators))
        self._depth -= 1
        return tree

    def _operand(self) -> Tree:
        if self.next in _PREFIXES:
            prefix = self._tokens.pop()
            return Call(prefix, (self.expression(_PREFIXES[prefix]),))
        tree = self._atom()
        return Chain((tree, self.expression(len(_LEVELS))), ("^",)) if self._takes("^") else tree

    def _atom(self) -> Tree:
        token = self.next
        if self._takes("("):
            return self._call("(")
        if token.lower() == THE_SITE.text:
            self._tokens.pop()
            return THE_SITE
        if re.fullmatch(_NUMBER, token):
            value = float(self._tokens.pop().removesuffix("L"))
            return Literal(value, number_text(value))
        if re.fullmatch(_TEXT, token) and token.isprintable():
            return Literal.of(re.sub(r"\\(.)", r"\1", self._tokens.pop()[1:-1]))
        is_word = re.fullmatch(rf"(?:\w+::)?{_WORD}", token)
        name = token if is_word else token[1:-1].strip() if token.startswith("`") else ""
        is_call = self._tokens[-2] == "("
        if not name or not name.isprintable() or len(name) > limits.NAME_LENGTH:
            raise self._unexpected("a column's name")
        self._tokens.pop()
        if is_call:
            self._tokens.pop()
            return self._call(_PACKAGE.sub("", name))
        return Literal(None, token) if token in (*WORDS, ".") else Name(name)

    def _call(self, function: str) -> Call:
        self._brackets += 1
        if self._brackets > limits.FORMULA_DEPTH + (function != "("):
            raise PlanError(f"brackets may nest {limits.FORMULA_DEPTH} deep at most.")
        arguments: list[Tree] = []
        keywords: list[str] = []
        while not arguments or (function != "(" and self._takes(",")):
            if function != "(" and self.next == ")" and not arguments:
                break
            keywords.append("")
            if function != "(" and self._tokens[-2] == "=" and re.fullmatch(_WORD, self.next):
                keywords[-1] = self._tokens.pop()
                self._tokens.pop()
            arguments.append(self.expression())
        self.expect(")")
        self._brackets -= 1
        if function in FITTED and arguments and isinstance(arguments[0], Name) and keywords[0] in ("", "object"):
            arguments[0] = Literal(arguments[0].name, str(arguments[0]))
        return Call(function, tuple(arguments), tuple(keywords))
