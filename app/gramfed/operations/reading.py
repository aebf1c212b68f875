"""A site's reading flags, from the command line, from keyword arguments and from a settings file."""

import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

from gramfed_client.sources import ReadOptions
from gramfed_core import limits
from gramfed_core.errors import DataError
from gramfed_core.names import code_key, fold, quoted
from gramfed_core.settings import Settings, load_toml, toml_key, toml_value
from gramfed_core.storage import read_limited, write_atomically

_KEYS = tuple(field.name for field in fields(ReadOptions))
# As keyword arguments, with their types.
READING = {field.name: field.type for field in fields(ReadOptions)} | {"settings": str | os.PathLike[str] | None}
_LISTS = ("missing", "ignore", "rename", "recode", "derive")


def read_options(given: Mapping[str, Any]) -> ReadOptions:
    """Merge flags with the file `settings`: they add to its lists, and override the rest of it."""
    flags = {key: value for key, value in given.items() if value is not None}
    path = flags.pop("settings", None)
    values = _normalised(flags)
    if path is not None:
        stored = _normalised(_stored(path))
        for key in ("rename", "derive"):
            stated = {fold(name) for name, _ in values[key]}
            stored[key] = tuple(pair for pair in stored[key] if fold(pair[0]) not in stated)
        recoded = {(fold(column), code_key(old)) for column, old, _ in values["recode"]}
        stored["recode"] = tuple(r for r in stored["recode"] if (fold(r[0]), code_key(r[1])) not in recoded)
        if values.keys() & {"table", "query"}:
            stored |= {"table": None, "query": None}
        values = stored | values | {key: stored[key] + values[key] for key in _LISTS}
    return ReadOptions(**values)


def save_settings(options: ReadOptions, path: Path) -> None:
    """Write the file that --settings takes. It quotes cells, so only its owner may read it."""
    tables: dict[str, dict[str, object]] = {"": {}, "rename": dict(options.rename), "derive": dict(options.derive)}
    for key, value in vars(options).items():
        if key not in ("rename", "recode", "derive") and value not in (None, ()):
            tables[""][key] = value
    for column, old, new in options.recode:
        tables.setdefault(f"recode.{toml_key(column)}", {})[old] = new
    lines = ["# How this site reads its data. gramfed client takes this file as its settings."]
    for name, table in tables.items():
        lines += ["", f"[{name}]"] if name and table else []
        lines += [f"{toml_key(key)} = {toml_value(value)}" for key, value in table.items()]
    write_atomically(path, "\n".join([*lines, ""]).encode(), secret=True)


def _stored(path: str | os.PathLike[str]) -> dict[str, Any]:
    table = load_toml(read_limited(Path(path), limits.PLAN_BYTES), str(path))
    settings = Settings({key.replace("-", "_"): value for key, value in table.items()}, str(path), _KEYS)
    for key, value in settings.values.items():
        if key == "header_line":
            settings.whole(key, 1, 1, 1 << 30)
        elif key == "row_names":
            settings.flag(key, False)
        elif key not in _LISTS and not isinstance(value, str):
            raise settings.error(key, "needs text in quotes.")
    return settings.values


def _normalised(given: Mapping[str, Any]) -> dict[str, Any]:
    """Give each list of flags its one form. One value may stand for a list, and a dictionary for pairs."""
    return {
        **given,
        "missing": tuple(_text(item, "missing") for item in _items(given.get("missing", ()))),
        "ignore": tuple(_text(item, "ignore") for item in _items(given.get("ignore", ()))),
        "rename": tuple(map(_renaming, _items(given.get("rename", ())))),
        "derive": tuple(map(_formula, _items(given.get("derive", ())))),
        "recode": tuple(recode for item in _items(given.get("recode", ())) for recode in _recodes(item)),
    }


def _items(value: Any) -> list[Any]:
    if isinstance(value, Mapping):
        return list(value.items())
    return [value] if isinstance(value, str) or not hasattr(value, "__iter__") else list(value)


def _text(value: object, key: str) -> str:
    if isinstance(value, Mapping | list | tuple):
        raise DataError(f"The setting `{key}` has a list or a table where a single value belongs.")
    return "" if value is None else str(value).lower() if isinstance(value, bool) else str(value)


def _renaming(item: object) -> tuple[str, str]:
    pair = item.rpartition("=")[::2] if isinstance(item, str) else item
    if isinstance(pair, list | tuple) and len(pair) == 2:
        local, name = (_text(part, "rename") for part in pair)
        if local.strip() and name.strip():
            return local, name
    raise DataError(f"{quoted(str(item))} renames no column. Write LOCAL=PLAN, such as Alter=age.")


def _formula(item: object) -> tuple[str, str]:
    pair = re.split("(?<![<>=!])=(?!=)", item, maxsplit=1) if isinstance(item, str) else item
    if isinstance(pair, list | tuple) and len(pair) == 2:
        name, expression = (_text(part, "derive").strip() for part in pair)
        if name and expression:
            return name.strip("`"), expression
    raise DataError(f"{quoted(str(item))} is no formula. Write NAME = FORMULA, such as glucose = mgdl / 18.016.")


def _recodes(item: object) -> Iterator[tuple[str, str, str]]:
    # The = of <=5 and >=65 belongs to the value.
    match = re.fullmatch(r"([^:]+):((?:[<>]=(?=.*=)|[^=])*)=(.*)", item, re.DOTALL) if isinstance(item, str) else None
    if match:
        triples = [match.groups()]
    elif isinstance(item, list | tuple) and len(item) == 2 and isinstance(item[1], Mapping):
        triples = [(item[0], old, new) for old, new in item[1].items()]
    elif isinstance(item, list | tuple) and len(item) == 3:
        triples = [tuple(item)]
    else:
        raise DataError(f"{quoted(str(item))} recodes no value. Write COLUMN:FROM=TO, such as sex:W=female.")
    for triple in triples:
        column, old, new = (_text(part, "recode").strip() for part in triple)
        yield column, old, new
