"""The plan's `[column.NAME]` tables: what each column means, and which of its values count."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import field

from gramfed_core import limits
from gramfed_core.frozen import frozen
from gramfed_core.names import code_key, name_key, quoted, suggestion, twins_among
from gramfed_core.settings import Settings, toml_key, toml_list, toml_text

_KEYS = ("label", "unit", "missing", "range", "spellings")


@frozen
class ColumnSpec:
    """What the plan says of one column. The label and the unit are for people; every site's reader applies the rest."""

    label: str = ""
    unit: str = ""
    missing: tuple[str, ...] = ()  # codes of a missing value in this column alone
    range: tuple[float, float] | None = None  # both ends are allowed, and either may be infinite
    spellings: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # a level, and what else is read as it


def read_codebook(top: Settings, levels: Mapping[str, Sequence[str]] | None = None) -> dict[str, ColumnSpec]:
    """Return the tables under the key `column` of a plan, by the column's name. They must fit the plan's `levels`."""
    tables = Settings(top.values.get("column", {}), f"{top.where}, [column]")
    twins = twins_among([tables.values, levels or ()])
    declared = {name_key(name, twins): labels for name, labels in (levels or {}).items()}
    if len(tables.values) > limits.COLUMNS:
        raise top.error("column", f"describes more than {limits.COLUMNS:,} columns.")
    codebook: dict[str, ColumnSpec] = {}
    for key, values in tables.values.items():
        name = top.checked("column", key)
        if name in codebook:
            raise top.error("column", f"has {quoted(name)} twice.")
        table = Settings(values, f"{top.where}, [column.{toml_key(name)}]", _KEYS)
        missing = table.texts("missing", limits.MISSING_CODES, blanks=True)
        codebook[name] = ColumnSpec(
            table.text("label"), table.text("unit"), missing, _range(table), _spellings(table, missing)
        )
        if name_key(name, twins) in declared:
            _check_category(table, codebook[name], declared[name_key(name, twins)])
    return codebook


def codebook_lines(codebook: Mapping[str, ColumnSpec]) -> list[str]:
    """Return the codebook as lines of TOML, with an empty line before each table."""
    lines = []
    for name, spec in codebook.items():
        lines += ["", f"[column.{toml_key(name)}]"]
        lines += [f"{key} = {toml_text(text)}" for key, text in (("label", spec.label), ("unit", spec.unit)) if text]
        if spec.missing:
            lines.append(f"missing = {toml_list(spec.missing)}")
        if spec.range:
            lines.append(f"range = {range_text(spec.range)}")
        if spec.spellings:
            pairs = (f"{toml_key(level)} = {toml_list(others)}" for level, others in spec.spellings.items())
            lines.append("spellings = { " + ", ".join(pairs) + " }")
    return lines


def range_text(ends: tuple[float, float]) -> str:
    """Return a range as a plan writes it."""
    return "[" + ", ".join(repr(float(end)).removesuffix(".0") for end in ends) + "]"


def _check_category(table: Settings, spec: ColumnSpec, levels: Sequence[str]) -> None:
    twins = twins_among([levels])
    keys = {code_key(level, twins) for level in levels}
    for level in spec.spellings:
        if code_key(level, twins) not in keys:
            hint = suggestion(level, levels)
            raise table.error("spellings", f"has {quoted(level)}, which is not among the column's [levels].{hint}")
    if spec.range:
        raise table.error("range", "applies to numbers, and the column is listed under [levels].")


def _range(table: Settings) -> tuple[float, float] | None:
    if "range" not in table.values:
        return None
    ends = table.values["range"]
    if isinstance(ends, list | tuple) and len(ends) == 2 and all(type(end) in (int, float) for end in ends):
        try:
            low, high = float(ends[0]), float(ends[1])
        except OverflowError:
            low = high = math.nan
        if low <= high and low != math.inf and high != -math.inf:
            return low, high
    raise table.error("range", "must be two numbers, the lower first, such as [50, 700] or [0, inf].")


def _spellings(table: Settings, missing: tuple[str, ...]) -> dict[str, tuple[str, ...]]:
    given = table.values.get("spellings", {})
    if not isinstance(given, dict) or len(given) > limits.LEVELS:
        raise table.error("spellings", 'must be a table such as { yes = ["current", "former"], no = ["never"] }.')
    by_level = Settings(given, f"{table.where}, spellings")
    spellings = {table.checked("spellings", level): by_level.texts(level, limits.LEVELS) for level in given}
    twins = twins_among([[*missing, *spellings, *(text for others in spellings.values() for text in others)]])
    meanings: dict[str, str | None] = {code_key(code, twins): None for code in missing}
    for level, others in spellings.items():
        for text in (level, *others):
            meant = meanings.setdefault(code_key(text, twins), level)
            if meant != level:
                first = "a missing value" if meant is None else quoted(meant)
                raise table.error("spellings", f"reads {quoted(text)} both as {first} and as {quoted(level)}.")
    return spellings
