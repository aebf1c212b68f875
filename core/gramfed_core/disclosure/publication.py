"""What may be published. These are all the rules, for every analysis.

An estimate states facts (engine/facts.py), and `min_count` and `min_rows` are the strictest of any site's.

In every file, result.json too (`without_small_groups`):

1. A group that was summed apart needs `min_count` people, or its own output is hidden. In an analysis that
   goes by site, it needs `min_rows`.

In the report, its tables and its figures (`published`):

2. A count from 1 to `min_count` − 1 is hidden, with the numbers that follow from it, such as its percentage.
3. A mean or a coefficient that rests on fewer than `min_count` people is hidden.
4. A spread, a quartile or a curve needs `min_rows` people in its group.
5. Secondary suppression: further counts, means and spreads are hidden until no total less its other parts gives back
   a number that rules 1 to 4 hide. A count that one estimate hides is hidden in the others too.
6. A warning quotes no small count. It names no site if one may be hidden, since it could tell of that one's people,
   as that none has an event (`names_a_site`). The estimate's own warnings and the result's `failed` keep the words.
7. An analysis that states no facts is left out.
8. Differencing: if two analyses state the same count, and their rows differ by 1 to `min_count` − 1, in all or in the
   count's group, one of them hides it, with secondary suppression. So does a crude odds ratio, which gives it back.

A hidden number becomes None or NaN, and its place is recorded in the estimate's `hidden`.
"""

import copy
import dataclasses
import math
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, Protocol, TypeVar

import numpy as np

from gramfed_core.array_types import Booleans, Floats, Integers
from gramfed_core.data.features import SITE
from gramfed_core.engine.display import with_and
from gramfed_core.engine.estimate import Estimate
from gramfed_core.engine.facts import EVERY, Counted, Fact, FactKind, Place, Statement, Total
from gramfed_core.engine.labels import Labels


class Publishable(Protocol):
    """What the rules need of a result. Its own facts are about the numbers that belong to no estimate."""

    @property
    def min_count(self) -> int: ...
    @property
    def min_rows(self) -> int: ...
    @property
    def warnings(self) -> tuple[str, ...]: ...
    @property
    def labels(self) -> Labels: ...
    def facts(self) -> Iterable[Statement]: ...


_T = TypeVar("_T")
_Result = TypeVar("_Result", bound=Publishable)
_Estimate = TypeVar("_Estimate", bound=Estimate)

_TOTALS_OF_A_CELL = 3  # at most: its line, its column, and one more if it is itself a total
_QUOTED_COUNT = re.compile(r"(?<![\w.,])([1-9]\d{0,5}) (?:rows?|persons?|people|events?|values?)\b")


def without_small_groups(estimate: _Estimate, min_count: int, min_rows: int = 1, *, by_site: bool = False) -> _Estimate:
    """Apply rule 1 to a new estimate, and say so among its warnings."""
    if (least := max(min_count, min_rows) if by_site else min_count) <= 1:
        return estimate
    places = [
        (*where, *place)
        for where, each in _estimates_in(estimate)
        for fact in _members(each.facts() or ())
        if fact.kind is FactKind.GROUP and 0 < fact.people < least
        for place in fact.places
    ]
    if not places:
        return estimate
    warning = f"A group has fewer than {least} people, or so few with a value, so its own numbers are hidden."
    blanked: _Estimate = _blanked(estimate, places)
    return _with(blanked, warnings=(*estimate.warnings, warning))


