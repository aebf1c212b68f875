"""`Moments`: n, Xᵀ1 and XᵀX as wide integers, which add and subtract without rounding."""

from __future__ import annotations

import functools
import operator
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from gramfed_core.arguments import exported_class
from gramfed_core.array_types import Floats
from gramfed_core.errors import DataError, ProtocolError
from gramfed_core.moments import fixed, packed, saved
from gramfed_core.moments.arrays import as_table
from gramfed_core.moments.correlation import correlation_of, partial_correlation
from gramfed_core.moments.fixed import ONE, Fixed
from gramfed_core.moments.packed import Packed
from gramfed_core.moments.running import RunningSums
from gramfed_core.names import fold, listed
from gramfed_core.storage import Piece, write_atomically

# A centred sum of squares below 2⁻²³⁰ is the format's own rounding of a constant column. No real spread is
# lost with it: data whose sum of squares is below 2⁻²⁰⁴ is refused.
_ROUNDING = 1 << (fixed.FRACTION_BITS - 230)


# A part is known by each column's centred length, which is also the scale of its rounding.
_Part = frozenset[tuple[str, float]]
# By how much a subtraction may shorten a column whose sums were rounded: it then keeps 9 digits.
_SHRINKAGE = 1e3


@exported_class
@dataclass(frozen=True, eq=False, repr=False)
class Moments:
    """The count, sums and cross-products of some rows. Make one with `Moments.of` or `Moments.load`."""

    columns: tuple[str, ...]
    n: int
    # The upper triangle of [1 X]ᵀW[1 X], row by row: Σw, then Xᵀw, then XᵀWX.
    _cells: Fixed | Packed
    # Whether the sums are those of the float64 data with no rounding at all.
    exact: bool
    # Of a sum or difference: how many times each part with rounded sums is in it.
    _rounded: Mapping[_Part, int] | None = None

    @classmethod
    def of(cls, X: object, weights: object = None, *, precision: str = "auto") -> Self:
        """Return the moments of an array or data frame whose rows are observations."""
        rows, names = as_table(X)
        return cls(*RunningSums(names, precision=precision).update(rows, weights)._cells())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        columns, vector = saved.read(Path(path))
        try:
            return cls._like(from_bytes(columns, vector))
        except ProtocolError:
            raise saved.damaged(Path(path)) from None

    @classmethod
    def _like(cls, other: Moments) -> Self:
        """Return the same sums as an instance of this class."""
        return cls(other.columns, other.n, other._cells, other.exact, other._rounded)

    def save(self, path: str | os.PathLike[str]) -> None:
        write_atomically(Path(path), saved.content(self.columns, self._pieces))

    def __repr__(self) -> str:
        return f"<Moments of {self.n:,} rows: {listed(self.columns)}>"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Moments):
            return NotImplemented
        return (self.columns, self.n) == (other.columns, other.n) and bool((self._cells[:] == other._cells[:]).all())

    def __add__(self, other: Moments) -> Moments:
        if not isinstance(other, Moments):
            return NotImplemented
        return self._plus(other, 1)

    def __radd__(self, other: int) -> Moments:
        return self if other == 0 else NotImplemented  # so that sum() works

    def __sub__(self, other: Moments) -> Moments:
        if not isinstance(other, Moments):
            return NotImplemented
        rest = self._plus(other, -1)
        left = dict(_lengths(rest))
        drowned = any(length > _SHRINKAGE * left.get(name, length) for part in rest._parts for name, length in part)
        if not is_possible(rest) or (drowned and rest.n):
            raise DataError(
                "No rows have these moments, or rounding has drowned them: what was subtracted is not part of "
                'what was added. Subtract the same Moments that were added, or make both with precision="exact".'
            )
        return rest

    @property
    def _parts(self) -> Mapping[_Part, int]:
        return self._rounded if self._rounded is not None else {} if self.exact else {_lengths(self): 1}

    def _plus(self, other: Moments, sign: int) -> Moments:
        cells = (operator.add if sign > 0 else operator.sub)(self._cells[:], self._aligned(other))
        parts = dict(self._parts)
        for part, times in other._parts.items():
            parts[part] = parts.get(part, 0) + sign * times
        rounded = {part: times for part, times in parts.items() if times}
        return type(self)(self.columns, self.n + sign * other.n, cells, self.exact and other.exact, rounded)

    def _aligned(self, other: Moments) -> Fixed:
        if other.columns == self.columns:
            return other._cells[:]
        places = {fold(name): i for i, name in enumerate(other.columns)}
        if len(places) != len(other.columns) or sorted(places) != sorted(map(fold, self.columns)):
            raise DataError(f"The columns differ: {listed(self.columns)} against {listed(other.columns)}.")
        return select(other, [places[fold(name)] for name in self.columns])._cells[:]

    @property
    def weight(self) -> float:
        """Σw, which is n without weights."""
        return float(self._cells[0] / ONE)

    def mean(self) -> Floats:
        if self._cells[0] <= 0:
            raise DataError("There are no rows to take a mean of.")
        return np.array(self._cells[1 : len(self.columns) + 1] / self._cells[0], dtype=np.float64)

    def covariance(self) -> Floats:
        """Return (n·XᵀX − s·sᵀ) / (n(n−1)), rounded once. Weights count as repeated rows: Σw stands for n."""
        if self._cells[0] <= ONE + (ONE >> 30):  # weights that were scaled to a sum of 1 may pass it by rounding
            raise DataError(f"A covariance needs two rows or more (or weights above 1 in all), not {self.weight:g}.")
        return self._scatter.copy()

    def correlation(self) -> Floats:
        """Pearson's correlations; NaN where a column is constant."""
        return correlation_of(self._scatter)

    def partial_correlation(self) -> Floats:
        """Return the correlation of each pair given all other columns; NaN throughout if the columns are collinear."""
        return partial_correlation(self.correlation())

    @property
    def _pieces(self) -> list[Piece]:
        """The bytes of the moments' vector, in pieces."""
        head, cells = fixed.to_bytes(np.array([self.n * ONE, (not self.exact) * ONE], object)), self._cells
        return [head, cells.cells.view(np.uint8).data if isinstance(cells, Packed) else fixed.to_bytes(cells)]

    @functools.cached_property
    def _scatter(self) -> Floats:
        """The covariance; where the weights are too small for one, a positive multiple of the scatter."""
        width, w = len(self.columns), self._cells[0]
        i, j = fixed.triangle(width)
        # Dividing through by the power of two that w and the sums share keeps the products short.
        zeros = fixed.trailing_zeros(self._cells[: width + 1])
        s = self._cells[1 : width + 1]
        short_w, short_s, divisor = w >> zeros, s >> zeros, (w * (w - ONE) if w > ONE else ONE * ONE) >> zeros

        if isinstance(self._cells, Packed) and w > ONE:
            upper = packed.covariances(self._cells, width)
        else:
            upper = np.full(len(i), np.nan)
        unknown = np.flatnonzero(np.isnan(upper))

        def entries(run: slice) -> Any:
            at = unknown[run]
            return (short_w * self._cells[width + 1 + at] - short_s[i[at]] * s[j[at]]) / divisor

        upper[unknown] = fixed.in_runs(entries, len(unknown), np.float64)
        scatter: Floats = fixed.symmetric(upper, width)
        constant = _spreads(self) == 0
        scatter[constant, :] = scatter[:, constant] = 0.0
        return scatter


