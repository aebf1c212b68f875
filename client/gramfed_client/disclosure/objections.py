"""What a site has against a study. Each objection names its rule, a remedy, and what relaxing the rule would risk."""

from collections.abc import Iterable, Iterator, Sequence

from gramfed_client.disclosure.policy import Policy, line
from gramfed_core.analyses.registry import policy_kinds
from gramfed_core.data.features import SITE
from gramfed_core.engine.analysis import Analysis
from gramfed_core.engine.outline import Outline
from gramfed_core.engine.query import ByUnit
from gramfed_core.engine.remedies import labels
from gramfed_core.errors import PolicyError
from gramfed_core.frozen import frozen
from gramfed_core.names import listed

_SITES_AS_UNITS = 10
_SHOWN = 30


@frozen
class Objection:
    """Its text may count a few rows or name a line, so it never leaves the site."""

    rule: str  # as the policy states it
    problem: str
    remedy: str
    relaxed: tuple[str, ...]  # the lines of a policy that would allow it
    risk: str
    analyses: tuple[Analysis, ...] = ()  # those that it costs; all, if none is named
    is_basic: bool = True  # whether it stops a plan with common rows, whose one Gram matrix it concerns

    def text(self, verdict: str = "refuses the study") -> str:
        lines = " and ".join(f"`{relaxed}`" for relaxed in self.relaxed)
        relax = f" Or put {lines} in the site's policy file (--policy), at the risk that {self.risk}." if lines else ""
        return f"This site's policy {verdict} ({self.rule}): {self.problem}\n{self.remedy}{relax}"


def listed_objections(objections: Sequence[Objection], *, refused: bool) -> str:
    texts = [
        each.text() if refused else each.text(f"leaves out {labels(each.analyses)}") for each in objections[:_SHOWN]
    ]
    more = [f"… and {len(objections) - _SHOWN:,} more objections."] if len(objections) > _SHOWN else []
    return "\n\n".join(texts + more)


def refuse(objections: Iterable[Objection]) -> None:
    if found := list(objections):
        rules = dict.fromkeys(each.rule.partition(" ")[0] for each in found)
        raise PolicyError(listed_objections(found, refused=True), tuple(rules))


def rows(count: int, noun: str = "row") -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def to_plan(policy: Policy, outline: Outline) -> Iterator[Objection]:
    """Those that need no rows and no roster."""
    kinds = {kind for analysis in outline.analyses for kind in analysis.kinds}
    forbidden = {
        "columns": [column for column in outline.schema.columns if not policy.allows(column)],
        "analyses": [] if policy.analyses is None else [k for k in policy_kinds() if k in kinds - set(policy.analyses)],
    }
    for rule, names in forbidden.items():
        if names:
            problem = f"the plan uses {listed(names)}, which the policy does not list."
            remedy = (
                f"Ask the coordinator for a plan without it, or add it to `{rule}` in the policy file, which lets "
                "its sums leave the site."
            )
            yield Objection(rule, problem, remedy, (), "")
    if policy.allow_site_means is False and (analyses := outline.by_site):
        yield Objection(
            "allow_site_means = false",
            f"the totals of {labels(analyses)} go by site.",
            'Ask the coordinator for a plan without "@site".',
            (line("allow_site_means", True),),
            "this site's n and sums can be worked out from the totals",
            analyses,
        )


def to_roster(policy: Policy, outline: Outline, fewest: int) -> Iterator[Objection]:
    """Given the fewest sites that the total may be over."""
    if fewest < policy.min_sites:
        yield Objection(
            line("min_sites", policy.min_sites),
            f"the total may be over only {fewest} sites.",
            "Ask the coordinator for a study with more sites.",
            (line("min_sites", fewest),),
            "the other site learns this one's sums, by subtracting its own"
            if fewest == 2
            else "fewer sites need to collude to learn this one's sums",
        )
    random = [served[0] for query, served in outline.queries.items() if query.grouping == ByUnit(SITE, averaged=True)]
    if random and fewest < _SITES_AS_UNITS and policy.allow_site_means is None:
        yield Objection(
            "allow_site_means = false, for random effects",
            f"{labels(random)} has random effects by site, over fewer than {_SITES_AS_UNITS} sites.",
            'Ask the coordinator for effects = "fixed".',
            (line("allow_site_means", True),),
            "this site's n and means can be worked out from the totals",
        )
