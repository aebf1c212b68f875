"""`decide`: the one place that says what may leave a site.

    Always          The plan keeps to `columns` and `analyses`, the total is over `min_sites` sites, and with
                    `allow_site_means = false` nothing shows a site's own sums.
    One matrix      The default. Only n, Xᵀ1 and XᵀX of one set of rows may leave, under six rules (`one_matrix`):
                    1 to 5 in `matrix_rules`, and 6 in `differencing`. The pool may `cover` rules 4 and 5.
    Trusted members Any totals may leave, exactly, above the pooled `floor`.
    Noise           A plan with `[privacy]` gets totals with `noise`, while the `budget` lasts. `decide_with_noise` is
                    given no rows, so no refusal can depend on one.

Trust is a permission. A site that has given it relies on it only where one matrix will not do.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from functools import cached_property, partial

import numpy as np

from gramfed_core.array_types import Booleans, Integers
from gramfed_core.disclosure import cover
from gramfed_core.disclosure.floor import Floor, SiteSums
from gramfed_core.disclosure.numbers import SiteRows
from gramfed_core.disclosure.objections import TRUST_REMEDY, Objection
from gramfed_core.disclosure.one_matrix import MatrixVerdict, OneMatrix
from gramfed_core.disclosure.other_sites import Sites, too_few_sites
from gramfed_core.disclosure.policy import Policy, Strictest, line
from gramfed_core.disclosure.protection import one_matrix, site_sums_warning, why_trust
from gramfed_core.disclosure.sent_matrix import Earlier, SentMatrix
from gramfed_core.engine.analysis import Analysis, labels
from gramfed_core.engine.driver import Checks, PooledCheck
from gramfed_core.engine.outline import Outline
from gramfed_core.engine.privacy import Privacy
from gramfed_core.engine.query import Query
from gramfed_core.engine.question import Question
from gramfed_core.errors import Remedy
from gramfed_core.frozen import frozen
from gramfed_core.names import fold, listed, quoted

FLOOR, SITE_SUMS = "floor", "site sums"


def floor_of(outline: Outline, strictest: Strictest) -> Floor:
    if not outline.question.selections:
        return Floor(outline, strictest)
    from gramfed_core.disclosure.wide_floor import WideFloor

    return WideFloor(outline, strictest)


def pooled_checks(strictest: Strictest) -> Checks:
    """Return the checks that a site can ask the pool for, in the order of their counts."""
    return {
        FLOOR: partial(floor_of, strictest=strictest),
        cover.CROSSINGS: partial(cover.Crossings, strictest=strictest),
        cover.STRAYS: partial(cover.Strays, strictest=strictest),
        SITE_SUMS: partial(SiteSums, strictest=strictest),
    }


@frozen
class History:
    """What the ledger says of other studies that got sums of any of this plan's columns."""

    matrices: Sequence[Earlier] = ()
    trusted: Sequence[str] = ()  # the titles of those that got totals under trust
    noisy: Sequence[str] = ()  # and of those that got noisy ones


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
    # Under differential privacy: what the study costs, and what the site has before it.
    rho: float = 0.0
    rho_left: float = 0.0
    # The site's counts for a pooled check, given the analyses whose sums it will decline.
    counts: Callable[[PooledCheck, Collection[Analysis]], Integers] = lambda check, _: np.zeros(
        check.length, dtype=np.int64
    )

    def permits(self, query: Query) -> bool:
        """Say whether a query's total may leave. Where the pool leaves an analysis out, a part of the matrix may."""
        if self.relies_on_trust or self.query is None:
            return self.relies_on_trust
        is_part = set(query.transform.columns.features) <= set(self.query.transform.columns.features)
        return is_part and query.is_plain and (query.rows, query.completion) == (self.query.rows, None)


class Evidence:
    """A site's rows and policy, for one plan. What the rules find in them is kept for later decisions."""

    def __init__(self, outline: Outline, rows: SiteRows, policy: Policy) -> None:
        self.outline, self.rows, self.policy = outline, rows, policy
        query = one_matrix(outline)
        self.matrix = None if query is None else OneMatrix(outline.schema, query, rows, policy)

    def gather(self) -> None:
        """Make the pass that a decision will need first, so that it can be the one that reads the data."""
        if self.matrix is not None:
            self.matrix.findings()
        elif self.policy.trusts_members:
            _ = self.clears_floor

    @cached_property
    def clears_floor(self) -> bool:
        """Whether the site's own rows pass the pooled floor, so that it needs no count round."""
        floor = floor_of(self.outline, Strictest([self.policy]))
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
    if evidence.matrix is None and not policy.trusts_members:
        return Decision([needs_trust(outline)])

    notices = [*(f"Notice: {each}" for each in site_sums_warning(outline)), *_void_notice(history.trusted)]
    notices += _exact_notice("were sent with noise", history.noisy)
    always = frozenset(() if policy.allow_site_means else [SITE_SUMS])
    verdict = None
    if evidence.matrix is not None and not (policy.trusts_members and history.trusted):
        verdict = evidence.matrix.verdict(history.matrices, sites, to_round)
        if not (policy.trusts_members and (verdict.objections or verdict.needs)):
            return Decision(
                verdict.objections,
                [*verdict.notices, *notices],
                always | verdict.needs,
                query=evidence.matrix.query,
                matrix=verdict.record,
                counts=partial(_counts, evidence, verdict),
            )
    return Decision(
        notices=[_TRUST_NOTICE, *notices],
        checks=always | (set() if evidence.clears_floor else {FLOOR}),
        relies_on_trust=True,
        counts=partial(_counts, evidence, verdict, needs_cover=False),
    )


