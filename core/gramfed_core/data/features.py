"""Features: the columns that are summed, each a product of numeric variables and indicators of levels."""

import copy
import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import field
from typing import Any

import numpy as np

from gramfed_core.array_types import Booleans, Floats, Integers
from gramfed_core.data.expression import Calculator
from gramfed_core.data.rows import MISSING, Rows
from gramfed_core.data.schema import SITE as SITE
from gramfed_core.data.schema import Schema
from gramfed_core.data.variable import Variable
from gramfed_core.errors import DataError, PlanError
from gramfed_core.frozen import frozen
from gramfed_core.names import quoted


@frozen
class Piece:
    """A numeric variable, or the indicator of one level of a category."""

    variable: Variable
    level: int | None = None
    name: str = field(default="", compare=False)


@frozen
class Feature:
    """A column that is summed: the product of some pieces. Their order does not matter, so a:b equals b:a."""

    pieces: tuple[Piece, ...] = field(compare=False)
    _key: frozenset[Piece] = field(init=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_key", frozenset(self.pieces))

    @property
    def name(self) -> str:
        return ":".join(piece.name for piece in self.pieces)


def described(feature: Feature) -> str:
    """Name a column by the plan's own names, for a site's refusal: '"age"', or 'level "male" of "sex"'."""

    def words(piece: Piece) -> str:
        name = quoted(piece.variable.name)
        return name if piece.level is None else f"level {quoted(piece.variable.levels[piece.level])} of {name}"

    return " with ".join(map(words, feature.pieces))


def level_pieces(category: Variable) -> list[Piece]:
    return [Piece(category, i, f"{category}{label}") for i, label in enumerate(category.levels)]


def _with_placeholders(values: Floats, *, is_category: bool) -> Floats:
    """Fill the gaps with the median or the commonest level, which hold their place until they are imputed."""
    there = values[~np.isnan(values)]
    if not 0 < len(there) < len(values):
        return np.where(np.isnan(values), 0.0, values)
    usual = np.bincount(there.astype(np.int64)).argmax() if is_category else np.quantile(there, 0.5, method="lower")
    return np.where(np.isnan(values), usual, values)


class Block:
    """Consecutive rows of one row set, whose features are worked out as they are asked for."""

    def __init__(self, rows: Rows, schema: Schema, start: int = 0, gaps: frozenset[Variable] = frozenset()) -> None:
        """Wrap some rows. A variable in `gaps` is to be imputed, and gets a placeholder where it is missing."""
        self.rows, self.schema, self.gaps = rows, schema, gaps
        self._lacking: dict[Variable, Booleans] = {}
        self.is_altered = bool(gaps)  # whether some features may differ from what their variables give
        self.start = start  # how many rows of the set came before
        self._calculator = Calculator(rows, schema)
        self._variables: dict[Variable, Floats] = {}
        self.numbers = dict(zip(schema.numbers, rows.numbers.T, strict=True))
        self._columns: dict[Feature, Floats] = {}
        self._matrices: dict[tuple[Feature, ...], Floats] = {}
        self.shared: dict[object, Any] = {}  # what one transform has worked out, and another needs too

        self._declared: Collection[Variable | str] | None = None

    def __len__(self) -> int:
        return len(self.rows.numbers)

    def limited_to(self, declared: Collection[Variable | str]) -> "Block":
        """Return the same block for a transform, which may read only these variables and columns of groups."""
        block = copy.copy(self)
        block._declared = declared
        return block

    def _allow(self, wanted: Iterable[Variable | str]) -> None:
        for each in wanted:
            if self._declared is not None and each not in self._declared:
                raise PlanError(f"An analysis's code reads {quoted(str(each))}, which its query does not declare.")

    def groups(self, column: str) -> Integers:
        self._allow([column])
        return np.zeros(len(self), dtype=np.int64) if column == SITE else self.rows.groups[column]

    def require(self, holds: Booleans, column: str, problem: str) -> None:
        if not holds.all():
            raise DataError(f"{self.rows.where(int(np.argmin(holds)))}, column {quoted(column)}: the value {problem}")

    def values(self, features: tuple[Feature, ...]) -> Floats:
        """Return a matrix with a column for each feature. It is cached, so callers must not change it."""
        self._allow(piece.variable for feature in features for piece in feature.pieces)
        values = self._matrices.get(features)
        if values is None:
            if not self.is_altered and (run := self._run_of(features)):
                values = self.rows.numbers[:, run]
            else:
                values = np.empty((len(self), len(features)), order="F")
                for place, feature in enumerate(features):
                    values[:, place] = self.column(feature)
            self._matrices[features] = values
        return values

    def _run_of(self, features: tuple[Feature, ...]) -> slice | None:
        """Return where the features stand among the numbers as they were read, if they are neighbours there."""
        pieces = [piece for feature in features for piece in feature.pieces]
        plain = tuple(piece.variable.columns[0] for piece in pieces if piece.variable.plain)
        if not plain or not len(plain) == len(pieces) == len(features) or plain[0] not in self.numbers:
            return None
        start = self.schema.numbers.index(plain[0])
        return run if self.schema.numbers[run := slice(start, start + len(plain))] == plain else None

    def column(self, feature: Feature) -> Floats:
        self._allow(piece.variable for piece in feature.pieces)
        if feature not in self._columns:
            with np.errstate(over="ignore", invalid="ignore"):
                first, *others = map(self._piece, feature.pieces)
                self._columns[feature] = math.prod(others, start=first)
            self.require(
                np.isfinite(self._columns[feature]), feature.name, "is too large, or divides by 0. Rescale it."
            )
        return self._columns[feature]

    def _piece(self, piece: Piece) -> Floats:
        self._allow([piece.variable])
        if piece.variable not in self._variables:
            values = self._calculator.values(piece.variable.expression)
            values.check(self.rows)
            x = values.numbers
            if piece.variable in self.gaps:
                self._lacking[piece.variable] = np.isnan(x)
                x = _with_placeholders(x, is_category=bool(piece.variable.levels))
            self._variables[piece.variable] = x  # only now, since a second thread may read the same block
        x = self._variables[piece.variable]
        return x if piece.level is None else np.asarray(x == piece.level, dtype=np.float64)

    def levels(self, category: Variable) -> Integers:
        """Return the level whose indicator is 1 in each row, or -1. Unlike `codes`, it checks a derived category."""
        if category.plain and category.columns[0] in self.rows.codes:
            return self.codes(category)
        values = self._piece(Piece(category))
        return np.where(np.isnan(values), -1, values).astype(np.int64)

    def lacks(self, variable: Variable) -> Booleans:
        """Return whether each row has a placeholder for a variable that is to be imputed."""
        self._piece(Piece(variable))
        return self._lacking.get(variable, np.zeros(len(self), dtype=bool))

    def with_columns(self, columns: Mapping[Feature, Floats]) -> "Block":
        """Return the same rows, with other values for some features."""
        block = Block(self.rows, self.schema, self.start, self.gaps)
        block._variables, block._lacking, block._columns = self._variables, self._lacking, {**self._columns, **columns}
        block.is_altered, block._declared = True, self._declared
        return block

    def codes(self, category: Variable) -> Integers:
        """Return the position of each row's level, or `MISSING`."""
        self._allow([category])
        if category in self.gaps:
            return self._piece(Piece(category)).astype(np.int64)
        if category.plain and category.columns[0] in self.rows.codes:
            return self.rows.codes[category.columns[0]]
        return np.nan_to_num(self._calculator.values(category.expression).numbers, nan=MISSING).astype(np.int64)
