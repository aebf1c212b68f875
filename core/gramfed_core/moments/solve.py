"""Least squares from moments, with the same bits on every machine.

Every party derives the rank and the next round from the totals, so nothing here calls BLAS. The columns
are shifted to their means in integers, then eliminated left to right, as R does, by the sweep operator:
in 80-digit decimals or, for a large model, in the cheapest arithmetic that its conditioning allows, refined
against the exact residual.
"""

import decimal
import math
from collections.abc import Callable, Collection
from decimal import Decimal
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from gramfed_core.array_types import Floats
from gramfed_core.frozen import frozen
from gramfed_core.moments.coded import Regressors, side_by_side
from gramfed_core.moments.fixed import ONE, Fixed, symmetric, triangle
from gramfed_core.moments.moments import Moments, gram_about, norms
from gramfed_core.moments.sweep import PairedTableau, Tableau, decimals, sweep

_CONTEXT = decimal.Context(prec=80)
_DECIMAL_TERMS = 100
_FLOAT_INFLATION = 1e3
_PAIRED_INFLATION = 1e18
_R_TOLERANCE = 1e-7

_Rows = TypeVar("_Rows", Floats, Regressors)


@frozen(eq=False)
class Fit:
    """The regression of the last column on the others. Z is [1, X − centre] over the kept columns."""

    intercept: bool
    kept: tuple[int, ...]  # the regressors that are not collinear with earlier ones
    borderline: tuple[int, ...]  # those of them that R's lm would drop
    collinear: dict[int, Floats]  # each regressor that is, as a combination of the columns of `coef`
    aliases: dict[int, Floats]  # the same, with 0 for each multiple that only rounding gives
    centre: Floats  # of every column, the response too; zero without an intercept
    coef: Floats  # for [1 X]
    unscaled: Floats  # ([1 X]ᵀW[1 X])⁻¹
    centred_coef: Floats  # for Z, and the response less its centre
    centred_inverse: Floats  # (ZᵀWZ)⁻¹
    influence: Floats  # turns a row's score zᵢwᵢeᵢ into its effect on `coef`
    rss: Decimal
    tss: Decimal
    explained: float  # the fitted values' sum of squares about the response's centre
    inflation: float  # by how much collinearity magnifies the rounding of the sums
    exact: bool

    def kept_of(self, rows: _Rows) -> _Rows:
        """Return the columns that the fit kept, as a view where that is possible."""
        return rows[:, : len(self.kept)] if list(self.kept) == list(range(len(self.kept))) else rows[:, self.kept]

    def regressors(self, rows: _Rows) -> _Rows:
        if not isinstance(rows, np.ndarray):
            centred = self.kept_of(rows) - self.centre[list(self.kept)]
            return side_by_side([np.ones((len(rows), int(self.intercept))), centred])
        z = np.empty((len(rows), self.intercept + len(self.kept)), order="F")
        z[:, : self.intercept] = 1.0
        np.subtract(self.kept_of(rows), self.centre[list(self.kept)], out=z[:, self.intercept :])
        return z


def _floats(cells: Fixed) -> Floats:
    return np.asarray(cells / ONE, dtype=np.float64)


def _decimals(cells: Fixed) -> Any:
    return decimals(cells) / Decimal(ONE)


def _converted(gram: Fixed, convert: Callable[[Fixed], Any]) -> NDArray[Any]:
    return symmetric(convert(gram[triangle(len(gram))]), len(gram))


def _times(matrix: NDArray[Any], vector: NDArray[Any]) -> Any:
    """Multiply a matrix by a vector of decimals, in the matrix's own arithmetic."""
    return (matrix * vector.astype(matrix.dtype)).sum(axis=1)


def _refined(gram: Fixed, inverse: NDArray[Any], gamma: Any, steps: int) -> tuple[Any, Decimal]:
    """Correct some coefficients by their exact residual, and return them with the residual sum of squares."""
    for _ in range(max(steps, 1)):
        sides = np.array([*(-int(each * ONE) for each in gamma), ONE], dtype=object)
        residual = gram.dot(sides)
        rss, residual = Decimal(sides.dot(residual)) / ONE**3, _decimals(residual[:-1]) / ONE
        if steps:
            correction = decimals(_times(inverse, residual))
            gamma, rss = _decimals(-sides[:-1]) + correction, rss - correction.dot(residual)
    return gamma, rss


