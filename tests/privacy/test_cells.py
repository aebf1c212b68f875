"""What one cell means under [privacy]."""

import numpy as np
import pytest

from gramfed_client.sources import ReadOptions
from gramfed_client.sources.cell_by_cell import read_cell_by_cell
from gramfed_core.data.codebook import ColumnSpec
from gramfed_core.data.schema import Schema


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, [1.5, 1.5, np.nan, 5_000, np.nan, np.nan]),
        ({"decimal": ","}, [1.5, 1.5, 1.234, 5_000, np.nan, np.nan]),
        ({"decimal": ".", "thousands": ",", "recode": (("x", "<5", "2"),)}, [1.5, 15, 1_234, 5_000, np.nan, 2]),
    ],
)
def test_a_number_follows_the_flags_and_the_codebook(options, expected, tmp_path):
    (path := tmp_path / "a.csv").write_text('note;x\n"two\nlines";1.5\n;1,5\n;1,234\n;1e9\n;-9\n;<5\n')
    schema = Schema(numbers=("x",), codebook={"x": ColumnSpec(missing=("-9",), range=(0, 5_000))})
    [rows], stats = read_cell_by_cell([(path, "a.csv")], ReadOptions(**options), schema, "", 1)
    np.testing.assert_array_equal(rows.numbers[:, 0], expected)
    assert any("clipped to the plan's range: 1" in note for note in stats.notes)


@pytest.mark.parametrize(("levels", "expected"), [(("no", "yes"), [0, 1, 1, -1]), (("f", "m"), [-1, -1, -1, 1])])
def test_0_and_1_are_levels_only_of_a_no_and_a_yes(levels, expected):
    table = {"g": [0, 1.0, "YES", " M "]}
    [rows], _ = read_cell_by_cell([(table, "the data")], ReadOptions(), Schema(levels={"g": levels}), "", 1)
    assert rows.codes["g"].tolist() == expected
