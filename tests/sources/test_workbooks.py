"""What a workbook holds beside its values, and the kinds of workbook other than the usual .xlsx."""

import re
import zipfile
from datetime import date, datetime, time, timedelta
from pathlib import Path

import openpyxl
import pytest
import xlsxwriter
from openpyxl.styles.numbers import BUILTIN_FORMATS

from gramfed_client.sources.values.cells import as_text
from gramfed_client.sources.workbooks import sheet_xml
from gramfed_client.sources.workbooks.archive import Archive
from gramfed_client.sources.workbooks.xlsx import XlsxBook
from gramfed_core.data.schema import Schema

# Written by SheetJS: a hidden sheet, and the table of `ODS` below a title.
XLSB = Path(__file__).with_name("sample.xlsb")


def cell(kind, value, more=""):
    key = {"date": "date-value", "boolean": "boolean-value"}.get(kind, "value")
    return f'<t:table-cell o:value-type="{kind}" o:{key}="{value}" {more}/>'


def words(text, more=""):
    note = "<o:annotation><x:p>a comment</x:p></o:annotation>"
    return f'<t:table-cell o:value-type="string" {more}>{note}<x:p>{text}</x:p></t:table-cell>'


ODS = [
    [words(name) for name in ("ward", "x", "share", "born", "flag", "error", "cost")],
    *(
        [
            ward,
            cell("float", x),
            cell("percentage", share),
            cell("date", born),
            cell("boolean", flag),
            words("#DIV/0!", 't:formula="of:=1/0"'),
            cell("currency", cost, 'o:currency="EUR"'),
        ]
        for ward, x, share, born, flag, cost in [
            (words("north", 't:number-rows-spanned="2"'), 1, 0.35, "2024-01-31", "true", 5),
            ("<t:covered-table-cell/>", -2.5, 0.07, "1970-01-02", "false", 1.25),
            (words("s<x:span>ü</x:span>d"), 1234567.891, 1, "1970-01-03T12:00:00", "true", -3),
        ]
    ),
]


def ods(site, rows, repeats=1):
    spaces = {"o": "office", "t": "table", "x": "text"}
    names = " ".join(f'xmlns:{k}="urn:oasis:names:tc:opendocument:xmlns:{v}:1.0"' for k, v in spaces.items())
    empty = '<t:table-cell t:number-columns-repeated="16000"/>'
    body = "".join(
        f'<t:table-row t:number-rows-repeated="{repeats if i else 1}">{"".join(row)}{empty}</t:table-row>'
        for i, row in enumerate(rows)
    )
    body += f'<t:table-row t:number-rows-repeated="1048000">{empty}</t:table-row>'
    with zipfile.ZipFile(site.folder / "a.ods", "w") as archive:
        content = f'<o:document-content {names}><t:table t:name="data">{body}</t:table></o:document-content>'
        archive.writestr("content.xml", content)
    return site.folder / "a.ods"


