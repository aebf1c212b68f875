"""A dry run, for a data officer. What it says of the totals comes from the queries themselves."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from gramfed.render.noise import noisy_sums
from gramfed_client.prepared_data import PreparedData
from gramfed_core.array_types import Integers
from gramfed_core.data.row_set import RowSet
from gramfed_core.data.schema import Kind
from gramfed_core.data.syntax import parse_expression
from gramfed_core.data.variable import Variable
from gramfed_core.data.words import in_words
from gramfed_core.disclosure.cover import STRAYS
from gramfed_core.disclosure.decision import Decision
from gramfed_core.disclosure.objections import refusal
from gramfed_core.disclosure.policy import Policy
from gramfed_core.disclosure.protection import MATRIX, PRIVATE, TRUSTED
from gramfed_core.engine import flow
from gramfed_core.engine.analysis import labels
from gramfed_core.engine.display import Part, number
from gramfed_core.engine.outline import Outline
from gramfed_core.engine.query import Shape
from gramfed_core.errors import PolicyError
from gramfed_core.frozen import frozen
from gramfed_core.names import listed, printable, quoted
from gramfed_core.need import PROMISES, TITLES, need_of


@frozen
class DryRun:
    """What a site would send, and what its policy says to that."""

    prepared: PreparedData
    site: str | None
    policy: Policy
    policy_file: Path | None
    ranges: Mapping[str, tuple[float, float]]
    rows_used: Mapping[RowSet, int]
    level_counts: Mapping[Variable, Integers]
    decision: Decision
    was_sent_under_trust: bool  # whether any of its columns was, in an earlier study

    @property
    def notices(self) -> Sequence[str]:
        return self.decision.notices

    @property
    def protection(self) -> str:
        """Return the way in which the sums would leave, or would have to if the site refuses."""
        if self.prepared.plan.question.privacy:
            return PRIVATE
        return TRUSTED if self.decision.relies_on_trust or self.prepared.evidence.matrix is None else MATRIX

    @property
    def condition(self) -> str:
        """Return what must still hold among all sites before these sums leave, if anything."""
        if self.decision.objections or not self.decision.checks - {STRAYS}:
            return ""
        return (
            "This site's rows alone do not meet every rule, so the sites first add up counts of people. An analysis "
            "that still rests on too few is left out, and the result may be partial or empty."
        )

    def verdict(self, subject: str) -> str:
        """Say that the policy allows a study or a question, and on what condition."""
        allows = f"The policy allows this {subject}" + (f" on a condition. {self.condition}" if self.condition else ".")
        return f"{allows} Nothing has been sent."

    @property
    def refusal(self) -> PolicyError | None:
        return refusal(self.decision.objections) if self.decision.objections else None


def _rows_differ(outline: Outline) -> bool:
    """Say whether an analysis may use fewer rows than the reader keeps."""
    return any(rows.within(outline.schema) != RowSet() for rows in outline.rows.values())


def _columns(run: DryRun) -> Part:
    outline, stats, ranges = run.prepared.outline, run.prepared.data.stats, run.ranges
    table = [["column", "read as", "missing", "least used", "greatest used"]]
    for name in outline.schema.columns:
        kind = stats.kinds.get(name)
        if kind is not None:
            low, high = ranges[name]
            unit = "numbers" if kind is Kind.NUMBER else f"{kind.value} since 1970"
            table.append([name, unit, f"{stats.missing[name]:,}", number(low, 10), number(high, 10)])
        else:
            role = "a category" if name in outline.schema.levels else "labels of groups"
            table.append([name, role, f"{stats.missing[name]:,}", "", ""])
    if selected := run.prepared.selected:
        table.append([f"{len(selected):,} that the plan selects: {listed(selected, 3)}", "numbers", "", "", ""])
    return table


def _computations(outline: Outline) -> Iterator[tuple[str, Variable]]:
    """Yield in words the derived variables that the plan uses, the terms that it computes, and its subsets."""
    question, vocabulary = outline.question, outline.catalogue.vocabulary
    for name, variable in vocabulary.derived.items():
        words = in_words(parse_expression(question.derive[name]))
        is_flag = variable.expression.is_truth and not variable.levels
        yield f"{name}: {f'1 if {words}, else 0' if is_flag else words}", variable
    summed = (query for query in outline.queries if query.shape is not Shape.COUNTS)  # the others describe their cells
    for variable in dict.fromkeys(variable for query in summed for variable in query.variables):
        if not (variable.plain or variable.name in question.derive):
            yield f"the term {variable}", variable
    subsets = {"every analysis": question.subset} | {each.label: each.condition for each in question.analyses}
    for label, text in subsets.items():
        if text:
            yield f"{label} uses only the rows where {in_words(parse_expression(text))}", vocabulary.condition(text)


def _computed(outline: Outline) -> Iterator[str]:
    lines = [
        f"- {words}. It reads {listed(variable.columns, len(variable.columns)) or 'no column'}."
        for words, variable in _computations(outline)
    ]
    if lines:
        yield "\n".join(["What this site would work out from its columns", *lines])


def _leaving(run: DryRun) -> Iterator[str]:
    prepared, outline = run.prepared, run.prepared.outline
    site = f"the site's name ({run.site})" if run.site else "the site's name"
    yield "What would leave this site"
    yield f"- Readable by the coordinator and all sites: {site}, its public keys, and these columns' names and kinds:"
    yield "    " + listed((f"{name} ({kind.value})" for name, kind in prepared.offer.items()), len(prepared.offer))
    for name, coding in prepared.codings.items():
        if coding.sign:
            yield f"    that {name} is written with the sign {coding.sign}"
        if coding.labels:
            codes = listed(coding.labels, len(coding.labels))
            yield f"    two bytes of a hash of the value label of each of these codes of {name}: {codes}"
    asked = "" if run.decision.objections else f": {listed(sorted(run.decision.checks)) or 'none'}"
    yield f"    its policy's min_rows, min_count, min_cell and colluders, and the checks it asks of the pool{asked}"
    if run.protection == PRIVATE:
        yield "    what is left of its privacy budget"
        yield "- Masked, and with this site's share of the noise:"
        yield from (f"    {each}" for each in noisy_sums(outline))
        yield "No exact count or sum, row, cell, file name or error message leaves."
        return
    yield "- Masked, so that only the total over the sites can be read:"
    yield f"    {flow.DESCRIPTION}"
    yield "    whether this site declines a query, and whether it relies on trust"
    yield "    if any site asks for a check: the counts of people that the check needs, before any value is summed"
    queries = outline.queries
    for rows in dict.fromkeys(query.rows for query in queries):
        yield f"  Over {rows.describe()}:" if rows.gaps or _rows_differ(outline) else "  Over the complete rows:"
        for query in (query for query in queries if query.rows == rows):
            yield f"    for {labels(queries[query])}: {query.describe()}"
    if prepared.plan.question.is_open:
        yield "    (those of the columns that all sites have, over the rows that are complete in those)"
    if prepared.plan.roster.dropouts:
        yield "- Encrypted shares of this site's masking keys, and its signature on the list of sites that remain."
    later = f", in the first of up to {outline.most_rounds} rounds" if outline.most_rounds > 1 else ", in one round"
    yield f"The masked sums take {sum(query.size for query in outline.first_round):,} bytes{later}."
    yield "No row, cell, range, label of a unit or cluster, file name or error message leaves."
    for name in outline.schema.hashed:
        yield f"But the counts of hashes let a member test whether a guessed label of {quoted(name)} is in the sample."


def _shown(run: DryRun) -> Iterator[str]:
    outline, policy = run.prepared.outline, run.policy
    yield f"What the totals show, to the coordinator and to every site ({TITLES[run.protection]})"
    if run.protection == PRIVATE:
        yield from (f"- {sentence}" for sentence in PROMISES[PRIVATE])
        return
    if run.protection == TRUSTED:
        yield "- Every sum above, exactly, over all sites. A count may be of one person."
    else:
        least = "even if that is one" if policy.min_cell == 1 else f"if that is at least {policy.min_cell}"
        yield "- The number of rows, and the sum of each column and of each product of two, over all sites."
        yield f"- So also how many people have each level or flag, and each two of them, {least}."
    yield from (f"- {sentence}" for sentence in PROMISES[run.protection])
    if run.decision.checks:
        yield "- The checks on the pool rely on the counts that the other sites state."
    if outline.by_site:
        yield f"- This site's own number of rows, sums or scores, from {labels(outline.by_site)}."
    elif policy.allow_site_means:
        yield "- Even so, this site's own sums show if it alone has a level or the rows, or a column tells sites apart."


def _level_counts(run: DryRun) -> Iterator[str]:
    for category, counts in run.level_counts.items():
        named = (f"{label} ({count:,})" for label, count in zip(category.levels, counts, strict=True))
        yield f"Rows by level of {quoted(category.name)}: {listed(named, 50)}"


def _rows_used(run: DryRun) -> Iterator[Part]:
    outline = run.prepared.outline
    if run.rows_used and _rows_differ(outline):
        counted = (
            [each.label, "up to " * bool(outline.rows[each].fits) + f"{run.rows_used[outline.rows[each]]:,}"]
            for each in outline.analyses
        )
        yield [["analysis", "rows used here"], *counted]


def data_parts(run: DryRun) -> list[Part]:
    """Show how the site's data is read."""
    prepared, stats = run.prepared, run.prepared.data.stats
    return [
        "\n".join([*map(printable, stats.forms), *stats.notes, prepared.data.summary()]),
        _columns(run),
        *_computed(prepared.outline),
        *_rows_used(run),
        *_level_counts(run),
    ]


def sent_parts(run: DryRun) -> list[Part]:
    return ["\n".join(_leaving(run)), "\n".join(_shown(run))]


def dry_run_parts(run: DryRun) -> list[Part]:
    question, sites = run.prepared.plan.question, run.prepared.plan.roster.sites
    return [
        "\n".join([f"Study {quoted(question.name)}, with sites {listed(sites, 200)}.", *question.assumptions()]),
        need_of(question).sentence,
        *data_parts(run),
        *sent_parts(run),
        f"The policy ({run.policy_file or 'the defaults'}): {', '.join(run.policy.lines())}.",
        *run.notices,
    ]
