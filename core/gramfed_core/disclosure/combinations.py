"""Rule 3 on two further sets of columns, which the matrix does not hold but gives away."""

import operator
from collections.abc import Iterator, Sequence

import numpy as np

from gramfed_core.array_types import Floats
from gramfed_core.data.expression import Calculator
from gramfed_core.data.features import Block, Feature
from gramfed_core.data.schema import Schema
from gramfed_core.disclosure.dominance import Span
from gramfed_core.disclosure.matrix_rules import DROP, SHOWS_THEM, Findings
from gramfed_core.disclosure.numbers import Chunk, Numbers, RowKeys, SiteRows
from gramfed_core.disclosure.objections import Objection
from gramfed_core.disclosure.policy import Policy, line
from gramfed_core.disclosure.profile import profile_of
from gramfed_core.engine.query import Query
from gramfed_core.names import listed, quoted

_FEW_VALUES = 6  # a column with no more is a code, such as a genotype, by which a reader can pick people out
_MOST_PRODUCTS = 400  # in one test
_NEARLY_ALL = 0.9999

Multiplier = tuple[int, ...]  # the columns whose product it is


def _multipliers(found: Findings, codes: set[int]) -> set[frozenset[Multiplier]]:
    """For each value that is in an interaction, return what multiplies it there."""
    features = found.numbers.features
    place = {feature: column for column, feature in enumerate(features)}
    by_value: dict[int, set[Multiplier]] = {}
    for feature in features[: found.numbers.sent]:
        levels = tuple(piece for piece in feature.pieces if piece.level is not None)
        alone = [*((piece,) for piece in feature.pieces if piece.level is None), *filter(None, [levels])]
        factors = [place[Feature(each)] for each in alone if Feature(each) in place]
        for value in (each for each in factors if found.cells.is_value[each]):
            if (others := tuple(each for each in factors if each != value)) and codes.issuperset(others):
                by_value.setdefault(value, set()).add(others)
    # A computed column that is 0 for many people is such a product too: of some value, and of its own side.
    for column in found.cells.sided.tolist():
        if found.cells.is_value[column] and not all(piece.variable.plain for piece in features[column].pieces):
            by_value.setdefault(-1, set()).add((column,))
    return set(map(frozenset, by_value.values()))


def across_entries(found: Findings, policy: Policy) -> Iterator[Objection]:
    """Find a few people over whom several entries, added and subtracted, sum a value.

    With the terms x, m·x and f, the matrix has the sums of x weighted by 1, m, f and m·f, and so by any combination of
    those. If m is "female" and f is "pregnant", f − m·f picks out the one pregnant person who is recorded as male.
    """
    numbers, sample = found.numbers, found.profile.sample
    if all(len(each.pieces) == 1 and each.pieces[0].variable.plain for each in numbers.features):
        return
    codes = {column for column in range(sample.shape[1]) if len(np.unique(sample[:, column])) <= _FEW_VALUES}
    others = [(column,) for column in sorted(codes) if column < numbers.sent]
    step = max(_MOST_PRODUCTS // (len(others) + 1) - 1, 1)
    for multipliers in map(sorted, _multipliers(found, codes)):
        for start in range(0, len(multipliers), step):
            products = [(*m, *f) for m in ((), *multipliers[start : start + step]) for f in ((), *others)][1:]
            if blamed := _lost_product(found, products, codes, policy):
                sources = [name for column in blamed for name in numbers.sources[column]]
                least = policy.least("min_count", sources)
                yield Objection(
                    line("min_count", least),
                    f"with its interactions, the matrix sums a value over fewer than {least} people, whom "
                    f"{listed(map(numbers.name, blamed))} set apart.",
                    "Check those columns for a wrong code. Or ask the coordinator to drop the interaction.",
                    (line("min_count", 1, sources[0]),),
                    SHOWS_THEM,
                )
                return


def _lost_product(found: Findings, products: Sequence[Multiplier], codes: set[int], policy: Policy) -> list[int]:
    """Return the columns of a combination of products that rests on a few people. Rule 4's cells are the pool's."""
    numbers, cells = found.numbers, found.cells
    least = min(policy.least("min_count", numbers.sources[column]) for each in products for column in each)

    def weights(chunk: Chunk) -> Chunk:
        chunk = chunk.only(np.flatnonzero(~cells.in_small_cell(chunk, found.small["min_count"])))
        columns = {c: chunk.values[:, c] if c in codes else cells.side(chunk, c) for each in products for c in each}
        values = np.column_stack([np.prod([columns[c] for c in each], axis=0, dtype=np.float64) for each in products])
        return Chunk(values, chunk.keys, chunk.where)

    weighted = Numbers(
        tuple(numbers.features[each[0]] for each in products),
        len(products),
        numbers.are_people,
        lambda look, combine: numbers.fold(lambda chunk: look(weights(chunk)), combine),
    )
    if least < 2 or (profile := profile_of(weighted, 1, 1, 0)) is None:
        return []
    lost = Span(weighted, profile, np.arange(len(products))).dominance(1, least - 1)
    return list(dict.fromkeys(column for each in (lost.columns if lost else ()) for column in products[each]))


def within_expressions(rows: SiteRows, schema: Schema, query: Query, policy: Policy) -> Iterator[Objection]:
    """Find a part of a computed value that a few people carry, such as `id == 17` in `age + 1e-14 * (id == 17)`.

    The sums are exact, so they show such a part however small it is beside the rest.
    """
    values = (each.expression for each in query.variables if not (each.levels or each.expression.is_truth))
    inner = (part for whole in values for operand in whole.operands for part in operand.parts())
    parts = [part for part in dict.fromkeys(inner) if part.operands and part.columns]
    if not parts:
        return
    least = np.array([policy.least("min_count", part.columns) for part in parts])

    def chunk_of(block: Block, keys: RowKeys) -> Chunk:
        found = np.column_stack([Calculator(block.rows, block.schema).values(part).numbers for part in parts])
        return Chunk(np.nan_to_num(found, posinf=0, neginf=0).clip(-1e100, 1e100), keys, block.rows.where)

    reading = schema, query.rows, rows.batches
    medians = rows.fold(reading, lambda block, keys: [np.median(chunk_of(block, keys).values, axis=0)], operator.add)
    centre = np.quantile(medians or [], 0.5, axis=0, method="lower")

    def largest(*squares: Floats) -> Floats:
        """Keep the largest people's sums of squares, and add up all the others' in a first row."""
        ordered = np.sort(np.vstack([each[1:] for each in squares]), axis=0)
        rest = sum(each[0] for each in squares) + ordered[: -least.max()].sum(axis=0)
        return np.vstack([rest, ordered[-least.max() :]])

    def look(block: Block, keys: RowKeys) -> Floats:
        chunk = chunk_of(block, keys)
        return largest(np.vstack([0 * centre, np.add.reduceat((chunk.values - centre) ** 2, chunk.starts)]))

    squares = np.asarray(rows.fold(reading, look, largest))
    for part, own, fewest in zip(parts, squares.T, least.tolist(), strict=True):
        if fewest > 1 and own[1:][1 - fewest :].sum() > _NEARLY_ALL * own.sum():
            yield Objection(
                line("min_count", fewest),
                f"a term is computed from {quoted(part.text)}, which sets apart fewer than {fewest} people.",
                f"{DROP} To cap a value, write pmin or pmax in place of ifelse.",
                (line("min_count", 1, part.columns[0]),),
                SHOWS_THEM,
            )
            return
