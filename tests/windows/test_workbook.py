"""The workbooks, read by another library, hold what the CSV files hold."""

import csv
import io
from dataclasses import replace
from pathlib import Path

import numpy as np
import openpyxl
import pytest

import gramfed
from gramfed.render.workbook import numbers_workbook
from support.data import numbers

NAMES = {"v0": "Größe <&>", "v1": "=1+1", "v2": "1-2"}


@pytest.fixture
def written(cli):
    numbers(0, 50).rename(columns=NAMES).assign(y=np.arange(50) ** 2, same=1.0).to_csv("a.csv", index=False)
    Path("p.toml").write_text('[[model]]\nname = "é"\nformula = "y ~ `Größe <&>`"\n', "utf-8")

    def write(*flags, name="numbers"):
        cli("local", "--data=a.csv", "--out=out", *flags)
        return openpyxl.load_workbook(f"out/{name}.xlsx")

    return write


def rows_of(name, encoding="utf-8"):
    with Path("out", f"{name}.csv").open(encoding=encoding, newline="") as file:
        return list(csv.reader(file))


def test_names_are_text_and_numbers_have_every_digit(written):
    book = written()
    for name in ("covariance", "correlation"):
        heading, *rows = list(book[name].values)[:6]
        assert heading[1:4] == tuple(NAMES.values()) and {cell.data_type for cell in book[name][1][1:]} == {"s"}
        expected = [[None if cell == "NA" else float(cell) for cell in row[1:]] for row in rows_of(name)[1:]]
        assert [list(row[1:]) for row in rows] == expected
    assert Path("out/covariance.csv").read_bytes().startswith(",Größe".encode())  # with no mark, as released


def test_the_report_s_tables_keep_their_rounding(written):
    book = written("--plan=p.toml")
    assert [cell.value for cell in book["models"][3][:3]] == ["é", NAMES["v0"], float(rows_of("models")[2][2])]
    book = written("--plan=p.toml", name="tables")
    assert book.sheetnames == ["table-1-e"]
    assert "y ~ `Größe <&>`" in [cell.value for cell in book["table-1-e"]["A"]]  # a note's first line
    shown = 0
    for path in Path("out").glob("table-*.csv"):
        for texts, cells in zip(rows_of(path.stem, "utf-8-sig"), book[path.stem[:31]].rows, strict=False):
            for text, cell in zip(texts, cells, strict=True):
                if cell.data_type == "n" and cell.value is not None:
                    assert f"{cell.value:.{len(cell.number_format.partition('.')[2])}f}" == text
                    shown += 1
                else:
                    assert (cell.value or "") == text.removeprefix("'")
    assert shown


def test_a_wide_matrix_is_left_to_its_csv_file(written, monkeypatch):
    monkeypatch.setattr("gramfed.render.workbook.WIDE", 2)
    assert "covariance.csv" in written()["covariance"]["A3"].value


@pytest.mark.parametrize("name", ["<r><t>x</t></r>", "<r>&</r>", "{=1+1}", "https://a.example", "_x0041_", " a"])
def test_a_name_that_looks_like_markup_stays_text(name):
    result = replace(gramfed.local(numbers(0, 50, 1)), columns=(name,))
    cell = openpyxl.load_workbook(io.BytesIO(numbers_workbook(result)))["covariance"]["B1"]
    assert (cell.value, cell.data_type, cell.hyperlink) == (name, "s", None)
