"""A commented plan, drafted from a sample file.

Every site is shown the plan, so the draft holds nothing of one person: no identifier, no least or greatest value.
"""

import re
from collections.abc import Iterator, Sequence

from gramfed_client.sources import ColumnProfile
from gramfed_client.sources.values.words import is_genotype
from gramfed_core import limits
from gramfed_core.data.schema import Kind
from gramfed_core.data.syntax import in_formula
from gramfed_core.errors import DataError
from gramfed_core.names import code_key, fold, listed, printable
from gramfed_core.protocol.roster import DEFAULT_SITES
from gramfed_core.settings import toml_key, toml_list, toml_text

_IDENTIFIER = re.compile(
    r"(^|[\W_])(id|uuid|mrn|ssn|iban|zip|postcode|phone|email|name)($|[\W_0-9])|(patient|subject|case|record|customer|account)\W?_?(id|no|nr|num|number)$"
)
_DRAFTED_LABELS = 30
_CODES = 6  # a column of whole numbers with no more values than this may be a category


def _is_labelled(column: ColumnProfile) -> bool:
    """Return whether each value has a label. A scale with labels at its ends is a number."""
    labelled = {*column.value_labels, *column.missing_labels}
    covers = labelled >= set(column.values) if column.values else len(labelled) >= column.distinct
    return len(column.value_labels) > 1 and covers


def _may_be_codes(column: ColumnProfile) -> bool:
    return column.kind is Kind.NUMBER and column.whole and 2 < column.distinct <= _CODES


def _is_printable(text: str) -> bool:
    return text.isprintable() and 0 < len(text) <= limits.NAME_LENGTH


def _tidy(text: str) -> str:
    return " ".join(text.split())


def _why_left_out(column: ColumnProfile) -> str:
    present = column.rows - column.missing
    name = fold(re.sub(r"(?<=[a-z])(?=[A-Z])", "_", column.name))
    if column.kind is Kind.EMPTY:
        return "it is empty"
    if not column.name.isprintable() or len(column.name) > limits.NAME_LENGTH:
        return "its name is too long or holds control characters; use --rename"
    counts_rows = column.kind is Kind.NUMBER and column.whole and column.increasing and present >= 10
    if counts_rows or (_IDENTIFIER.search(name) and (column.kind is Kind.TEXT or column.whole)):
        return "it looks like an identifier"
    if column.kind is Kind.TEXT and (not column.values or column.distinct == present > 2):
        return "it is free text or an identifier"
    if _is_labelled(column) and (len(column.value_labels) > _DRAFTED_LABELS or column.distinct == present > 5):
        return "its value labels are so many that they may name people"
    return ""


def _levels(column: ColumnProfile) -> str:
    is_labelled = _is_labelled(column)
    texts = column.value_labels.values() if is_labelled else [v for v in column.values if v not in column.suspects]
    labels: dict[str, str] = {}
    for text in texts:
        labels.setdefault(text if is_genotype(text) else code_key(text), _tidy(text))
    line = f"{toml_key(column.name)} = {toml_list(labels.values())}"
    if column.kind is Kind.NUMBER and not is_labelled:
        return f"# {line}  # if these numbers are codes"
    if len(labels) < 2 or not all(map(_is_printable, labels.values())):
        return f"# {line}  # complete this list to use it"
    return f"{line}  # coded {listed(column.value_labels, _DRAFTED_LABELS)} in this file" if is_labelled else line


def _codebook_entry(column: ColumnProfile) -> Iterator[str]:
    if _is_printable(label := _tidy(printable(_tidy(column.label))[: limits.NAME_LENGTH])) and label != column.name:
        yield f"label = {toml_text(label)}"
    # Another site may code a category otherwise, so there only the label counts.
    missing = [*(() if _is_labelled(column) else column.missing_labels), *column.missing_labels.values()]
    missing = list(dict.fromkeys(filter(_is_printable, map(_tidy, missing))))[: limits.MISSING_CODES]
    if missing:
        yield f"missing = {toml_list(missing)}  # by the file's value labels"
    if suspects := _suspects(column):
        yield f"# {listed(suspects)}: far from the other values, as a code for a missing value is. If it is one, use:"
        yield f"# missing = {toml_list([*missing, *suspects])}"


