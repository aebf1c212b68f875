"""The console takes its advice as `Remedy` values, so no sentence that it may show names a flag."""

import ast
import re

from gramfed_core.errors import DataError, Remedy
from support.console import PLAN
from support.data import HOSPITALS, ROOT

FLAG = re.compile(r"(?<![\w-])--[a-z]")
# What the console never shows: the words of commands that it does not run, and of the command that starts it.
TERMINAL_ONLY = (
    "app/gramfed/cli/",
    "app/gramfed/console/server.py",
    "app/gramfed/notebook/examining.py",
    "app/gramfed/operations/coordinator.py",
    "app/gramfed/operations/demo.py",
    "app/gramfed/operations/draft.py",
    "app/gramfed/operations/planned_models.py",
    "app/gramfed/operations/scoring.py",
    "app/gramfed/render/coordinator_output.py",
    "coordinator/gramfed_coordinator/server.py",
)
# These write a remedy's flag, an invitation's comments, a site's whole command, and the command line of pip.
WRITE_COMMANDS = (
    "gramfed_core/errors.py",
    "gramfed_core/invitation.py",
    "gramfed_core/need.py",
    "sources/libraries.py",
)


def texts_in(path):
    """Each text in a source file but the docstrings, with its line."""
    nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
    docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
    texts = (node for node in nodes if isinstance(node, ast.Constant) and isinstance(node.value, str))
    return [(node.lineno, node.value) for node in texts if node not in docstrings]


def test_no_message_that_the_console_may_show_names_a_flag():
    paths = [path for top in ("app", "client", "coordinator", "core") for path in (ROOT / top).rglob("*.py")]
    names = {path.relative_to(ROOT).as_posix(): path for path in paths if "--" in path.read_text(encoding="utf-8")}
    found = {name: [each for each in texts_in(path) if FLAG.search(each[1])] for name, path in names.items()}
    assert found["app/gramfed/cli/site.py"]
    exempt = {name for name in found if name.startswith(TERMINAL_ONLY) or name.endswith(WRITE_COMMANDS)}
    assert {name: texts for name, texts in found.items() if texts and name not in exempt} == {}


def test_a_remedy_is_a_control_or_else_stands_apart_as_what_to_type(visitor, invite, monkeypatch):
    def fails(*_, **__):
        ca, offline = Remedy("To trust it", "ca", "FILE", is_complete=False), Remedy("To use files", "offline", "DIR")
        raise DataError("There is no way out.", ca, offline)

    monkeypatch.setattr("gramfed.console.approval.dry_run", fails)
    page = visitor().prepare(invite(PLAN), HOSPITALS / "north.csv")
    assert "Go to “Certificate authority”" in page.text and "--ca" not in page.text
    assert "To use files, on the command line:</span> <code>--offline DIR</code>" in page.response.text