def workbook(site, rows, edit=lambda sheet: None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    edit(book.active)
    book.save(site.folder / "a.xlsx")
    return site.folder / "a.xlsx"


def rewritten(path, replacements):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in parts.items():
            for old, new in replacements.items():
                name, content = name.replace(old, new), content.replace(old, new)
            archive.writestr(name, content)
    return path


@pytest.mark.parametrize("kind", ["ods", "xlsb"])
def test_other_workbooks(site, kind):
    path = XLSB if kind == "xlsb" else ods(site, ODS)
    result = site.read(path, Schema(("x", "share", "born", "flag", "cost"), {"ward": ("süd", "north")}))
    assert result.numbers == [
        [1, 35, 19_753 * 86_400, 1, 5],
        [-2.5, 7, 86_400, 0, 1.25],
        [1234567.891, 100, 2.5 * 86_400, 1, -3],
    ]
    assert result.codes["ward"] == [1, 1, 0]
    assert result.stats.codings["cost"].sign == "€"
    assert '"#DIV/0!" is not a number' in site.refusal(path, "error")


def test_repeated_rows_of_an_ods_file(site):
    assert site.read(ods(site, [[words("x")], [cell("float", 2)]], repeats=3)).column == [2, 2, 2]
    assert "repeats more than" in site.refusal(ods(site, [[words("x")], [cell("float", 2)]], repeats=10**12))


@pytest.mark.parametrize(
    "replacements",
    [
        {
            "schemas.openxmlformats.org/spreadsheetml/2006/main": "purl.oclc.org/ooxml/spreadsheetml/main",
            "schemas.openxmlformats.org/officeDocument/2006/rel": "purl.oclc.org/ooxml/officeDocument/rel",
            't="n"><v>7</v>': 't="d"><v>1970-01-08</v>',
        },
        {"xl/": "", ' r="A2"': "", ' r="B2"': ""},
    ],
    ids=["strict", "parts elsewhere"],
)
def test_unusual_xlsx_files(site, replacements):
    assert site.read(rewritten(workbook(site, [["x", "y"], [1.5, 7]]), replacements), "x y").numbers == [[1.5, 7]]


def test_rows_out_of_order(site):
    assert "damaged" in site.refusal(rewritten(workbook(site, [["x"], [1], [2]]), {'<row r="3"': '<row r="1"'}))


def test_a_zip_file_that_is_no_workbook(site):
    with zipfile.ZipFile(site.folder / "a.zip", "w") as archive:
        archive.writestr("a.csv", "x\n1\n")
    assert "Unpack it" in site.refusal(site.folder / "a.zip")


def test_a_formula_without_a_value(site):
    path = workbook(site, [["x", "y"], [1, 2], [2, "=A3+1"]])
    assert site.refusal(path, "y").startswith('a.xlsx, row 3, column "y": the formula has no saved value')
    assert site.read(path).column == [1, 2]


def test_the_zeros_of_a_workbook_that_was_never_calculated(site):
    with xlsxwriter.Workbook(site.folder / "a.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["x", "y"])
        for row in (1, 2):
            sheet.write_formula(row, 0, "=ROW()-2", value=row - 1)
            sheet.write_formula(row, 1, "=ROW()")
    assert site.read(site.folder / "a.xlsx").column == [0, 1]
    assert "only the 0" in site.refusal(site.folder / "a.xlsx", "y")
    assert site.read(rewritten(site.folder / "a.xlsx", {'fullCalcOnLoad="1"': ""}), "y").column == [0, 0]


def test_merged_cells(site):
    def merge(sheet):
        sheet.merge_cells("A2:A4")
        sheet.merge_cells("B5:C5")

    path = workbook(site, [["x", "y", "z"], [7, 1, 1], [None, 2, 2], [None, 3, 3], [8, 4], [None, 5, 5]], merge)
    result = site.read(path, "x y")
    assert result.numbers == [[7, 1], [7, 2], [7, 3], [8, 4]]
    assert "merged cells" in result.stats.notes[0]
    assert 'row 5, column "z": this is one of several merged cells' in site.refusal(path, "z")


def test_one_name_above_two_columns_of_numbers(site):
    rows = [["id", "x", None], ["no", 1, 2], ["a", 70, 71], ["b", 80, 82]]
    assert "second header row" in site.refusal(workbook(site, rows, lambda sheet: sheet.merge_cells("B1:C1")))


def test_two_currencies_in_the_formats_of_a_column(site):
    def show(sheet):
        sheet["A2"].number_format, sheet["A3"].number_format = '"$"#,##0', "[$€-407] 0"
        sheet["B2"].number_format, sheet["B3"].number_format = "[$-409]0.0", "[$£-809]0"

    path = workbook(site, [["x", "y"], [1, 1.234], [2, 2]], show)
    assert "several currencies" in site.refusal(path)
    assert site.read(path, "y").column == [1.234, 2]


def test_an_empty_cell_far_out_costs_nothing(site):
    def show(sheet):
        sheet["XFD1"].number_format = sheet["XFD2"].number_format = "0.00"

    book = XlsxBook(Archive(workbook(site, [["x"], [1]], show), "a"), "xl/workbook.xml")
    assert list(book.rows("Sheet")) == [(1, {0: "x"}), (2, {0: 1})]


def sheet_as_text(path):
    rows = XlsxBook(Archive(path, "a"), "xl/workbook.xml").rows("Sheet")
    return [(number, {column: as_text(value) for column, value in cells.items()}) for number, cells in rows]


@pytest.mark.parametrize("from_1904", [False, True])
def test_dates_and_times_are_those_of_openpyxl(site, from_1904):
    own = ["[$-409]d-mmm-yy;@", "[mm]:ss.0", "[H]:MM", '0.0 "days"', "0\\ \\m", "[Red]0.0", "0_m", "[$-F400]h:mm"]
    formats = [*(text for text in BUILTIN_FORMATS.values() if "%" not in text), *own]
    days = [0, 0.25, 0.9999999999, 1, 59.5, 60, 61, -1.25, 45_000.123456789, 2**53 + 1]

    def show(sheet):
        if from_1904:
            sheet.parent.epoch = datetime(1904, 1, 1)
        for row in sheet.rows:
            for each, text in zip(row, formats, strict=True):
                each.number_format = text

    path = workbook(site, [[number] * len(formats) for number in days], show)
    with pytest.warns(UserWarning, match="outside the limits"):
        expected = [dict(enumerate(map(as_text, row))) for row in openpyxl.load_workbook(path).active.values]
    assert sheet_as_text(path) == list(enumerate(expected, 1))


def test_the_dates_of_a_strict_workbook(site):
    values = [date(2024, 2, 3), datetime(2024, 2, 3, 4, 5, 6, 250_000), time(4, 5), timedelta(hours=30, seconds=1.5)]
    texts = ["2024-02-03", "2024-02-03T04:05:06.2500001Z", "04:05:00", "PT30H1.5S"]
    spelled = {f't="n"><v>{i}</v>': f't="d"><v>{text}</v>' for i, text in enumerate(texts)}
    assert sheet_as_text(rewritten(workbook(site, [range(4)]), spelled)) == [(1, dict(enumerate(map(as_text, values))))]


SHEET = (
    '<worksheet xmlns="urn:main" xmlns:e="urn:more"><cols><col min="1"/></cols><sheetData>'
    '<row r="2" e:h="1"><c r="A2"><v>1.5</v></c><c r="B2" s="0"/><c r="C2" t="str"><f>A2&lt;1</f><v>ü&gt;</v></c></row>'
    '<row r="3"/><row r="4"><c r="A4" e:k="1"><f t="shared" si="0"/><v>0</v></c><c r="B4"><v>9007199254740993</v></c>'
    '<c r="C4" t="inlineStr"><is><r><rPr><color rgb="0"/></rPr><t>a</t></r><r><t>b</t></r></is></c>'
    '<c r="D4" t="str"><v>007</v></c><c r="E4" t="str"><v> </v></c><c r="AB4" t="b"><v>1</v></c></row>'
    "</sheetData></worksheet>"
)
SPELLINGS = {
    "usual": SHEET,
    "prefixed": re.sub("<(/?)", r"<\1x:", SHEET).replace("xmlns=", "xmlns:x="),
    "indented": re.sub("><", ">\r\n\t<", SHEET).replace("<c ", "<c\n").replace("</row>", "</row >"),
    "single quotes": SHEET.replace('="', ' = "').replace('"', "'"),
    "address last": re.sub(r'<c (r="\w+") ([^>/]*)', r"<c \2 \1", SHEET),
    "no addresses": re.sub(' r="([A-E][24]|3|4)"', "", SHEET),
    "comments": SHEET.replace("<row", '<!-- <row r="9"><c><v>9</v></c></row> <?a --><?b <c ?><row'),
    "cdata": SHEET.replace("ü&gt;", "<![CDATA[ü>]]>").replace("A2&lt;1", "<![CDATA[<row <c <!--]]>"),
    "utf-16": SHEET.encode("utf-16"),
    "latin-1": ('<?xml version="1.0" encoding="ISO-8859-1"?>' + SHEET).encode("latin-1"),
}


def with_sheet(site, xml):
    with zipfile.ZipFile(workbook(site, [[1]])) as old, zipfile.ZipFile(site.folder / "b.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, xml if "sheet1" in name else old.read(name).replace(b'fullCalcOnLoad="1"', b""))
    return site.folder / "b.xlsx"


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("piece", [7, 100, 10_000])
def test_any_spelling_of_a_sheet_s_xml_in_pieces_of_any_size(site, monkeypatch, spelling, piece):
    monkeypatch.setattr(sheet_xml, "_FIRST_PIECE", piece)
    monkeypatch.setattr(sheet_xml, "_LARGEST_PIECE", piece)
    assert sheet_as_text(with_sheet(site, SPELLINGS[spelling])) == [
        (2, {0: "1.5", 2: "ü>"}),
        (4, {0: "0", 1: "9007199254740993", 2: "ab", 3: "007", 27: "true"}),
    ]


@pytest.mark.parametrize(
    "damaged",
    [SHEET.partition('<row r="4"')[0], SHEET.replace("1.5</v></c>", "1.5"), SHEET.replace('r="A4"', 'r="A-4"')],
)
def test_a_sheet_whose_xml_is_damaged(site, damaged):
    assert "cannot be read as a workbook" in site.refusal(with_sheet(site, damaged))
