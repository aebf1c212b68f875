"""What a table tells about its columns and about a pass over its rows."""

from collections import Counter
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field

from gramfed_core.data.coding import Coding, conflict
from gramfed_core.data.schema import Kind
from gramfed_core.errors import Advice, DataError, worded
from gramfed_core.frozen import frozen
from gramfed_core.names import quoted


@frozen
class TypedColumn:
    """A column's name, after --rename, and what its first values show it to hold."""

    name: str
    kind: Kind


@frozen
class ColumnProfile:
    """A column as the first rows of each file show it."""

    name: str
    kind: Kind
    rows: int
    missing: int
    distinct: int
    # The distinct values, sorted, if there are at most 20.
    values: tuple[str, ...]
    whole: bool
    # Whether each value is greater than the one before, as row numbers are.
    increasing: bool
    # What the file itself calls the column, and each of its codes.
    label: str = ""
    value_labels: Mapping[str, str] = field(default_factory=dict)
    # Apart from those, the codes whose labels say "refused", "unknown" or the like.
    missing_labels: Mapping[str, str] = field(default_factory=dict)
    # Numbers that look like codes for a missing value, such as -9.
    suspects: tuple[str, ...] = ()


@frozen
class Preview:
    """The top of a table, and how it was found."""

    form: str
    notes: list[str]
    header: list[str]
    rows: list[list[str]]


@dataclass
class Finding:
    """One value of one column that a person may have to explain. It quotes a cell, so it stays at the site."""

    column: str  # as the plan calls it
    local: str  # as the file does
    text: str  # empty if the column is wrong as a whole
    label: str = ""
    count: int = 0
    places: list[str] = field(default_factory=list)  # the first few, as 'local.csv, line 214'
    advice: Advice = ()  # why it is refused, with the remedies
    is_layout: bool = False  # whether the remedy lies with the file as a whole, and not with this value's meaning
    level: str | None = None  # what it is read as, in a category
    is_suspect: bool = False  # whether it is read as a number, and looks like a code for a missing value

    @property
    def cause(self) -> str:
        return worded(self.advice)


@dataclass
class ReadStats:
    """What `Table.read` did. Each pass adds to it, so give each pass a new one."""

    # For each source, how it was read.
    forms: list[str] = field(default_factory=list)
    rows_read: int = 0
    rows_used: int = 0
    # For each used column, the rows in which it is missing.
    missing: dict[str, int] = field(default_factory=dict)
    # For each of `Schema.numbers`: NUMBER, DAYS or SECONDS, or EMPTY if it never had a value.
    kinds: dict[str, Kind] = field(default_factory=dict)
    # Called now and then with the share done. It stays behind when this is pickled.
    progress: Callable[[float], None] | None = field(default=None, compare=False, repr=False)
    # What was read otherwise than it is written, or passed over, in sentences that may quote a cell.
    notes: list[str] = field(default_factory=list)
    # For each number and category, its sign and its value labels.
    codings: dict[str, Coding] = field(default_factory=dict)
    # For each column of units or clusters, its labels.
    labels: dict[str, Collection[str]] = field(default_factory=dict, compare=False, repr=False)

    def __add__(self, other: "ReadStats") -> "ReadStats":
        missing = Counter(self.missing)
        missing.update(other.missing)
        kinds = dict(self.kinds)
        for name, kind in other.kinds.items():
            kinds[name] = common_kind(name, kinds.get(name, Kind.EMPTY), kind, "another of the files")
        codings = dict(self.codings)
        for name, coding in other.codings.items():
            codings[name] = common_coding(name, codings.get(name, Coding()), coding, "another of the files")
        return ReadStats(
            self.forms + other.forms,
            self.rows_read + other.rows_read,
            self.rows_used + other.rows_used,
            dict(missing),
            kinds,
            self.progress or other.progress,
            list(dict.fromkeys(self.notes + other.notes)),
            codings,
            {name: {*self.labels.get(name, ()), *other.labels.get(name, ())} for name in self.labels | other.labels},
        )

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "progress": None}


def common_coding(name: str, earlier: Coding, later: Coding, file: str) -> Coding:
    if cause := conflict(name, {"in one file": earlier, f"in {file}": later}):
        raise DataError(cause)
    return earlier | later


def common_kind(name: str, earlier: Kind, later: Kind, file: str) -> Kind:
    """Return the kind of a column that is `earlier` in the files so far and `later` in `file`."""
    if Kind.EMPTY in (earlier, later) or earlier is later:
        return later if earlier is Kind.EMPTY else earlier
    words = {Kind.DAYS: "dates", Kind.SECONDS: "dates with times"}
    remedy = (
        "Export it in one form."
        if Kind.NUMBER in (earlier, later)
        else f'Give its unit in the plan: {quoted(name)} = "days" or "seconds" under [dates].'
    )
    raise DataError(
        f"Column {quoted(name)} holds {words.get(earlier, earlier.value)} in one file "
        f"and {words.get(later, later.value)} in {file}. {remedy}"
    )
