import copy

import numpy as np
import pandas as pd
import pytest

from gramfed import Accumulator, GramfedError, Moments
from support.data import numbers
from support.reference import exact_covariance


def test_rows_and_blocks_mix_and_it_answers_at_any_time():
    rows, accumulator = numbers(1, 3_000).to_numpy(), Accumulator()
    for row in rows[:5]:
        accumulator.update(row)
    np.testing.assert_array_equal(accumulator.moments().covariance(), exact_covariance(rows[:5]))
    np.testing.assert_array_equal(accumulator.update(rows[5:]).moments().covariance(), exact_covariance(rows))


def test_a_reused_buffer_and_a_refused_block_change_nothing():
    accumulator, buffer = Accumulator(), np.zeros(2)
    for buffer[:] in [(2, 1), (3, 1), (5, 4), (4, 2)]:
        accumulator.update(buffer)
    for bad in ([[1, 1], [1, np.nan]], [1, 2, 3]):
        with pytest.raises(GramfedError):
            accumulator.update(bad)
    assert accumulator.moments().covariance().tolist() == [[5 / 3, 5 / 3], [5 / 3, 2]]


def test_a_rolling_window_does_not_drift():
    months = [numbers(i) * 10.0 ** (6 * (i == 0)) for i in range(6)]
    window = sum(map(Moments.of, months[:3]))
    for old, new in zip(months, months[3:], strict=False):
        window = window + Moments.of(new) - Moments.of(old)
    np.testing.assert_array_equal(window.covariance(), exact_covariance(pd.concat(months[3:]).to_numpy()))


def test_columns_add_by_name_never_by_position():
    first, second = numbers(1), numbers(2)
    assert Moments.of(first) + Moments.of(second[["v2", "v0", "v1"]]) == Moments.of(pd.concat([first, second]))
    with pytest.raises(GramfedError, match="columns differ"):
        Moments.of(first) + Moments.of(second.rename(columns={"v0": "other"}))


def test_subtracting_what_was_never_added_is_refused():
    with pytest.raises(GramfedError, match="not part of what was added"):
        Moments.of(numbers(1)) - Moments.of(numbers(1, 20) * 50)


def test_saved_moments_come_back_whole_or_not_at_all(tmp_path):
    moments, path = Moments.of(numbers(1)), tmp_path / "m"
    moments.save(path)
    assert Moments.load(path) == moments
    content = path.read_bytes()
    for damaged in (content[:-1], content[:-40] + b"\7" + content[-39:], content.replace(b"v0", b"v9"), b""):
        path.write_bytes(damaged)
        with pytest.raises(GramfedError, match="damaged"):
            Moments.load(path)


def test_a_difference_that_rounding_has_drowned_is_refused():
    rows = numbers(0, 3_000).to_numpy(copy=True)
    rows[5, 0] = 1e9
    whole, old, rest = (Moments.of(part, precision="fast") for part in (rows, rows[:100], rows[100:]))
    with pytest.raises(GramfedError, match='precision="exact"'):
        whole - old
    assert (old + rest - old) == rest
    np.testing.assert_allclose((whole - rest).covariance()[1:, 1:], np.cov(rows[:100, 1:].T))


def test_a_copy_of_an_accumulator_goes_its_own_way():
    accumulator = Accumulator().update(numbers(1))
    copy.copy(accumulator).update(numbers(2))
    assert accumulator.moments() == Moments.of(numbers(1))


def test_weights_that_add_up_to_one_give_no_covariance():
    with pytest.raises(GramfedError, match="weights above 1"):
        Moments.of(numbers(0, 10), [0.1] * 10).covariance()
