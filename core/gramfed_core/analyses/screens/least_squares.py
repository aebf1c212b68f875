"""Least squares for many outcomes at once: the sweep operator, applied to a stack of Gram matrices."""

from typing import NamedTuple

import numpy as np

from gramfed_core.analyses.screens.sums import OutcomeProducts, Products
from gramfed_core.array_types import Floats
from gramfed_core.engine.transform import required

# The share of a sum of squares below which what a sweep leaves of it is taken for rounding error.
_COLLINEAR, _EXACT_FIT = 1e-10, 1e-13
# Below this share, the residual sum of squares has fewer than five digits.
_IMPRECISE = 1e-10


class Fits(NamedTuple):
    """A row for each outcome. A term that is collinear with earlier ones on the outcome's rows is NaN."""

    coef: Floats
    unscaled: Floats  # the diagonal of (XᵀX)⁻¹
    rss: Floats  # NaN if rounding has taken its digits
    df: Floats


def _swept(grams: Floats, cross: Floats, squares: Floats) -> tuple[Floats, Floats, Floats]:
    """Sweep each Gram matrix with its outcomes, in the terms' order. Return the inverses, coefficients and RSS.

    The shapes are (matrices, terms, terms), (matrices, terms, outcomes) and (matrices, outcomes).
    """
    k = grams.shape[1]
    tableau, rss = np.concatenate([grams, cross], axis=2), squares.copy()
    for j in range(k):
        row, column, pivot = tableau[:, j].copy(), tableau[:, :, j].copy(), tableau[:, j, j].copy()
        scale = np.divide(1, pivot, out=np.zeros_like(pivot), where=pivot > _COLLINEAR * grams[:, j, j])[:, None]
        rss -= np.square(row[:, k:]) * scale
        tableau -= column[:, :, None] * (row * scale)[:, None, :]
        tableau[:, j], tableau[:, :, j], tableau[:, j, j] = row * scale, column * scale, -scale[:, 0]
    return -tableau[:, :, :k], tableau[:, :, k:], rss


def fit_outcomes(summed: OutcomeProducts, totals: Products) -> Fits:
    """Fit each outcome on its own rows, as R's lm does."""
    means, own, k = required(summed.means), summed.has_gaps, summed.terms
    to_origin = np.eye(k)  # from the coefficients about the means to those of the formula
    if summed.intercept:
        to_origin[0, 1:] = -means.few
    coef, unscaled, rss = np.zeros((len(own), k)), np.zeros((len(own), k)), np.zeros(len(own))
    for which, grams, cross, squares in (
        (~own, totals.gram[None], totals.cross[None, :, ~own], totals.squares[None, ~own]),
        (own, totals.own_grams, totals.cross[:, own].T[:, :, None], totals.squares[own, None]),
    ):
        inverse, found, left = _swept(grams, cross, squares)
        coef[which], rss[which] = found.transpose(0, 2, 1).reshape(-1, k) @ to_origin.T, left.ravel()
        unscaled[which] = ((to_origin @ inverse) * to_origin).sum(axis=2)
    coef[:, 0] += means.many * summed.intercept
    is_estimated = (unscaled > 0) & (means.counts > 0)[:, None]
    rss[rss < _IMPRECISE * totals.squares] = np.nan
    if summed.intercept:  # a constant outcome differs from its mean only by that mean's rounding
        is_constant = totals.squares <= means.counts * np.square(_EXACT_FIT * means.many)
        rss[is_constant], coef[is_constant, 1:] = 0, 0
    df = means.counts - is_estimated.sum(axis=1)
    return Fits(np.where(is_estimated, coef, np.nan), np.where(is_estimated, unscaled, np.nan), rss, df)
