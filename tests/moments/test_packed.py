"""A wide matrix, whose cells are held as bytes, is like any other."""

from fractions import Fraction

import numpy as np
import pytest

from gramfed import GramfedError, Moments
from gramfed_core.moments import fixed, packed
from gramfed_core.moments.fixed import ONE
from gramfed_core.moments.moments import select
from gramfed_core.moments.packed import Packed


def test_packed_moments_add_subtract_slice_and_save(tmp_path):
    rows = np.random.default_rng(0).normal(1e6, 1, (700, 320))
    whole, part = (Moments.of(each, precision="fast") for each in (rows, rows[:300]))
    assert isinstance(whole._cells, Packed)
    np.testing.assert_allclose(whole.covariance(), np.cov(rows.T), 0, 1e-13)
    np.testing.assert_allclose((whole - part).covariance(), np.cov(rows[300:].T), 0, 1e-12)
    assert select(whole, [319, 5]).covariance() == pytest.approx(np.cov(rows[:, [319, 5]].T), abs=1e-13)
    whole.save(tmp_path / "wide")
    assert Moments.load(tmp_path / "wide") == whole - part + part != part


def as_packed(cells):
    return Packed(np.frombuffer(fixed.to_bytes(np.array(cells, dtype=object)), fixed.CELL))


def hard_columns(seed, rows=50, width=40):
    """Of every size and sign, far from zero or not, with flags, a constant and a twin among them."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, width)) + rng.choice([0, 1, -1e3, 1e6, -1e9, 1e14], width)
    x *= 10.0 ** rng.integers(-25, 12, width)
    x[:, 0], x[:, 1], x[:, 2], x[:, 3], x[:, 4] = 0.1, 0, np.arange(rows) % 2, np.arange(rows) < 24, -x[:, 5]
    return x, rng.uniform(0.1, 3, rows) if seed % 2 else None


@pytest.mark.parametrize("seed", range(20))
def test_a_covariance_from_pairs_of_floats_is_the_true_one_rounded_once(seed):
    cells, width = Moments.of(*hard_columns(seed), precision="exact")._cells, 40
    w, *s = (Fraction(cell, ONE) for cell in cells[: width + 1])
    entries = zip(cells[width + 1 :], *np.triu_indices(width), strict=True)
    true = np.array([float((Fraction(cell, ONE) - s[i] * s[j] / w) / (w - 1)) for cell, i, j in entries])
    found = packed.covariances(as_packed(cells), width)
    decided = ~np.isnan(found)
    assert 0.3 < decided.mean() < 1
    assert found[decided].tolist() == true[decided].tolist()


@pytest.mark.parametrize("sign", [1, -1])
def test_a_covariance_next_to_a_tie_is_left_to_the_integers(sign):
    tie = sign * (ONE + (ONE >> 53))
    found = [packed.covariances(as_packed([2 * ONE, 0, tie + step]), 1)[0] for step in (-1, 0, 1, sign * ONE >> 80)]
    assert np.isnan(found[:3]).all()
    assert found[3] == sign * (1 + 2.0**-52)


def test_a_wide_covariance_has_the_bits_of_a_narrow_one():
    whole = Moments.of(*hard_columns(1, width=320), precision="fast")
    assert isinstance(whole._cells, Packed)
    assert whole.covariance().tolist() == Moments(whole.columns, whole.n, whole._cells[:], False).covariance().tolist()


@pytest.mark.parametrize("seed", range(10))
def test_the_shift_from_the_pivot_rounds_nothing_above_the_last_unit(seed):
    x, weights = hard_columns(seed)
    pivot, weights = x[0] * (np.arange(40) % 3 > 0), np.ones(len(x)) if weights is None else weights
    d = np.column_stack([np.ones(len(x)), x - pivot])
    about = np.triu(d.T @ (d * weights[:, None]))
    top, c = (list(map(Fraction, each)) for each in (about[0], [0, *pivot]))
    found = packed.shifted(about, pivot)[:]
    for cell, i, j in zip(found, *np.triu_indices(41), strict=True):
        true = Fraction(about[i, j]) + c[i] * top[j] + top[i] * c[j] + top[0] * c[i] * c[j]
        assert abs(cell - true * ONE) <= (0 if min(abs(x[0, i - 1]), abs(x[0, j - 1])) > 1e-3 else 5)


def test_a_wide_table_that_is_out_of_range_is_refused_as_a_narrow_one_is():
    rows = np.random.default_rng(0).normal(size=(100, 320))
    rows[:, 7] *= 1e34
    assert Moments.of(rows).covariance()[7, 7] == pytest.approx(rows[:, 7].var(ddof=1), rel=1e-14)
    rows[:, 7] *= 4e3
    with pytest.raises(GramfedError, match='"x8" is out of range'):
        Moments.of(rows)
