"""`decide`: the one place that says what may leave a site.

    Always          The plan keeps to `columns` and `analyses`, the total is over `min_sites` sites, and with
                    `allow_site_means = false` nothing shows a site's own sums.
    One matrix      The default. Only n, Xᵀ1 and XᵀX of one set of rows may leave, under rules 1 to 5 (`matrix_rules`)
                    and rule 6 (`differencing`). The pool may cover rules 4 and 5 (`cover`).
    Trusted members Any totals may leave, exactly, above the pooled `floor`.

Trust is a permission. A site that has given it relies on it only where one matrix will not do.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import field, replace
from functools import cached_property, partial

import numpy as np

from gramfed_core.array_types import Booleans, Integers
from gramfed_core.disclosure import cover, digits
from gramfed_core.disclosure.differencing import RISK as DIFFERENCE_RISK
from gramfed_core.disclosure.differencing import RULE as DIFFERENCE_RULE
from gramfed_core.disclosure.differencing import Comparison, Differencing, relaxed_for, shared_columns
from gramfed_core.disclosure.floor import Floor, SiteSums
from gramfed_core.disclosure.matrix_rules import Findings, examine
from gramfed_core.disclosure.numbers import SiteRows
from gramfed_core.disclosure.objections import Objection
from gramfed_core.disclosure.other_sites import Sites, absent_from, changed_sites, too_few_sites
from gramfed_core.disclosure.policy import Policy, Strictest, line
from gramfed_core.disclosure.protection import one_matrix, why_trust
from gramfed_core.disclosure.sent_matrix import Earlier, SentMatrix, matrix_numbers, sent_matrix
from gramfed_core.engine.analysis import labels
from gramfed_core.engine.driver import Checks, PooledCheck
from gramfed_core.engine.outline import Outline
from gramfed_core.engine.query import Query
from gramfed_core.errors import DataError
from gramfed_core.frozen import frozen
from gramfed_core.names import fold, listed, quoted

FLOOR, CROSSINGS, STRAYS, SITE_SUMS = "floor", "crossings", "strays", "site sums"


def pooled_checks(strictest: Strictest) -> Checks:
    """Return the checks that a site can ask the pool for, in the order of their counts."""
    return {
        FLOOR: partial(Floor, strictest=strictest),
        CROSSINGS: partial(cover.Crossings, strictest=strictest),
        STRAYS: partial(cover.Strays, strictest=strictest),
        SITE_SUMS: partial(SiteSums, strictest=strictest),
    }


@frozen
class History:
    """What the ledger says of other studies' sums."""

    matrices: Sequence[Earlier] = ()
    trusted: Mapping[str, Sequence[str]] = field(default_factory=dict)  # the columns of such studies, by their title


@frozen(eq=False)
class Decision:
    """Whether a site takes part, and on what terms."""

    objections: Sequence[Objection] = ()  # if there is one, nothing may leave
    notices: Sequence[str] = ()
    checks: frozenset[str] = frozenset()  # the pooled checks that must pass before any value is summed
    relies_on_trust: bool = False
    # Unless it does: the only query that may be summed, and its record for the ledger, with what must be rounded.
    query: Query | None = None
    matrix: SentMatrix | None = None
    # The site's counts for a pooled check.
    counts: Callable[[PooledCheck], Integers] = lambda check: np.zeros(check.length, dtype=np.int64)

    def permits(self, query: Query) -> bool:
        """Say whether a query's total may leave. Where the pool leaves an analysis out, a part of the matrix may."""
        if self.relies_on_trust or self.query is None:
            return self.relies_on_trust
        is_part = set(query.transform.columns.features) <= set(self.query.transform.columns.features)
        return is_part and query.is_plain and (query.rows, query.completion) == (self.query.rows, None)