def decide_with_noise(
    outline: Outline, privacy: Privacy, policy: Policy, id_column: str, spent: float, exact: Sequence[str], fewest: int
) -> Decision:
    """Decide on a plan with `[privacy]`. `spent` is the ledger's ρ, and `exact` its other studies of these columns."""
    from gramfed_core.disclosure import budget

    unit = [privacy.unit] if privacy.unit and not id_column else []
    objections = [*too_few_sites(policy, fewest), *forbidden(policy, outline, id_column, unit)]
    objections += _unconfirmed_unit(privacy, id_column)
    if objections := [*objections, *budget.overspending(policy, spent, privacy)]:
        return Decision(objections)
    notices = [budget.spending_notice(policy, spent, privacy), *_exact_notice("were sent exactly", exact)]
    return Decision(notices=notices, rho=budget.cost_of(privacy), rho_left=budget.rho_left(policy, spent))


def _unconfirmed_unit(privacy: Privacy, id_column: str) -> Iterator[Objection]:
    """Object to a `unit` of one row that the site has not named itself.

    If people share a label, one person's row takes the place of another's. That moves the sums by two rows, which
    the noise covers only from `max_rows` = 2 on.
    """
    if privacy.unit and privacy.max_rows == 1 and not id_column:
        yield Objection(
            "columns",
            f"the plan counts one row for each {quoted(privacy.unit)}, which needs more noise if people share one.",
            "Ask for a plan without `unit`, or with max_rows = 2.",
            yields_to_trust=False,
            settings=(Remedy("If that column does tell people apart", "id", privacy.unit),),
        )


def _exact_notice(how: str, studies: Sequence[str]) -> list[str]:
    notice = "Differential privacy covers only the totals that carry noise, and not the exact ones."
    return [f"Notice: some of these columns {how} in {listed(studies, 3)}. {notice}"] if studies else []


def exact_forbidden(policy: Policy, question: Question) -> Iterator[Objection]:
    if policy.require_noise and not question.privacy:
        remedy, risk = "Ask for a plan with [privacy].", "differential privacy does not cover exact totals"
        relaxed = (line("require_noise", False),)
        yield Objection(line("require_noise", True), "the plan asks for exact totals.", remedy, relaxed, risk, False)


def _counts(
    evidence: Evidence,
    verdict: MatrixVerdict | None,
    check: PooledCheck,
    declined: Collection[Analysis],
    *,
    needs_cover: bool = True,
) -> Integers:
    """Return a site's counts for a check that it, or another site, has asked for."""
    if isinstance(check, Floor):
        return check.site_counts(evidence.rows, declined)
    if isinstance(check, SiteSums):
        return check.site_counts(evidence.rows, declined, hides_own=not evidence.policy.allow_site_means)
    if verdict is None or not isinstance(check, cover.Crossings | cover.Strays):
        return np.zeros(check.length, dtype=np.int64)
    counts = verdict.counts(check, evidence.policy)
    return counts if needs_cover else cover.people_alone(counts)


def forbidden(policy: Policy, outline: Outline, id_column: str = "", also: Sequence[str] = ()) -> Iterator[Objection]:
    """Yield the objections that need no rows, and that no trust lifts. `also` are further columns that are read."""
    yield from exact_forbidden(policy, outline.question)
    kinds = dict.fromkeys(kind for analysis in outline.analyses for kind in analysis.kinds)
    listed_in_full = (name for each in outline.question.selections for name in each.named.values())
    unlisted = {
        "columns": [name for name in (*outline.schema.columns, *listed_in_full, *also) if not policy.allows(name)],
        "analyses": [kind for kind in kinds if policy.analyses is not None and kind not in policy.analyses],
    }
    for rule, names in unlisted.items():
        if names:
            problem = f"the plan uses {listed(names)}, which the policy does not list."
            listing = line(rule, [*getattr(policy, rule), *names])
            remedy, risk = "Ask the coordinator for a plan without it.", "its sums can leave the site"
            yield Objection(rule, problem, remedy, (listing,), risk, yields_to_trust=False)
    if id_column and fold(id_column) in map(fold, (*outline.schema.numbers, *outline.schema.levels)):
        problem = f"the plan computes with {quoted(id_column)}, which tells this site's people apart."
        yield Objection("columns", problem, "Ask the coordinator for a plan without it.", yields_to_trust=False)
    if outline.question.selections and not policy.allow_site_means:
        yield Objection(
            "allow_site_means = false",
            "the plan sums many columns, and the total of one that the other sites lack would be this site's own.",
            "Ask the coordinator for a plan without screens and `components`.",
            (line("allow_site_means", True),),
            "the sums of a column that only this site has can be read",
            yields_to_trust=False,
        )
    if outline.by_site and not policy.allow_site_means:
        yield Objection(
            "allow_site_means = false",
            f"the totals of {labels(outline.by_site)} go by site.",
            'Ask the coordinator for a plan without "@site", `each_site` and `heterogeneity`.',
            (line("allow_site_means", True),),
            "this site's n and sums can be worked out from the totals",
            yields_to_trust=False,
        )


def needs_trust(outline: Outline) -> Objection:
    return Objection(
        'trust = "none"',
        f"{why_trust(outline)}, and from such totals a member who set out to could work out a person's values.",
        "",
        settings=(TRUST_REMEDY,),
    )


_TRUST_NOTICE = (
    "This site relies on its trust in the members. No row is sent, but a member who set out to could work out a "
    "person's values from the totals, so they are confidential. For these rows, a later study cannot restore that."
)


def _void_notice(trusted: Sequence[str]) -> list[str]:
    notice = "Whoever has those totals can combine them with this study's, which the rules for one matrix do not cover."
    return [f"Notice: some of these columns were sent under trust in {listed(trusted, 3)}. {notice}"] if trusted else []
