"""A study on one machine in which each site applies a policy, as it would in a real one."""

import functools
from collections.abc import Callable, Mapping

from gramfed_client.prepared_data import Note, PreparedData
from gramfed_client.row_source import RowSource
from gramfed_client.site_data import SiteData
from gramfed_core.disclosure.objections import refusal
from gramfed_core.disclosure.policy import Policy
from gramfed_core.engine.driver import Driver, Totals
from gramfed_core.engine.outline import Outline
from gramfed_core.errors import PolicyError
from gramfed_core.plan import Plan
from gramfed_core.protocol.masks import Sum
from gramfed_core.study import new_driver, stated_rules


def rehearsed(
    sources: Mapping[str, RowSource], plan: Plan, selected: Mapping[str, tuple[str, ...]], policy: Policy, note: Note
) -> tuple[Driver, dict[str, SiteData], Callable[[], Totals]]:
    """Prepare a run that applies the policy and adds the vectors that a real study would send, with no masks."""
    sites = {
        name: PreparedData(source, plan, policy, site=name, selected=selected[name]) for name, source in sources.items()
    }
    decisions = {name: site.before_joining() for name, site in sites.items()}
    if refusals := [f"{name}: {refusal(each.objections)}" for name, each in decisions.items() if each.objections]:
        raise PolicyError("\n\n".join(refusals))
    for name, decision in decisions.items():
        for text in decision.notices:
            _told(note, name, text)
    outline = Outline(plan.question)
    driver = new_driver(outline, [stated_rules(policy, sites[name].columns, d.checks) for name, d in decisions.items()])

    def each_round() -> Totals:
        total = Sum(bytes(driver.size))
        for name, site in sites.items():
            decision = site.decision((), dict.fromkeys(sites, ""), len(sites), driver)
            total.add(site.vector(driver, decision, len(sites), functools.partial(_told, note, name)))
        return driver.decode(total.to_bytes())

    return driver, {name: site.data for name, site in sites.items()}, each_round


def _told(note: Note, site: str, text: str) -> None:
    note(f"{site}: {text}")