def solve(
    moments: Moments,
    intercept: bool,
    *,
    centre: Floats | None = None,
    source: Moments | None = None,
    omit: Collection[int] = (),
) -> Fit:
    """Regress the last column on the others but `omit`. `source` holds the columns before any demeaning."""
    with decimal.localcontext(_CONTEXT):
        width, first = len(moments.columns), int(intercept)
        if centre is None:
            centre = moments.mean() if intercept else np.zeros(width)
        gram = gram_about(moments, centre)[1 - first :, 1 - first :]
        lead, skipped = np.zeros(first), {j + first for j in omit}
        plain, centred = (np.append(lead, length) for length in norms(moments))
        data_lengths = plain if source is None else np.append(lead, norms(source)[0])
        rounded = centred if intercept else plain

        rough = len(gram) > _DECIMAL_TERMS
        if rough:
            swept = sweep(Tableau(_converted(gram, _floats)), data_lengths, rounded, skipped)
            factor = swept.inflation(rounded)
            # A column of zeros is no reason to doubt float64; any other dropped column is.
            is_short = not {*np.flatnonzero(rounded[:-1])} <= {*swept.kept, *skipped}
            if moments.exact and (is_short or factor > _FLOAT_INFLATION):
                swept = sweep(PairedTableau(_converted(gram, _decimals)), data_lengths, np.zeros(len(gram)), skipped)
                factor = swept.inflation(rounded)
                rough = factor < _PAIRED_INFLATION
        if not rough:
            swept = sweep(Tableau(_converted(gram, _decimals)), data_lengths, centred * (not moments.exact), skipped)
            factor = swept.inflation(centred)

        kept, lengths = swept.kept, swept.lengths
        inverse = -swept.tableau.entries(np.ix_(kept, kept))
        # Where float64 suffices, one refinement goes far beyond the digits of rounded sums.
        refinements = 3 if moments.exact or factor > _FLOAT_INFLATION else 1
        gamma, rss = _refined(
            gram[np.ix_([*kept, -1], [*kept, -1])], inverse, swept.block([-1])[:, 0], refinements * rough
        )
        tss = Decimal(gram[-1, -1] - (gram[0, -1] ** 2 // gram[0, 0] if intercept else 0)) / ONE

        regressors = [j - first for j in kept[first:]]
        dropped = sorted(set(range(width - 1)) - {*regressors, *omit})
        coef, influence, combined = gamma.copy(), inverse.copy(), swept.block([j + first for j in dropped])
        shift = decimals(centre[regressors])
        if intercept:
            coef[0] += Decimal(centre[-1]) - shift.dot(gamma[1:])
            combined[0] += decimals(centre[dropped]) - shift.dot(combined[1:])
            influence[0] -= _times(inverse[:, 1:], shift)
        square = influence.astype(np.float64)
        if intercept:
            square[:, 0] = influence[:, 0] - _times(influence[:, 1:], shift)
        tss = tss if centred[-1] > 0 or not intercept else Decimal(0)
        collinear = dict(zip(dropped, combined.T.astype(np.float64), strict=True))
        sizes = np.append(lead + math.sqrt(moments.weight), rounded[kept[first:]])
        noise = np.maximum(_R_TOLERANCE * rounded, 1e-12 * data_lengths)[first:]
        return Fit(
            intercept=intercept,
            kept=tuple(regressors),
            borderline=tuple(
                j - first for j, left in zip(kept, lengths, strict=True) if left < _R_TOLERANCE * plain[j]
            ),
            collinear=collinear,
            aliases={j: np.where(abs(each) * sizes > noise[j], each, 0.0) for j, each in collinear.items()},
            centre=centre,
            coef=coef.astype(np.float64),
            unscaled=(square + square.T) / 2,
            centred_coef=gamma.astype(np.float64),
            centred_inverse=inverse.astype(np.float64),
            influence=influence.astype(np.float64),
            rss=rss if rss > tss * Decimal("1e-50") > 0 else Decimal(0),
            tss=tss,
            explained=float(_decimals(gram[kept, -1]).dot(gamma)),
            inflation=factor,
            exact=moments.exact,
        )
