"""The Gaussian mechanism, shared among the sites. docs/privacy.md has the proof; this is all the code that it needs.

    1. A row's vector is divided by the query's sensitivity, multiplied by GRID and cut to whole numbers. Its length
       is then at most GRID, whatever the query did: `on_grid` checks that in integers.
    2. A site adds discrete Gaussian noise of variance σ²/h to each sum, where σ = GRID · max_rows / √(2ρ), and h is
       the fewest sites in a total whose noise no colluder knows.

The sampler, and the conversion between ρ (zero-concentrated differential privacy) and (ε, δ), are OpenDP's.
"""

import functools
import math
from collections.abc import Iterable, Sequence
from decimal import ROUND_FLOOR, Context
from typing import Any

import numpy as np

from gramfed_core.array_types import Floats, Integers
from gramfed_core.data.expression import Calculator
from gramfed_core.data.rows import Rows
from gramfed_core.data.schema import Schema
from gramfed_core.engine.bounded import Measurement, in_set
from gramfed_core.errors import PlanError
from gramfed_core.moments import fixed

GRID = 1 << 24
# A sum of discrete Gaussians is not quite one. With shares as wide as these, the correction of Kairouz, Liu and
# Steinke is below 10⁻¹⁰⁰⁰. This margin covers it, and the rounding of the floats that give σ.
_MARGIN = 1 + 1e-9
_OVERFLOWS = 1e4  # not far above this ρ, OpenDP cannot convert
_CELLS_AT_ONCE = 1 << 20


@functools.cache
def _opendp() -> Any:
    try:
        import opendp.combinators
        import opendp.domains
        import opendp.measurements
        import opendp.metrics
        import opendp.mod
    except ImportError:
        raise PlanError('[privacy] needs OpenDP here. Install it with: pip install "gramfed[privacy]"') from None
    opendp.mod.enable_features("contrib")
    return opendp


def _gaussian(scale: float) -> Any:
    """Return OpenDP's measurement that adds discrete Gaussian noise to a list of integers."""
    dp = _opendp()
    integers = dp.domains.vector_domain(dp.domains.atom_domain(T="i64"))
    return dp.measurements.make_gaussian(integers, dp.metrics.l2_distance(T="f64"), scale=scale)


def add_noise(sums: Integers, sd: float) -> list[int]:
    return list(_gaussian(sd)(sums.tolist()))


def epsilon_of(rho: float, delta: float) -> float:
    """Return the ε that a cost of ρ guarantees at δ."""
    if rho <= 0:
        return 0.0
    if rho > _OVERFLOWS:  # Bun and Steinke's bound, which is a little looser
        return rho + 2 * math.sqrt(-rho * math.log(delta))
    profile = _opendp().combinators.make_zCDP_to_approxDP(_gaussian(1.0)).map(math.sqrt(2 * rho))
    return float(profile.epsilon(delta))


@functools.cache
def rho_of(epsilon: float, delta: float) -> float:
    """Return the greatest ρ within (ε, δ), cut to four digits so that every party finds the same."""
    low, high = 0.0, epsilon
    while high - low > 1e-7 * high:
        middle = (low + high) / 2
        low, high = (middle, high) if epsilon_of(middle, delta) <= epsilon else (low, middle)
    return float(Context(4, ROUND_FLOOR).create_decimal(low))


def honest_sites(members: int, threshold: int, colluders: int) -> int:
    """Return how many sites' shares of the noise a site can count on, its own among them.

    A total is over `threshold` sites or more. From 2 · threshold − members colluders on, a coordinator could have two
    lists of survivors signed and so lift a site's masks. The site then counts on itself alone.
    """
    return threshold - colluders if colluders < 2 * threshold - members else 1


def share_sd(rho: float, max_rows: int, honest: int) -> float:
    """Return the standard deviation of one site's noise, in steps of the grid."""
    return _MARGIN * GRID * max_rows / math.sqrt(2 * rho * honest)


def on_grid(vectors: Floats, sensitivity: float) -> Integers:
    """Return each row's vector in whole steps, no longer than GRID. A row with an undefined entry gives zeros."""
    with np.errstate(all="ignore"):
        lengths = np.maximum(np.sqrt(np.square(vectors).sum(axis=1)), sensitivity)
        scaled = vectors * (GRID / _MARGIN / lengths)[:, None]
    steps = np.where(np.isfinite(scaled).all(axis=1)[:, None], scaled, 0).astype(np.int64).clip(-GRID, GRID)
    return np.asarray(steps * (np.square(steps).sum(axis=1) <= GRID**2)[:, None])


def grid_sums(measurement: Measurement, table: Iterable[Rows], schema: Schema) -> Integers:
    """Return a site's sums of a query on the grid, before any noise."""
    query = measurement.query
    sums, step = np.zeros(query.width, dtype=np.int64), _CELLS_AT_ONCE // query.width
    for block in table:
        places = np.flatnonzero(in_set(measurement.rows, Calculator(block, schema), len(block.numbers)))
        for start in range(0, len(places), step):
            rows = block.taken(places[start : start + step])
            with np.errstate(all="ignore"):
                vectors = query.vectors(Calculator(rows, schema), len(rows.numbers))
            sums += on_grid(vectors, query.sensitivity).sum(axis=0)
    return sums


def noisy_vector(
    measurements: Sequence[Measurement], table: Sequence[Rows], schema: Schema, max_rows: int, honest: int
) -> bytes:
    """Return all that a site submits in a round: a 1, which counts the sites, and each query's sums with noise."""
    cells = [1]
    for each in measurements:
        cells += add_noise(grid_sums(each, table, schema), share_sd(each.rho, max_rows, honest))
    return fixed.to_bytes(np.array(cells, dtype=object))