class Evidence:
    """What a site's rows say about one plan. Each part is worked out once, when a decision first needs it."""

    def __init__(self, outline: Outline, rows: SiteRows, policy: Policy) -> None:
        self.outline, self.rows, self.policy = outline, rows, policy
        self.query = one_matrix(outline)
        self._comparisons: dict[int, Comparison] = {}

    def gather(self) -> None:
        """Make the pass that a decision will need first, so that it can be the one that reads the data."""
        _ = self.findings if self.query else self.policy.trusts_members and self.clears_floor

    def _examine(self, roundings: digits.Roundings) -> Findings | None:
        if self.query is None:
            return None
        numbers = matrix_numbers(self.rows, self.outline.schema, self.query, self.rows.batches, roundings)
        return examine(numbers, self.policy, self.rows.salt)

    @cached_property
    def findings(self) -> Findings | None:
        """None unless the plan is one matrix, and the site has rows for it."""
        return self._examine({})

    @cached_property
    def matrix(self) -> SentMatrix | None:
        query, found = self.query, self.findings
        return sent_matrix(self.rows, query, found.profile.summary) if query and found else None

    @cached_property
    def own_objections(self) -> list[Objection]:
        """Those of rules 1 to 5. Rules 1 to 3 must hold whether or not stray digits come to be rounded."""
        if (found := self.findings) is None:
            return []
        takes_cover = self.policy.judge != "site" and len(found.numbers.features) <= cover.MOST_COLUMNS
        objections = found.objections or ([] if takes_cover else list(found.small_cells()))
        if objections or not (roundings := found.roundings(found.strays)):
            return objections
        start = (
            f"a few values of {listed(map(quoted, roundings))} have more digits than the rest. Once they are rounded,"
        )
        remedy, rule = "Round or correct those values in the data.", line("min_count", self.policy.min_count)
        try:
            rounded = self._examine(roundings)
        except DataError as error:
            return [Objection(rule, f"{start} a term cannot be computed. {error}", remedy)]
        return [replace(each, problem=f"{start} {each.problem}") for each in (rounded.objections if rounded else ())]

    def must_round(self, overlapping: Sequence[Earlier]) -> Booleans:
        """Say which stray digits take no cover: all under `judge = "site"`, and those in rows sent before."""
        found = self.findings
        if found is None:
            return np.zeros((0, len(digits.GRIDS)), dtype=bool)
        unrounded = {name for then in overlapping for name in then.matrix.unrounded}
        is_free = np.array([each.pieces[0].variable.name not in unrounded for each in found.numbers.features])
        return np.asarray(found.strays & ((self.policy.judge == "site") | (is_free[:, None] & bool(overlapping))))

    def comparison(self, earlier: Sequence[Earlier]) -> Comparison:
        """Apply rule 6. The ledger only grows, so its length says whether an earlier answer still holds."""
        found, matrix, query = self.findings, self.matrix, self.query
        if not (found and matrix and query and earlier) or self.own_objections:
            return Comparison()
        if len(earlier) not in self._comparisons:
            rule = Differencing(self.rows, self.policy, matrix, self.outline.schema, query)
            self._comparisons[len(earlier)] = rule.compare(earlier, lambda some: found.roundings(self.must_round(some)))
        return self._comparisons[len(earlier)]

    @cached_property
    def clears_floor(self) -> bool:
        floor = Floor(self.outline, Strictest([self.policy]))
        return floor.is_cleared_by(floor.site_counts(self.rows))


def decide(
    evidence: Evidence, history: History, sites: Sites, fewest: int, to_round: Booleans | None = None
) -> Decision:
    """Decide what may leave, from the plan's queries, the site's rows and policy, and its ledger.

    `sites` are those in the total, as far as is known, and `fewest` is how many must remain. `to_round` is the pool's
    verdict on stray digits, once there is one.
    """
    outline, policy = evidence.outline, evidence.policy
    if objections := [*too_few_sites(policy, fewest), *forbidden(policy, outline, evidence.rows.id_column)]:
        return Decision(objections)
    if evidence.query is None and not policy.trusts_members:
        return Decision([needs_trust(outline)])

    trusted = [title for title, columns in history.trusted.items() if _reads_any(outline, columns)]
    notices = [*_site_sums_notice(outline), *_void_notice(trusted)]
    is_trusted = evidence.query is None or (policy.trusts_members and bool(trusted))
    decision = Decision(relies_on_trust=True) if is_trusted else _one_matrix(evidence, history, sites, to_round)
    if policy.trusts_members and (is_trusted or decision.objections or decision.checks):
        decision = Decision(notices=[_TRUST_NOTICE], relies_on_trust=True, counts=decision.counts)
        decision = replace(decision, checks=frozenset(() if evidence.clears_floor else [FLOOR]))

    def counts(check: PooledCheck) -> Integers:
        if isinstance(check, Floor):
            return check.site_counts(evidence.rows)
        if isinstance(check, SiteSums):
            return check.site_counts(evidence.rows, hides_own=not policy.allow_site_means)
        people = decision.counts(check)
        return cover.people_alone(people) if decision.relies_on_trust else people

    checks = decision.checks | (set() if policy.allow_site_means else {SITE_SUMS})
    return replace(decision, notices=[*decision.notices, *notices], checks=checks, counts=counts)


