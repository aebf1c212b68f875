"""A plan with `[privacy]` on one machine: a rehearsal with the noise of a real study, which spends no budget."""

from collections.abc import Mapping
from dataclasses import replace

from gramfed_client.noisy_data import NoisyData
from gramfed_client.prepared_data import Note
from gramfed_client.row_source import RowSource
from gramfed_core.analyses.noisy.driver import NoisyDriver, checked_outline
from gramfed_core.disclosure.decision import Decision
from gramfed_core.disclosure.noise import honest_sites
from gramfed_core.disclosure.objections import refusal
from gramfed_core.disclosure.policy import Policy
from gramfed_core.errors import PolicyError
from gramfed_core.noisy_outcome import noisy_result
from gramfed_core.plan import Plan, plan_text
from gramfed_core.protocol.masks import Sum
from gramfed_core.protocol.roster import Roster, most_dropouts
from gramfed_core.result import Result

_REHEARSAL = "This is a rehearsal: no ledger was charged, each run draws new noise, and its warnings are exact."


def rehearse_with_noise(sources: Mapping[str, RowSource], plan: Plan, note: Note, policy: Policy | None) -> Result:
    """Add the vectors that the sites would send. Given a policy, each site must also allow the plan."""
    count, outline = len(sources), checked_outline(plan.question)
    threshold = count - min(plan.roster.dropouts, most_dropouts(count))
    driver = NoisyDriver(outline, honest_sites(count, threshold, (policy or Policy()).colluders))
    sites = {name: NoisyData(source, plan, policy or Policy()) for name, source in sources.items()}
    for name, site in sites.items():
        if policy and (objections := site.decision((), {}, threshold).objections):
            raise PolicyError(f"{name}: {refusal(objections)}")
        note(site.data.summary())
    while driver.size:
        total = Sum(bytes(driver.size))
        for site in sites.values():
            total.add(site.vector(driver, Decision(rho=driver.rho), count))
        driver.advance(driver.decode(total.to_bytes()))
    notes = [text for site in sites.values() for text in site.data.stats.notes]
    stated = replace(plan, roster=Roster(tuple(sources), count))
    return noisy_result(driver, "", [*notes, _REHEARSAL], sites=tuple(sources), plan=plan_text(stated))