def published(result: _Result) -> _Result:
    """Return a copy of a result to render for publication. Rounding is left to the renderer."""
    if max(result.min_count, result.min_rows) <= 1:
        return result
    stated: dict[Place, list[Statement]] = {(): list(result.facts())}
    silent: list[Place] = []
    for where, estimate in _estimates_in(result):
        if (facts := estimate.facts()) is not None:
            stated[where] = list(facts)
        elif not any(where[:size] in stated or where[:size] in silent for size in range(1, len(where))):
            silent.append(where)
    hidden = _hidden_facts(stated, result.min_count, max(result.min_rows, result.min_count))
    places = [
        (*where, *place)
        for where, facts in hidden.items()
        for fact in facts
        for place in (*fact.places, *fact.suggested_by)
    ]
    quotes = [fact.quoted for facts in hidden.values() for fact in facts if fact.quoted]
    warnings = [_without_counts(warning, quotes, result.min_count) for warning in result.warnings]
    for where, rivals in _subtractable(stated, result.labels, result.min_count).items():
        further = _further_counts(_totals(stated[where], FactKind.COUNT), {*hidden[where], *rivals})
        if new := {(*where, *place) for fact in {*rivals, *further} for place in fact.places} - {*places}:
            places += new
            warnings += [_subtraction_warning(where, rivals.values())] if where else []
    warnings += [
        f"“{where[-1]}” is only in result.json, since its analysis does not say how many people its numbers rest on."
        for where in silent
    ]
    blanked: _Result = _blanked(result, [*places, *silent])
    return _with(blanked, warnings=tuple(dict.fromkeys(warnings)))


def hidden_note(result: Publishable) -> str:
    """Explain to a reader why a table has hidden cells."""
    if max(result.min_count, result.min_rows) <= 1:  # as in a result of release 0.1.0, which does not state them
        return "A number is hidden if it rests on too few people, or would give such a number back."
    return (
        f"A number is hidden if it rests on fewer than {result.min_count} people "
        f"({max(result.min_rows, result.min_count)} for a spread, a quartile or a curve), "
        "or would give such a number back, as when two analyses have nearly the same rows."
    )


def names_a_site(message: str, made_from_site: Iterable[str], labels: Labels) -> bool:
    """Tell whether a message names a level of "@site", or of one of the derived variables that are made from it."""
    names = {words for name in (SITE, *made_from_site) for words in (name, labels.with_unit(name))}
    return SITE in message or any(re.search(rf'(?<!\w){re.escape(name)}(: |"| ×)', message) for name in names)


def _members(statements: Iterable[Statement]) -> list[Fact]:
    lists = ([*each.parts, each.whole] if isinstance(each, Total) else [each] for each in statements)
    return list(dict.fromkeys(fact for facts in lists for fact in facts if fact))


def _totals(statements: Iterable[Statement], kind: FactKind) -> list[Total]:
    return [each for each in statements if isinstance(each, Total) and each.parts and each.parts[0].kind is kind]


def _hidden_facts(stated: Mapping[Place, Sequence[Statement]], min_count: int, min_rows: int) -> dict[Place, set[Fact]]:
    """Apply rules 1 to 5 to the statements of each estimate."""
    members = {where: _members(statements) for where, statements in stated.items()}
    least = dict.fromkeys(FactKind, min_count) | {FactKind.SPREAD: min_rows}
    hidden = {
        where: {fact for fact in facts if fact.is_lacking or 0 < fact.people < least[fact.kind]}
        for where, facts in members.items()
    }
    for where, statements in stated.items():
        for kind in (FactKind.MEAN, FactKind.SPREAD):
            for total in _totals(statements, kind):
                hidden[where] |= _further_group(total, hidden[where], least[kind])
    waiting = list(stated)
    while waiting:
        for where in waiting:
            hidden[where] |= _further_counts(_totals(stated[where], FactKind.COUNT), hidden[where])
        named = {(fact.name, fact.people) for facts in hidden.values() for fact in facts if fact.name}
        same = {where: {fact for fact in members[where] if (fact.name, fact.people) in named} for where in stated}
        waiting = [where for where in stated if same[where] - hidden[where]]
        hidden = {where: hidden[where] | same[where] for where in stated}
    return hidden