def _one_matrix(evidence: Evidence, history: History, sites: Sites, to_round: Booleans | None) -> Decision:
    found, matrix, policy = evidence.findings, evidence.matrix, evidence.policy
    if found is None or matrix is None:
        return Decision(query=evidence.query)
    compared = evidence.comparison(history.matrices)
    objections = [*evidence.own_objections, *compared.objections, *changed_sites(policy, sites, compared.same_rows)]
    must_round = evidence.must_round(compared.overlapping)
    roundings = found.roundings(must_round if to_round is None else must_round | (found.strays & to_round))
    for then in compared.overlapping:
        if exposed := [name for name in then.matrix.unrounded if name in roundings]:
            problem = f"a few values of {listed(map(quoted, exposed))} would be rounded, and in {then.title} were not."
            relaxed = relaxed_for(shared_columns(policy, matrix.sources, then.matrix.sources))
            objections.append(Objection(DIFFERENCE_RULE, problem, "Drop that column.", relaxed, DIFFERENCE_RISK))
            break
    # Rows that were summed without one of today's sites cover nothing, since that total takes them out again.
    gives_cover = not any(absent_from(sites, then.sites) for then in compared.overlapping)

    def counts(check: PooledCheck) -> Integers:
        if isinstance(check, cover.Strays):
            return check.site_counts(found, must_round, gives_cover=gives_cover)
        if isinstance(check, cover.Crossings):
            return check.site_counts(found, policy, gives_cover=gives_cover)
        raise TypeError(type(check).__name__)

    needs = {CROSSINGS: any(small.any() for small in found.small.values()), STRAYS: found.strays.any()}
    unrounded = tuple(name for name in found.roundings(found.strays) if name not in roundings)
    return Decision(
        objections,
        list(_matrix_notices(found, roundings, is_final=to_round is not None)),
        frozenset(name for name, is_needed in needs.items() if is_needed),
        query=evidence.query,
        matrix=replace(matrix, other_people=compared.other_people, roundings=roundings, unrounded=unrounded),
        counts=counts,
    )


def forbidden(policy: Policy, outline: Outline, id_column: str = "") -> Iterator[Objection]:
    """Yield the objections that need no rows, and that no trust lifts."""
    kinds = dict.fromkeys(kind for analysis in outline.analyses for kind in analysis.kinds)
    unlisted = {
        "columns": [column for column in outline.schema.columns if not policy.allows(column)],
        "analyses": [kind for kind in kinds if policy.analyses is not None and kind not in policy.analyses],
    }
    for rule, names in unlisted.items():
        if names:
            remedy = (
                f"Ask the coordinator for a plan without it, or add it to `{rule}` in the policy file, which lets "
                "its sums leave the site."
            )
            problem = f"the plan uses {listed(names)}, which the policy does not list."
            yield Objection(rule, problem, remedy, yields_to_trust=False)
    if id_column and fold(id_column) in map(fold, (*outline.schema.numbers, *outline.schema.levels)):
        problem = f"the plan computes with {quoted(id_column)}, which tells this site's people apart (--id)."
        yield Objection("columns", problem, "Ask the coordinator for a plan without it.", yields_to_trust=False)
    if outline.by_site and not policy.allow_site_means:
        yield Objection(
            "allow_site_means = false",
            f"the totals of {labels(outline.by_site)} go by site.",
            'Ask the coordinator for a plan without "@site" and `heterogeneity`.',
            (line("allow_site_means", True),),
            "this site's n and sums can be worked out from the totals",
            yields_to_trust=False,
        )


def needs_trust(outline: Outline) -> Objection:
    return Objection(
        'trust = "none"',
        f"{why_trust(outline)}, and from such totals a member who set out to could work out a person's values.",
        "If an agreement binds all members to keep the totals confidential, run again with --trust-members "
        '(or put trust = "members" in the policy).',
    )


_TRUST_NOTICE = (
    "This site relies on its trust in the members. No row is sent, but a member who set out to could work out a "
    "person's values from the totals, so they are confidential. For these rows, a later study cannot restore that."
)


def _reads_any(outline: Outline, columns: Collection[str]) -> bool:
    return not set(map(fold, columns)).isdisjoint(map(fold, outline.schema.columns))


def _void_notice(trusted: Sequence[str]) -> list[str]:
    notice = "Whoever has those totals can combine them with this study's, which the rules for one matrix do not cover."
    return [f"Notice: some of these columns were sent under trust in {listed(trusted, 3)}. {notice}"] if trusted else []


def _site_sums_notice(outline: Outline) -> list[str]:
    return [f"Notice: {each}" for each in site_sums_warning(outline)]


def site_sums_warning(outline: Outline) -> list[str]:
    notice = "can be solved for each site's own number of rows, sums or scores, by anyone who has the study's log"
    return [f"The totals of {labels(outline.by_site)} go by site. They {notice}."] if outline.by_site else []


def _matrix_notices(found: Findings, roundings: digits.Roundings, *, is_final: bool) -> Iterator[str]:
    if small := [each.problem.removesuffix(".") for each in found.small_cells()]:
        yield (
            f"Some cells are small at this site: {'; '.join(small[:3])}{'; and more' * (len(small) > 3)}. The matrix "
            "is sent only if the other sites have enough people in the same cells."
        )
    for name, grid in found.roundings(found.strays).items():
        start = f"A few values of {quoted(name)} have more digits than the rest"
        if name in roundings:
            yield f"{start}. They are rounded to a multiple of {digits.step_text(roundings[name])}."
        elif not is_final:
            yield f"{start}. Unless other sites have enough such, they are rounded to {digits.step_text(grid)}."
    is_constant = found.profile.low == found.profile.high
    sent = enumerate(found.numbers.features[: found.numbers.sent])
    if constant := [quoted(each.name) for place, each in sent if is_constant[place] and digits.is_variable(each)]:
        yield (
            f"Notice: {listed(constant)} has one value here. If it is constant within every site, the totals can show "
            "this site's own number of rows and sums."
        )
