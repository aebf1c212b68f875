"""report.html: the values that its template shows."""

import re
from collections.abc import Sequence

from gramfed.render.html import TEMPLATES, render
from gramfed.render.paper import FILE_NAME, Chapter, exhibits, paper
from gramfed.render.report.methods import methods
from gramfed_core.engine.display import Table
from gramfed_core.result import Result

_LETTERS = 90  # as many as a printed page has room for, beside the names of the rows
_SHORT = 24  # a table of so few rows is printed on one page


def _classes_of(table: Table) -> str:
    """Name the CSS classes that suit a table's size."""
    letters = sum(max(map(len, column)) + 2 for column in list(zip(*table[1:], strict=True))[1:])
    classes = {"table": True, "narrow": len(table[0]) <= 3, "wide": letters > _LETTERS, "long": len(table) > _SHORT}
    return " ".join(name for name, applies in classes.items() if applies)


def page(result: Result, chapters: Sequence[Chapter] | None = None) -> str:
    chapters = paper(result) if chapters is None else chapters
    facts = {
        "Rows": result.of_all(result.n).removesuffix(" rows"),
        f"{len(result.sites):,} site{'s' * (len(result.sites) != 1)}": ", ".join(result.sites),
        "Left out": ", ".join(result.sites_left_out),
        "Fingerprint": result.fingerprint,
    }
    return render(
        "report.html",
        study=result.study,
        kind="Added-up studies" if result.batches else "Federated study" if result.fingerprint else "Local analysis",
        facts=[(name, fact) for name, fact in facts.items() if fact],
        warnings=result.warnings,
        chapters=chapters,
        methods=methods(result).splitlines(),
        files=" ".join(exhibit.file for exhibit in exhibits(chapters)),
        style=(TEMPLATES / "style.css").read_text(encoding="utf-8"),
        classes_of=_classes_of,
    )


def files_of(report: str) -> list[str]:
    """Name the table and figure files that a report says were written beside it."""
    listed = re.search('^<meta name="files" content="([^"]*)', report, re.MULTILINE)
    return [name for name in listed[1].split() if FILE_NAME.fullmatch(name)] if listed else []
