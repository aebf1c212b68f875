"""The plan's [column.NAME] tables."""

import math

import pytest

from gramfed_core.data.codebook import ColumnSpec, codebook_lines, read_codebook
from gramfed_core.errors import PlanError
from gramfed_core.settings import Settings, load_toml


def parsed(text):
    return read_codebook(Settings(load_toml(text, "plan.toml"), "plan.toml"))


def test_a_codebook_is_written_as_it_is_read():
    codebook = {
        "chol": ColumnSpec("Cholesterol", "mg/dl", ("0", "-9"), (50, 700.25)),
        "Größe (cm)": ColumnSpec(label='It\'s "tall"', range=(1e-9, math.inf)),
        "smoker": ColumnSpec(spellings={"yes": ("current", "former"), "not at all": ("never",)}),
        "bare": ColumnSpec(),
    }
    assert parsed("\n".join(codebook_lines(codebook))) == codebook
    assert codebook_lines(parsed("")) == []


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[column.a]\nrange = [2, 1]", "the lower first"),
        ("[column.a]\nrange = [nan, 1]", "two numbers"),
        ('[column.a]\nrange = ["1", 2]', "two numbers"),
        ('[column.a]\nlable = "x"', 'Did you mean "label"'),
        ('[column.a]\n[column." a"]', '"a" twice'),
        ("[column]\na = 1", "must be a table"),
        ('[column.a]\nspellings = ["x"]', "must be a table such as"),
        ('[column.a]\nspellings = { x = ["z"], y = ["z"] }', 'both as "x" and as "y"'),
        ('[column.a]\nmissing = [9]\nspellings = { x = ["9.0"] }', "both as a missing value"),
    ],
)
def test_a_faulty_codebook_is_refused(text, message):
    with pytest.raises(PlanError, match=message):
        parsed(text)
