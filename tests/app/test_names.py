"""A reader who searches the source for a class finds one."""

import ast
from collections import defaultdict

from support.data import ROOT


def test_no_two_classes_share_a_name():
    places = defaultdict(list)
    for path in (path for top in ("app", "client", "coordinator", "core") for path in (ROOT / top).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ClassDef):
                places[node.name].append(path.relative_to(ROOT).as_posix())
    assert len(places) > 300
    assert {name: paths for name, paths in places.items() if len(paths) > 1} == {}