def _diagonal(moments: Moments) -> Fixed:
    places = np.arange(1, len(moments.columns) + 1)
    return moments._cells[fixed.position(places, places, len(places) + 1)]


def _spreads(moments: Moments) -> Fixed:
    """Σw times each centred sum of squares."""
    w, s = moments._cells[0], moments._cells[1 : len(moments.columns) + 1]
    spreads: Fixed = w * _diagonal(moments) - s * s
    # Σw is rounded too when a weight is tiny, and the squares multiply that rounding.
    spreads[abs(spreads) <= (w * _ROUNDING + (0 if w % ONE == 0 else abs(_diagonal(moments)) << 20))] = 0
    return spreads


def is_possible(moments: Moments) -> bool:
    """Tell whether some rows could have this count, this weight and these variances."""
    if moments.n == 0:
        return bool((abs(moments._cells[:]) <= _ROUNDING).all())
    return bool(moments.n > 0 and moments._cells[0] >= 0 and (_spreads(moments) >= 0).all())


def from_bytes(columns: Sequence[str], vector: Piece) -> Moments:
    """Decode a vector of moments, and refuse one that no data could give."""
    (n, rounded), cells = (
        fixed.from_bytes(vector[: 2 * fixed.CELL_BYTES]),
        Packed(np.frombuffer(vector, fixed.CELL)[2:]),
    )
    moments = Moments(
        tuple(columns), whole_count(n), cells if len(cells.cells) > packed.MANY else cells[:], not whole_count(rounded)
    )
    if not is_possible(moments):
        raise ProtocolError(
            "No data could give this total: it has a negative count or variance, so a site sent "
            "false sums. Nothing is published."
        )
    return moments


def whole_count(cell: int) -> int:
    if cell % ONE or cell // ONE >= 1 << 63:
        raise ProtocolError(
            "The total is noise: its n is not a whole number. The masks did not cancel, so a site sent "
            "a faulty submission or the sites were shown different logs. Nothing is published."
        )
    return cell // ONE


def select(moments: Moments, places: Sequence[int]) -> Moments:
    """Return the moments of some of the columns, in the order given."""
    if list(places) == list(range(len(moments.columns))):
        return moments
    source = np.array([0, *(place + 1 for place in places)])
    i, j = fixed.triangle(len(source))
    cells = moments._cells[fixed.position(source[i], source[j], len(moments.columns) + 1)]
    return replace(moments, columns=tuple(moments.columns[place] for place in places), _cells=cells)


def with_mean_weight_one(moments: Moments, names: Sequence[str]) -> Moments:
    """Return the moments that the same rows would have if their weights added up to n, with these column names."""
    cells = moments._cells[:]
    return Moments(tuple(names), moments.n, cells * (moments.n * ONE) // cells[0], moments.exact)


def gram_about(moments: Moments, centre: Floats) -> Fixed:
    """Return the square matrix [1 X−c]ᵀW[1 X−c], in fixed point."""
    return fixed.symmetric(fixed.shift(moments._cells[:], -centre), len(moments.columns) + 1)


def rounded_gram(moments: Moments, centre: Floats) -> Floats:
    """Return `gram_about` as floats."""
    return fixed.symmetric((fixed.shift(moments._cells[:], -centre) / ONE).astype(np.float64), len(centre) + 1)


def norms(moments: Moments) -> tuple[Floats, Floats]:
    """Return each column's Euclidean length, before and after its mean is subtracted."""
    plain = (_diagonal(moments) / ONE).astype(np.float64)
    centred = (_spreads(moments) / (max(moments._cells[0], 1) * ONE)).astype(np.float64)
    return np.sqrt(np.maximum(plain, 0)), np.sqrt(np.maximum(centred, 0))


def _lengths(moments: Moments) -> _Part:
    return frozenset(zip(map(fold, moments.columns), norms(moments)[1].tolist(), strict=True))
