"""What a Python caller may give as data or as a plan, in the forms that the operations take."""

import itertools
import os
import re
from collections.abc import Iterator, Mapping, Sequence, Set, ValuesView
from pathlib import Path
from typing import Any

import numpy as np

from gramfed.operations.sources import SiteSources
from gramfed_client.sources.locations import is_url
from gramfed_core import limits
from gramfed_core.analyses import registry
from gramfed_core.errors import DataError, PlanError
from gramfed_core.moments.arrays import in_memory, is_lazy
from gramfed_core.names import printable, quoted
from gramfed_core.plan import Plan, plan_from, plan_keys
from gramfed_core.storage import read_limited

_PLAN_DEPTH = 10


def as_sources(data: object) -> list[object]:
    """Return one site's files and tables as a list."""
    names, sites = as_sites(data)
    if names:
        raise DataError("This is a dictionary of tables, and one site's data is wanted. Give a table or a list.")
    return [source for site in sites for source in (site if isinstance(site, SiteSources) else [site])]


def as_sites(data: object) -> tuple[list[str], list[object]]:
    """Return the sites' names, if they have any, and their data.

    A list of rows, or a dictionary of columns, is one table.
    """
    data, names = _as_list(data), []
    if isinstance(data, Mapping) and _are_sites(list(data.values())):
        names, data = [printable(str(name)) for name in data], list(data.values())
        if len(set(names) - {""}) < len(names):
            raise DataError("Each site needs a name of its own.")
    if not isinstance(data, list):
        return [], [in_memory(data)]
    if not data:
        raise DataError("There is no data to read. Give a path or a table.")
    if not _are_sites(data):
        if any(_is_file(item) or _is_table(item) for item in data):
            place = next(i for i, item in enumerate(data, 1) if not _is_site(item))
            raise DataError(f"Item {place} of the list is not a path, a table or a list of them.")
        return [], [data]
    known: dict[int, object] = {}

    def loaded(source: object) -> object:
        """Load a source only once, so that a table given twice is still seen to be the same."""
        if id(source) not in known:
            known[id(source)] = in_memory(source)
        return known[id(source)]

    return names, [loaded(site) if _is_source(site) else SiteSources(map(loaded, site)) for site in data]


def _as_list(data: object) -> object:
    """Turn a set, a tuple or an iterator, such as that of `Path.glob`, into a list. Other data stays as it is."""
    if isinstance(data, Set):
        return sorted(data, key=str)
    return list(data) if isinstance(data, tuple | Iterator | ValuesView) and not is_lazy(data) else data


def _is_table(item: object) -> bool:
    if isinstance(item, np.ndarray) and item.dtype.names:  # an array of records
        return True
    return isinstance(item, Mapping) or is_lazy(item) or len(getattr(item, "shape", ())) == 2


def _is_source(item: object) -> bool:
    return isinstance(item, str | os.PathLike) or _is_table(item)


def _is_file(item: object) -> bool:
    if not isinstance(item, str):
        return isinstance(item, os.PathLike)
    return (item.startswith(("postgres", "sqlite")) and is_url(item)) or (
        re.search(r"\w/|\.[A-Za-z]", item) is not None and os.path.exists(item)
    )


def _is_site(item: object) -> bool:
    return _is_source(item) or (isinstance(item, list | tuple) and bool(item) and all(map(_is_source, item)))


def _are_sites(items: Sequence[Any]) -> bool:
    """Return whether items are sites. Lists of text are one table's rows or columns, unless one begins with a file."""
    if not all(map(_is_site, items)):
        return False
    if not items or any(map(_is_source, items)) or any(_is_file(item[0]) for item in items):
        return True
    return any(map(_is_table, itertools.chain(*items)))


def as_plan(plan: Mapping[str, Any] | str | os.PathLike[str] | None) -> Plan:
    return plan_from(*plan_table(plan))


def plan_table(plan: Mapping[str, Any] | str | os.PathLike[str] | None) -> tuple[dict[str, Any], str]:
    """Return a plan's keys from a dictionary, from TOML text or from a file, and what a message calls it."""
    if plan is None or isinstance(plan, Mapping):
        table = _as_toml(plan or {}, 0)
        for key in (kind.table for kind in registry.ANALYSES if not kind.single):
            if isinstance(table.get(key), dict):
                table[key] = [table[key]]
        return table, "The plan"
    if isinstance(plan, str) and not os.path.lexists(plan):
        if "\n" in plan or re.match(r"""\s*\w+\s*=\s*["'\[{]""", plan):
            return plan_keys(plan, "The plan"), "The plan"
        if re.match(r"[^/\\~]+~", plan) and not plan.endswith(".toml"):
            raise PlanError(f'This is a formula. As a plan, write {{"model": [{{"formula": {quoted(plan, 200)}}}]}}.')
    return plan_keys(read_limited(Path(plan), limits.PLAN_BYTES), str(Path(plan))), str(Path(plan))


def _as_toml(value: Any, depth: int) -> Any:
    """Convert a value to the types that TOML has. A key whose value is None counts as not given."""
    if depth > _PLAN_DEPTH:
        raise PlanError("The plan is nested too deeply.")
    if isinstance(value, Mapping):
        keys = {_as_key(_as_toml(key, depth + 1)): item for key, item in value.items()}
        if len(keys) < len(value):
            raise PlanError("The plan has a key twice, once as a number and once as text.")
        return {key: _as_toml(item, depth + 1) for key, item in keys.items() if item is not None}
    if isinstance(value, np.floating):
        return float(str(value))  # 0.1 in single precision is still 0.1
    if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and not value.ndim):
        return value.item()
    if isinstance(value, list | tuple | range) or len(getattr(value, "shape", ())) == 1:
        return [_as_toml(item, depth + 1) for item in value]
    return value


def _as_key(key: object) -> str:
    return str(key).lower() if isinstance(key, bool) else str(key)