def _suspects(column: ColumnProfile) -> list[str]:
    return [code for code in column.suspects if code not in column.missing_labels and not _is_labelled(column)]


def _codebook(columns: Sequence[ColumnProfile]) -> Iterator[str]:
    yield "# A table [column.NAME] may give a label, a unit, the column's own missing codes, spellings of its levels,"
    yield "# and a range, such as [0, 120], outside which a site refuses a value. Take ranges from what is plausible:"
    yield "# the least and the greatest value in a file are somebody's."
    for column in columns:
        if entry := list(_codebook_entry(column)):
            yield from ("", f"[column.{toml_key(column.name)}]", *entry)


def cautions(profile: Sequence[ColumnProfile]) -> list[str]:
    """Return the warnings that a plan's author should see before any site reads the draft."""
    return [
        f"In {printable(column.name)}, {listed(suspects)} may mark a missing value, and would count as a number. "
        f"See [column.{toml_key(column.name)}] in the draft."
        for column in profile
        if not _why_left_out(column) and (suspects := _suspects(column))
    ]


def draft(name: str, profile: Sequence[ColumnProfile]) -> str:
    reasons = {column.name: _why_left_out(column) for column in profile}
    kept = [column for column in profile if not reasons[column.name]]
    categories = [column for column in kept if column.kind is Kind.TEXT or _is_labelled(column)]
    numeric = [column for column in kept if column.kind is Kind.NUMBER and not _is_labelled(column)]
    # Without a number, the categories give the shares of their levels.
    usable = numeric or [column for column in categories if not _levels(column).startswith("#")]
    summed = [column for column in usable if 2 * column.missing <= column.rows] or usable
    dates = [column for column in kept if column.kind in (Kind.DAYS, Kind.SECONDS)]
    if not summed:
        raise DataError(f"{printable(name)} has no numeric column to draft a plan from.")
    summed_names = {column.name for column in summed}
    declared = {column.name for column in categories}
    lines = [
        "# A draft. Read it through: every site will be shown the plan, levels included.",
        f"name = {toml_text(printable(name)[:100].strip() or 'study')}",
        f"sites = {toml_list(DEFAULT_SITES)}  # each gets an invitation",
        "",
        '# Each analysis drops only the rows that lack a column of its own. With "common", all use the same rows.',
        'rows = "own"',
        "",
        "# The means and covariances, over the rows that have all of these columns.",
        "columns = [",
        *(_listed_column(column, column.name in summed_names) for column in usable),
        *(f"    # {toml_text(c.name)},  # dates, as {c.kind.value} since 1970" for c in dates),
        "]",
        *(f"# Left out: {toml_text(column[:80])}, since {why}." for column, why in reasons.items() if why),
        "",
        '# missing = ["-9"]  # markers of a missing value, beside the usual ones',
        "",
        "# Categories for models. List the levels of all sites; the first is the reference. Periods go in time order.",
        "[levels]",
        *(_levels(c) for c in kept if c.name in declared or _may_be_codes(c)),
        "",
        *_codebook([*numeric, *dates, *categories]),
        "",
        "# As drafted, each site sends one matrix of sums, which its default policy checks. A linear model with",
        '# classical errors stays within that matrix if you set rows = "common" above. All else needs --trust-members',
        "# at each site: analyses on their own rows, robust errors, weights, logistic and survival models, and tables.",
        "# [[model]]",
        f"# formula = {toml_text(_formula([column.name for column in summed]))}",
        '# errors = "hc1"  # needs --trust-members',
        "",
        "# For differential privacy, use the two lines below. `gramfed plan FILE.toml` then says what the plan costs.",
        f"# It needs a range, which is missing for: {listed((column.name for column in numeric), 200) or 'none'}.",
        "# [privacy]",
        "# epsilon = 3",
    ]
    return "\n".join(lines) + "\n"


def _listed_column(column: ColumnProfile, is_used: bool) -> str:
    if not is_used:
        share = column.missing / column.rows
        return f"    # {toml_text(column.name)},  # would cost {share:.0%} of the rows here; a model can still use it"
    line = f"    {toml_text(column.name)},"
    return f"{line}  # missing in {column.missing:,} of {column.rows:,} rows" if column.missing else line


def _formula(names: Sequence[str]) -> str:
    return f"{in_formula(names[-1])} ~ {' + '.join(map(in_formula, names[:-1][:3])) or '1'}"
