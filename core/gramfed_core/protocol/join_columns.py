"""What a join says of a site's columns, to and from the wire, and the rules that it must keep."""

from collections.abc import Mapping

from gramfed_core import limits
from gramfed_core.data.coding import CURRENCIES, DIGEST_BYTES, DURATION, PERCENT, Coding
from gramfed_core.data.schema import Kind
from gramfed_proto import gramfed_pb2 as pb

_KINDS = {kind.value for kind in Kind}
_SIGNS = {"", PERCENT, DURATION, *CURRENCIES}


def to_wire(kinds: Mapping[str, Kind], codings: Mapping[str, Coding]) -> tuple[list[pb.Column], list[pb.Column]]:
    """A join's `columns` and its `categories`."""

    def column(name: str, kind: Kind) -> pb.Column:
        coding = codings.get(name, Coding())
        labels = [pb.ValueLabel(code=code, digest=digest) for code, digest in sorted(coding.labels.items())]
        return pb.Column(name=name, kind=kind.value, sign=coding.sign, labels=labels)

    categories = [column(name, Kind.TEXT) for name in codings if name not in kinds]
    return [column(name, kind) for name, kind in kinds.items()], categories


def columns_in(join: pb.Join) -> list[pb.Column]:
    return [*join.columns, *join.categories]


def kinds_in(join: pb.Join) -> dict[str, Kind]:
    return {column.name: Kind(column.kind) for column in join.columns}


def codings_in(join: pb.Join) -> dict[str, Coding]:
    plain = Coding()
    return {
        column.name: Coding(column.sign, {label.code: label.digest for label in column.labels})
        if column.sign or column.labels
        else plain
        for column in columns_in(join)
    }


def has_sound_names(join: pb.Join) -> bool:
    names = [column.name for column in columns_in(join)]
    return len(set(names)) == len(names) and all(map(_is_name, names))


def has_known_kinds(join: pb.Join) -> bool:
    return all(column.kind in _KINDS for column in columns_in(join))


def has_known_signs(join: pb.Join) -> bool:
    return all(column.sign in _SIGNS for column in columns_in(join))


def has_few_labels(join: pb.Join) -> bool:
    counts = [len(column.labels) for column in columns_in(join)]
    return sum(counts) <= limits.JOIN_LABELS and max(counts, default=0) <= limits.LEVELS


def has_sound_labels(join: pb.Join) -> bool:
    return all(
        len({label.code for label in column.labels}) == len(column.labels)
        and all(_is_name(label.code) and len(label.digest) == DIGEST_BYTES for label in column.labels)
        for column in columns_in(join)
        if column.labels
    )


def _is_name(text: str) -> bool:
    return bool(text.strip()) and text.isprintable() and len(text) <= limits.NAME_LENGTH