def _subtractable(
    stated: Mapping[Place, Sequence[Statement]], labels: Labels, min_count: int
) -> dict[Place, dict[Fact, Place]]:
    """Apply rule 8. Return the counts that each estimate must hide, each with the estimate that keeps its like.

    Two counts are taken to be of the same thing if they classify by the same columns, and are nearly equal. Levels are
    not compared, since one analysis may call "dead" what another calls an event.
    """
    cells = [(where, fact, fact.cell) for where in stated for fact in _members(stated[where]) if fact.cell]
    kept: dict[frozenset[str], dict[int, list[tuple[Place, Fact, Counted]]]] = defaultdict(lambda: defaultdict(list))
    found: dict[Place, dict[Fact, Place]] = defaultdict(dict)
    for where, fact, cell in sorted(cells, key=lambda each: (-each[2].rank, -each[2].rows)):
        by_rows = kept[frozenset().union(*map(labels.sources, cell.variables))]
        for there, other, its in (each for rows in by_rows if rows != cell.rows for each in by_rows[rows]):
            gaps = [cell.rows - its.rows, *(n - its.groups.get(group, n) for group, n in cell.groups.items())]
            is_near = abs(fact.people - other.people) < min_count and any(0 < abs(gap) < min_count for gap in gaps)
            if is_near and there != where:
                found[where][fact] = there
                break
        else:
            by_rows[cell.rows].append((where, fact, cell))
    return found


def _subtraction_warning(where: Place, others: Iterable[Place]) -> str:
    names = with_and(sorted({f"“{_name_of(other)}”" for other in others}))
    return (
        f"Some counts of “{_name_of(where)}” are hidden, since those of {names} would subtract from them to a few "
        "people's values. To show them, give both the same rows: the same `subset`, and the columns that have missing "
        "values in the plan's `require`."
    )


def _name_of(where: Place) -> str | int:
    """Return the plan's name for the analysis at a place, such as ("sections", "tables", "baseline")."""
    return where[: 3 if where[0] == "sections" else 2][-1]


def _further_group(total: Total, hidden: Collection[Fact], least: int) -> set[Fact]:
    """Choose the smallest shown group, if the total less the shown ones would be one group's or too few people's."""
    shown = sorted((part for part in total.parts if part.people and part not in hidden), key=lambda part: part.people)
    everyone = total.whole.people if total.whole else sum(part.people for part in total.parts)
    rest = everyone - sum(part.people for part in shown)
    is_one_group = sum(part in hidden for part in total.parts) == 1
    return set(shown[:1] if rest and (rest < least or is_one_group) else ())


def _further_counts(totals: Sequence[Total], hidden: Collection[Fact]) -> set[Fact]:
    """Choose the counts to hide so that each hidden one could be different, with every total still right.

    This is the usual sequential heuristic for cell suppression. For each hidden count in turn, a linear programme
    finds the cheapest way to move it by one, and all counts that move with it are hidden. No count falls to 0,
    since a reader may take it that a 0 would be shown. If a count cannot move at all, every count is hidden.
    """
    counts = _members(totals)
    is_hidden = np.array([count in hidden for count in counts], dtype=bool)
    if not is_hidden.any():
        return set()
    from scipy import sparse

    index = {count: i for i, count in enumerate(counts)}
    terms = [(row, index[part], 1) for row, total in enumerate(totals) for part in total.parts]
    terms += [(row, index[total.whole], -1) for row, total in enumerate(totals) if total.whole]
    rows, columns, signs = zip(*terms, strict=True)
    sums = sparse.csc_array((signs, (rows, columns)), shape=(len(totals), len(counts)))
    # A group's size is in a total of every column of its table. While the sizes stay, each column is a small problem.
    is_local = is_hidden | (np.bincount(columns) <= _TOTALS_OF_A_CELL)
    links = sums @ sparse.diags_array(is_local * 1.0)
    _, nodes = sparse.csgraph.connected_components(sparse.block_array([[None, links.T], [links, None]]) != 0)
    pieces, people = nodes[: len(counts)], np.array([count.people for count in counts])
    costs, is_open = _costs(counts), is_hidden.copy()
    while is_open.any():
        first, moved = int(is_open.argmax()), np.zeros(len(counts))
        for some in (np.flatnonzero(pieces == pieces[first]), np.arange(len(counts))):
            moved[some] = _cheapest_move(sums[:, some], people[some], (costs * ~is_hidden)[some], is_open[some])
            if moved.any():
                break
        else:
            return set(counts)
        is_hidden |= moved > 1e-6
        is_open &= moved < 1 - 1e-6
    return {count for count, hides in zip(counts, is_hidden, strict=True) if hides}


