"""What a site says of its columns when it joins."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from gramfed_client.row_source import RowSource
from gramfed_core import limits
from gramfed_core.data.coding import Coding
from gramfed_core.data.schema import Kind, Schema
from gramfed_core.disclosure.policy import Policy
from gramfed_core.engine.question import Question
from gramfed_core.errors import DataError, PolicyError, Remedy
from gramfed_core.names import fold, level_key, listed, printable, quoted

_RENAME = Remedy("To give it another name", "rename", "LOCAL=PLAN", is_complete=False)


def offer_of(source: RowSource, question: Question) -> dict[str, Kind]:
    """Return the columns that a site brings to a plan that names none."""
    # A column's own codes count too, where they are words that might make it pass for text.
    words = (code for spec in question.codebook.values() for code in spec.missing if isinstance(level_key(code), str))
    categories = set(map(fold, question.levels))
    offer: dict[str, tuple[str, Kind]] = {}
    for column in source.columns((*question.missing, *words)):
        name = " ".join(column.name.split())
        usable = name.isprintable() and len(name) <= limits.NAME_LENGTH
        if not usable and column.kind is Kind.NUMBER:
            raise DataError(
                f'The name of column "{printable(name[:60])}" is too long or holds control characters.',
                _RENAME,
            )
        if usable and fold(name) != fold(source.options.id or ""):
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


def selected_columns(source: RowSource, question: Question, policy: Policy | None = None) -> tuple[str, ...]:
    """Return the selected columns that a site has and may use. Any other is missing in all of its rows.

    A pattern takes only columns of numbers. One that is named in full is read whatever it holds, so text is refused.
    """
    if not question.selections:
        return ()
    named = {key for selection in question.selections for key in selection.named}
    identifier, found = fold(source.options.id or ""), []
    every = source.columns(question.missing)
    for column in every:
        name, key = " ".join(column.name.split()), fold(column.name)
        if (column.kind in (Kind.NUMBER, Kind.EMPTY) or key in named) and key != identifier and question.selects(name):
            if not name.isprintable() or len(name) > limits.NAME_LENGTH:
                raise DataError(f"The name {quoted(name)} is too long or not printable.", _RENAME)
            found.append(name)
    if not found:
        wanted = listed((entry for selection in question.selections for entry in selection.entries), 5)
        raise DataError(
            f"No column of numbers matches {wanted}. The columns are {listed(column.name for column in every)}. "
            "The table needs a row for each person, and a column for each gene or other measure."
        )
    if len(found) > limits.MANY_COLUMNS:
        raise DataError(f"{len(found):,} columns match, and the limit is {limits.MANY_COLUMNS:,}. Narrow the pattern.")
    if derived := [name for name, _ in source.options.derive if question.selects(name)]:
        raise DataError(f"A formula cannot make {listed(derived)}, which is one of many columns. Put it in the file.")
    allowed = tuple(name for name in found if policy is None or policy.allows(name))
    if not allowed:
        raise PolicyError(
            f"This site's policy refuses the study (columns): it lists none of {listed(found, 5)}. Add them to "
            "`columns` in the policy file, which lets their sums leave the site.",
            rules=("columns",),
        )
    return allowed


def with_block(schema: Schema, question: Question, names: Sequence[str]) -> Schema:
    """Return a schema that also reads these of the site's columns as one block, under the plan's codebook."""
    specs = {fold(name): spec for name, spec in question.codebook.items()}
    codebook = {name: specs[fold(name)] for name in names if specs and fold(name) in specs}
    return replace(schema, wide=tuple(names), codebook={**codebook, **schema.codebook})


def with_selected(offer: Mapping[str, Kind], selected: Sequence[str]) -> dict[str, Kind]:
    """Add the selected columns to an offer. One that the plan also names keeps the plan's spelling."""
    known = {fold(name): name for name in offer}
    return {known.get(fold(name), name): Kind.NUMBER for name in selected} | dict(offer)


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
