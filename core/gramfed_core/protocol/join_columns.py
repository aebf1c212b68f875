"""What a join says of a site's columns, to and from the wire, and the rules that it must keep."""

from collections.abc import Collection, Mapping, Sequence

from gramfed_core import limits
from gramfed_core.data.coding import CURRENCIES, DIGEST_BYTES, DURATION, PERCENT, Coding
from gramfed_core.data.schema import Kind
from gramfed_proto import gramfed_pb2 as pb

_KINDS = {kind.value: kind for kind in Kind}
_SIGNS = {"", PERCENT, DURATION, *CURRENCIES}


def to_wire(kinds: Mapping[str, Kind], codings: Mapping[str, Coding]) -> tuple[list[pb.Column], list[pb.Column]]:
    """Return the `columns` and the `categories` of a join message."""

    def column(name: str, kind: Kind) -> pb.Column:
        if (coding := codings.get(name)) is None:
            return pb.Column(name=name, kind=kind.value)
        labels = [pb.ValueLabel(code=code, digest=digest) for code, digest in sorted(coding.labels.items())]
        return pb.Column(name=name, kind=kind.value, sign=coding.sign, labels=labels)

    categories = [column(name, Kind.TEXT) for name in codings if name not in kinds]
    return [column(name, kind) for name, kind in kinds.items()], categories


def columns_in(join: pb.Join) -> list[pb.Column]:
    return [*join.columns, *join.categories]


def kinds_in(join: pb.Join) -> dict[str, Kind]:
    return {column.name: _KINDS[column.kind] for column in join.columns}


def codings_in(join: pb.Join) -> dict[str, Coding]:
    plain = Coding()
    return {
        column.name: Coding(column.sign, {label.code: label.digest for label in column.labels})
        if column.sign or column.labels
        else plain
        for column in columns_in(join)
    }


def fault_of(join: pb.Join) -> str:
    """Say which rule the join's columns break, if any."""
    columns = columns_in(join)
    if len(columns) > limits.FILE_COLUMNS:
        return "it has too many columns"
    names, labelled = {column.name for column in columns}, [column.labels for column in columns if column.labels]
    counts = list(map(len, labelled))
    rules = {
        "a column's name is repeated, too long or not printable": len(names) == len(columns) and _are_names(names),
        "a column is of no known kind": {column.kind for column in columns} <= _KINDS.keys(),
        "a column has no known sign": {column.sign for column in columns} <= _SIGNS,
        "it has too many value labels": sum(counts) <= limits.JOIN_LABELS and max(counts, default=0) <= limits.LEVELS,
        "a value label is repeated or malformed": all(map(_are_sound, labelled)),
    }
    return next((problem for problem, holds in rules.items() if not holds), "")


def _are_sound(labels: Sequence[pb.ValueLabel]) -> bool:
    codes = {label.code for label in labels}
    return len(codes) == len(labels) and _are_names(codes) and all(len(each.digest) == DIGEST_BYTES for each in labels)


def _are_names(texts: Collection[str]) -> bool:
    longest = max(map(len, texts), default=0)
    return all(map(str.strip, texts)) and "".join(texts).isprintable() and longest <= limits.NAME_LENGTH
