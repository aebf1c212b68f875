"""Every number in result.json and the CSV files reads back as the same float."""

import json

import numpy as np
import pytest

from gramfed_core.engine import json_text
from gramfed_core.engine.record import to_json
from support.data import ROOT


@pytest.mark.parametrize("rows", [20, 200], ids=["python", "polars"])
def test_floats_of_every_size_come_back_exactly(rows):
    matrix = np.random.default_rng(0).integers(0, 2**64, (rows, 100), dtype=np.uint64).view(np.float64)
    matrix[0, :6] = [np.inf, -np.inf, np.nan, -0.0, 5e-324, 1.7976931348623157e308]
    for array in (matrix, matrix.T, matrix.ravel(), matrix.reshape(2, -1, 100)):
        back = np.array(json.loads(to_json(array)), dtype=np.float64)
        assert back.tobytes() == np.where(np.isfinite(array), array, np.nan).tobytes()


def test_small_and_large_arrays_are_written_alike():
    powers = 10.0 ** np.arange(-30, 30)
    matrix = np.outer([1, -1, 1.5, *np.random.default_rng(0).normal(size=200)], powers)
    assert list(json_text.rows(matrix)) == [next(json_text.rows(row[None])) for row in matrix]


def test_other_values():
    value = {'é\n"': (None, True, np.int64(3), np.float64(0.1), np.zeros((2, 0)), np.arange(2), np.array(1e-5))}
    assert to_json(value).decode() == '{"é\\n\\"":[null,true,3,0.1,[[],[]],[0,1],0.00001]}'


def test_the_first_release_s_numbers_are_written_as_it_wrote_them():
    written = (ROOT / "tests/samples/1/finished/result.json").read_bytes()
    assert to_json(json.loads(written)) + b"\n" == written
