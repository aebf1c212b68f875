"""What a site says of its columns when it joins."""

from collections.abc import Mapping

from gramfed_client.row_source import RowSource
from gramfed_core import limits
from gramfed_core.data.coding import Coding
from gramfed_core.data.schema import Kind
from gramfed_core.engine.question import Question
from gramfed_core.errors import DataError
from gramfed_core.names import fold, level_key, listed, printable


def offer_of(store: RowSource, question: Question) -> dict[str, Kind]:
    """Return the columns that a site brings to a plan that names none."""
    # A column's own codes count too, where they are words that might make it pass for text.
    words = (code for spec in question.codebook.values() for code in spec.missing if isinstance(level_key(code), str))
    categories = set(map(fold, question.levels))
    offer: dict[str, tuple[str, Kind]] = {}
    for column in store.columns((*question.missing, *words)):
        name = " ".join(column.name.split())
        usable = name.isprintable() and len(name) <= limits.NAME_LENGTH
        if not usable and column.kind is Kind.NUMBER:
            raise DataError(
                f'The name of column "{printable(name[:60])}" is too long or holds control characters. '
                "Give it another with --rename."
            )
        if usable and fold(name) != fold(store.options.id or ""):
            offer.setdefault(fold(name), (name, Kind.TEXT if fold(name) in categories else column.kind))
    numeric = sum(kind is Kind.NUMBER for _, kind in offer.values())
    if not numeric:
        is_empty = all(kind is Kind.EMPTY for _, kind in offer.values())
        lack = "no value below its header" if is_empty else "no numeric column"
        raise DataError(f"The data has {lack}; its columns are {listed(name for name, _ in offer.values())}.")
    if numeric > limits.COLUMNS or len(offer) > 2 * limits.COLUMNS:
        raise DataError(
            f"The data has {len(offer):,} columns, and a study takes {limits.COLUMNS:,}. Name some in the plan."
        )
    return dict(offer.values())


def codings_offered(codings: Mapping[str, Coding]) -> dict[str, Coding]:
    """Return the signs and value labels that a join carries, for as many columns as fit. None depends on the values."""
    offered = {}
    count = size = 0
    for name, coding in sorted(codings.items(), key=lambda item: len(item[1].labels)):
        count += len(coding.labels)
        size += sum(len(code.encode()) for code in coding.labels)
        labels = coding.labels if count <= limits.JOIN_LABELS and size <= limits.JOIN_LABEL_BYTES else {}
        if coding.sign or labels:
            offered[name] = Coding(coding.sign, labels)
    return offered
