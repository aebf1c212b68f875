"""HTML from the Jinja templates, for the report and for notebooks. Jinja escapes every value that goes into one."""

import functools
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gramfed.render.typography import continued, is_figures, is_indented
from gramfed_core.engine.display import Table
from gramfed_core.names import printable

if TYPE_CHECKING:
    import jinja2

TEMPLATES = Path(__file__).with_name("templates")


@functools.cache
def _environment() -> "jinja2.Environment":
    """Set Jinja up at its first use, so that a command which writes no HTML does not wait for the import."""
    import jinja2
    from markupsafe import Markup

    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(TEMPLATES),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: value if isinstance(value, Markup) else printable(str(value)),
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
        optimized=False,  # a template is compiled for one use, so optimising it costs more than it saves
    )
    environment.filters["lines"] = lambda text: Markup("<br>").join(map(printable, text.splitlines()))
    environment.filters["table"] = lambda table: Markup(_table(table))
    return environment


def render(template: str, **values: object) -> str:
    return _environment().get_template(template).render(values)


def _cell(cell: str) -> tuple[str, bool, str]:
    """Return a cell's text, whether it is words, and its stars, which hang outside so that digits stay in line."""
    if not is_figures(cell):
        return cell, True, ""
    figures = cell.rstrip("*")
    return figures, False, cell[len(figures) :]


def _table(table: Table) -> str:
    rows = (
        (row[0].strip(), is_indented(row[0]), is_continued, map(_cell, row[1:]))
        for row, is_continued in zip(table[1:], continued(table), strict=True)
    )
    return render("table.html", heading=table[0], rows=rows)


def notebook(shown: Any) -> str:
    """Render a result or an estimate for a notebook."""
    return render("notebook.html", parts=shown.parts())
