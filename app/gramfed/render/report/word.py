"""tables.docx: the report's tables and methods, to paste into a manuscript.

The XML is written here because every party writes this file, and python-docx would add a tenth to a small study.
"""

from collections.abc import Iterator, Sequence

from gramfed.render.archive import zipped
from gramfed.render.figures.svg import escaped
from gramfed.render.paper import Chapter, Drawing, Exhibit
from gramfed.render.report.methods import methods
from gramfed.render.typography import continued, is_figures, is_indented
from gramfed_core.engine.display import Table
from gramfed_core.result import Result

_SCHEMAS = "http://schemas.openxmlformats.org"
_WORD = f'xmlns:w="{_SCHEMAS}/wordprocessingml/2006/main"'
# In twentieths of a point: an A4 page, its margin, and what a cell takes for a character and beside its text.
_NARROWEST = 580  # twips that 0.123 needs in a cell
_PAGE, _MARGIN, _CHARACTER, _PADDING = (11906, 16838), 1134, 95, 200
_SHORT = 30  # a table of so few rows stays on one page

# Each style's name, its paragraph's properties, and its font's, in which sizes are half points.
_STYLES = {
    "Title": ("Title", '<w:spacing w:after="240"/>', '<w:b/><w:sz w:val="32"/>'),
    "Heading1": (
        "heading 1",
        '<w:keepNext/><w:spacing w:before="360"/><w:outlineLvl w:val="0"/>',
        '<w:b/><w:sz w:val="24"/>',
    ),
    "Caption": ("caption", '<w:keepNext/><w:spacing w:before="200" w:after="80"/>', "<w:b/>"),
    "Cell": ("Table Text", '<w:spacing w:before="20" w:after="20"/>', '<w:sz w:val="18"/>'),
    "Note": ("Table Note", '<w:spacing w:before="60" w:after="60"/>', '<w:sz w:val="17"/>'),
}
_KEEP = "<w:keepNext/>"
_TYPE = "application/vnd.openxmlformats-officedocument.wordprocessingml"
_CONTENT_TYPES = (
    f'<Types xmlns="{_SCHEMAS}/package/2006/content-types">'
    '<Default Extension="rels" ContentType="application/vnd.openxmlformats-package.relationships+xml"/>'
    f'<Override PartName="/word/document.xml" ContentType="{_TYPE}.document.main+xml"/>'
    f'<Override PartName="/word/styles.xml" ContentType="{_TYPE}.styles+xml"/></Types>'
)


def _styles() -> str:
    normal = (
        '<w:style w:type="paragraph" w:default="1" w:styleId="Normal"><w:name w:val="Normal"/>'
        '<w:pPr><w:spacing w:after="120"/></w:pPr>'
        '<w:rPr><w:rFonts w:ascii="Arial" w:hAnsi="Arial" w:cs="Arial"/><w:sz w:val="20"/></w:rPr></w:style>'
    )
    others = (
        f'<w:style w:type="paragraph" w:styleId="{key}"><w:name w:val="{name}"/><w:basedOn w:val="Normal"/>'
        f"<w:pPr>{paragraph}</w:pPr><w:rPr>{font}</w:rPr></w:style>"
        for key, (name, paragraph, font) in _STYLES.items()
    )
    return f"<w:styles {_WORD}>{normal}{''.join(others)}</w:styles>"


def _paragraph(text: str, style: str = "Normal", properties: str = "", font: str = "") -> str:
    lines = "<w:br/>".join(f'<w:t xml:space="preserve">{escaped(line)}</w:t>' for line in text.split("\n"))
    run = f"<w:r><w:rPr>{font}</w:rPr>{lines}</w:r>"
    return f'<w:p><w:pPr><w:pStyle w:val="{style}"/>{properties}</w:pPr>{run}</w:p>'


def _rule(side: str, eighths: int) -> str:
    return f'<w:{side} w:val="single" w:sz="{eighths}" w:space="0" w:color="000000"/>'


def _widths(table: Table) -> list[int]:
    """Choose the columns' widths: numbers stay on one line, and the names get the room that is left."""
    heading, *rows = table
    widths = []
    for place, title in enumerate(heading):
        cells = (row[place] for row in rows)
        pieces = [piece for cell in cells for piece in ([cell] if not place or is_figures(cell) else cell.split())]
        widths.append(_PADDING + _CHARACTER * max(map(len, [*pieces, *title.split(), title[:12]])))
    room = _PAGE[0] - 2 * _MARGIN
    widths[0] = max(min(widths[0] + 300, room - sum(widths[1:])), 1500)
    if sum(widths) > room:  # cells then wrap between words, and never within a number
        least = [
            _PADDING + _CHARACTER * max(len(word) for row in rows for word in (*row[i].split(), "0.000"))
            for i in range(1, len(heading))
        ]
        least = [widths[0], *map(min, least, widths[1:])]
        if sum(least) < room:
            share = (room - sum(least)) / (sum(widths) - sum(least))
            return [int(low + share * (width - low)) for low, width in zip(least, widths, strict=True)]
        widths = least
    stretch = min(room / sum(widths), 1.5)
    return [max(int(width * stretch), min(width, _NARROWEST)) for width in widths]


