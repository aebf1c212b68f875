"""Column sums with no cross-products are exact, and many of them travel as bytes."""

from fractions import Fraction

import numpy as np
import pytest

from gramfed import GramfedError
from gramfed_core.moments import codec, fixed, packed
from gramfed_core.moments.sums import SumAccumulator, Sums


@pytest.mark.parametrize("is_weighted", [False, True])
def test_sums_are_those_of_fractions_however_the_rows_are_cut(is_weighted):
    random = np.random.default_rng(0)
    rows = random.normal([0, 1e14, -3], 1, (4_500, 3)) * [1, 1, 1e-20]
    rows[:, 0] *= 10.0 ** random.integers(-20, 25, len(rows))
    weights = random.uniform(0, 3, len(rows)) * (np.arange(len(rows)) > 1) if is_weighted else np.ones(len(rows))
    expected = [
        sum(Fraction(w) * Fraction(x) for w, x in zip(weights, column, strict=True)) * fixed.ONE
        for column in (np.ones(len(rows)), *rows.T)
    ]
    for cut in (0, 7, 2_000):
        running = SumAccumulator(3)
        for part in (slice(cut), slice(cut, None)):
            running.update(rows[part], weights[part] if is_weighted else None)
        assert (running.sums().n, list(running.sums().cells)) == (np.count_nonzero(weights), expected)


@pytest.mark.parametrize(("value", "weight"), [(np.nan, 1.0), (1e40, 1.0), (1e30, 1e59)])
def test_a_sum_that_no_cell_can_hold_is_refused(value, weight):
    with pytest.raises(GramfedError, match='"x2"'):
        SumAccumulator(2).update(np.array([[1.0, value]]), np.array([weight])).sums()


def test_many_sums_keep_every_bit_on_their_way_and_add_up():
    random = np.random.default_rng(1)
    values = np.append(5.0, random.normal(size=packed.MANY) * 10.0 ** random.integers(-30, 68, packed.MANY))
    values[1:4] = 0, -(2.0**32), 2.0**31
    sent = Sums(5, packed.from_floats(values))
    assert sent.to_bytes() == Sums(5, fixed.lift(values)).to_bytes()
    received = codec.decode_sums(sent.to_bytes())
    assert (received.n, received.weight) == (5, 5)
    assert (received.total() == values[1:]).all() and ((received + sent).total() == 2 * values[1:]).all()