def _cheapest_move(sums: Any, people: Integers, costs: Floats, is_open: Booleans) -> Floats:
    """Return how far each count must move if the first open one moves by 1, or zeros if it cannot.

    `sums` is a sparse matrix whose product with the moves must be 0. The variables are each count's fall, and then
    each count's rise. A fall is tried first, since it leaves a small count small.
    """
    from scipy import optimize, sparse

    size, first = len(people), int(is_open.argmax())
    balance = optimize.LinearConstraint(sparse.hstack([-sums, sums]), 0, 0)
    # A slight reward lets one programme settle the other open counts that can move at no cost.
    reward = np.where(people > 1, 1e-5, -1e-5) * is_open
    for move, opposite in ((first, size + first), (size + first, first)):
        low, high = np.zeros(2 * size), np.append(np.maximum(people - 1, 0), np.maximum(people, 1))
        low[move], high[opposite] = 1, 0
        if high[move]:
            found = optimize.milp(np.append(costs - reward, costs + reward), constraints=balance, bounds=(low, high))
            if found.success:
                return np.asarray(abs(found.x[:size] - found.x[size:]))
    return np.zeros(size)


def _costs(counts: Sequence[Fact]) -> Floats:
    """Price the hiding of each count: a large one costs a little more, and a 0 much more.

    Each also gets its own irregular surcharge, so that no two ways tie and every party hides the same counts.
    """
    largest = max(count.people for count in counts)
    prices = [count.worth * (1 + count.people / largest if count.people else 3) for count in counts]
    return np.asarray(1e4 * np.array(prices) + 1 + np.sqrt(np.arange(len(counts)) + math.pi) % 1)


def _without_counts(warning: str, quotes: Iterable[tuple[str, str]], min_count: int) -> str:
    """Apply rule 6: to the wordings that hidden facts name, and to any small number of rows, people or events."""
    for words, without in quotes:
        warning = re.sub(rf"(?<!\w){re.escape(words)}(?![.,]?\d)", without.replace("\\", r"\\"), warning)

    def reworded(found: re.Match[str]) -> str:
        noun = found[0].partition(" ")[2].removesuffix("s")
        return found[0] if int(found[1]) >= min_count else f"a few {'people' if noun[0] == 'p' else noun + 's'}"

    return _QUOTED_COUNT.sub(reworded, warning)


def _estimates_in(value: object, where: Place = ()) -> Iterator[tuple[Place, Estimate]]:
    """Find the estimates of a result, or an estimate and those among its fields. Each comes before its own."""
    if isinstance(value, Estimate):
        yield where, value
    if isinstance(value, dict | Estimate) or not where:
        for key, each in (value if isinstance(value, dict) else vars(value)).items():
            yield from _estimates_in(each, (*where, key))


def _with(record: _T, **values: object) -> _T:
    """Copy a frozen record with other values. Unlike `dataclasses.replace`, this keeps its labels."""
    changed = copy.copy(record)
    vars(changed).update(values)
    return changed


def _blanked(value: Any, places: Collection[Place]) -> Any:
    """Return a copy with nothing at those places. An array or a tuple keeps its shape, and an estimate is removed."""
    if value is None or not places:
        return value
    if isinstance(value, np.ndarray):
        array = value.astype(np.float64)
        for place in places:
            array[tuple(slice(None) if index == EVERY else int(index) for index in place)] = np.nan
        return array
    if () in places:
        if isinstance(value, tuple):
            return tuple(_blanked(each, [()]) for each in value)
        return math.nan if isinstance(value, float) else None
    within: dict[Any, list[Place]] = defaultdict(list)
    for key, *rest in places:
        within[key].append(tuple(rest))
    if isinstance(value, tuple):
        return tuple(_blanked(each, within[i]) for i, each in enumerate(value))
    if not dataclasses.is_dataclass(value):
        kept = (key for key, each in value.items() if not (isinstance(each, Estimate) and () in within[key]))
        return {key: _blanked(value[key], within[key]) for key in kept}
    changes = {name: _blanked(getattr(value, name), own) for name, own in within.items()}
    if isinstance(value, Estimate):
        return _with(value, **changes, hidden=frozenset(places)).after_hiding()
    return _with(value, **changes)