def _row(cells: Sequence[str], widths: Sequence[int], *, is_heading: bool, keeps: bool) -> str:
    rule = f'<w:tcBorders>{_rule("bottom", 4)}</w:tcBorders><w:vAlign w:val="bottom"/>' * is_heading
    parts = [f"<w:trPr><w:cantSplit/>{'<w:tblHeader/>' * is_heading}</w:trPr>"]
    for place, (cell, width) in enumerate(zip(cells, widths, strict=True)):
        position = '<w:jc w:val="right"/>' if place else '<w:ind w:left="240"/>' * is_indented(cell)
        text = _paragraph(cell.strip(), "Cell", _KEEP * keeps + position, "<w:b/>" * is_heading)
        parts.append(f'<w:tc><w:tcPr><w:tcW w:w="{width}" w:type="dxa"/>{rule}</w:tcPr>{text}</w:tc>')
    return f"<w:tr>{''.join(parts)}</w:tr>"


def _table(table: Table) -> str:
    widths = _widths(table)
    margins = '<w:tblCellMar><w:left w:w="60" w:type="dxa"/><w:right w:w="60" w:type="dxa"/></w:tblCellMar>'
    rules = f"<w:tblBorders>{_rule('top', 10)}{_rule('bottom', 10)}</w:tblBorders>"
    properties = f'<w:tblW w:w="{sum(widths)}" w:type="dxa"/>{rules}<w:tblLayout w:type="fixed"/>{margins}'
    grid = "".join(f'<w:gridCol w:w="{width}"/>' for width in widths)
    keeps = [True, *continued(table)] if len(table) > _SHORT else [True] * (len(table) - 1) + [False]
    rows = (_row(row, widths, is_heading=not i, keeps=keeps[i]) for i, row in enumerate(table))
    return f"<w:tbl><w:tblPr>{properties}</w:tblPr><w:tblGrid>{grid}</w:tblGrid>{''.join(rows)}</w:tbl>"


def _body(result: Result, chapters: Sequence[Chapter]) -> Iterator[str]:
    yield _paragraph(result.study, "Title")
    yield from (_paragraph(f"Warning: {warning}", "Note") for warning in result.warnings)
    for chapter in chapters:
        blocks = [each for each in chapter.blocks if isinstance(each, str) or not isinstance(each.content, Drawing)]
        if any(isinstance(block, Exhibit) for block in blocks):
            yield _paragraph(chapter.title, "Heading1")
            for i, block in enumerate(blocks):
                if isinstance(block, str):
                    yield _paragraph(block, "Note", "" if i else _KEEP)
                elif not isinstance(block.content, Drawing):
                    yield _paragraph(f"{block.number}. {block.title}", "Caption") if block.number else ""
                    yield _table(block.content)
    yield _paragraph("Methods", "Heading1")
    yield from map(_paragraph, methods(result).splitlines())
    margins = " ".join(f'w:{side}="{_MARGIN}"' for side in ("top", "right", "bottom", "left"))
    size = f'<w:pgSz w:w="{_PAGE[0]}" w:h="{_PAGE[1]}"/>'
    yield f'<w:sectPr>{size}<w:pgMar {margins} w:header="0" w:footer="0" w:gutter="0"/></w:sectPr>'


def _link(kind: str, path: str) -> str:
    link = f'<Relationship Id="rId1" Type="{_SCHEMAS}/officeDocument/2006/relationships/{kind}" Target="{path}"/>'
    return f'<Relationships xmlns="{_SCHEMAS}/package/2006/relationships">{link}</Relationships>'


def word_file(result: Result, chapters: Sequence[Chapter]) -> bytes:
    parts = {
        "[Content_Types].xml": _CONTENT_TYPES,
        "_rels/.rels": _link("officeDocument", "word/document.xml"),
        "word/_rels/document.xml.rels": _link("styles", "styles.xml"),
        "word/styles.xml": _styles(),
        "word/document.xml": f"<w:document {_WORD}><w:body>{''.join(_body(result, chapters))}</w:body></w:document>",
    }
    declaration = '<?xml version="1.0" encoding="UTF-8" standalone="yes"?>\n'
    return zipped({name: (declaration + xml).encode() for name, xml in parts.items()})
