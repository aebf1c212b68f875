"""`Need`: the protection that a plan needs, in the words that the coordinator, the invitation and the sites all use."""

import functools

from gramfed_core.disclosure.protection import (
    MATRIX,
    PRIVATE,
    TRUSTED,
    needed_protection,
    outline_before_joining,
    why_trust,
)
from gramfed_core.engine.question import Question
from gramfed_core.frozen import frozen
from gramfed_core.plan import plan_of
from gramfed_core.protocol.messages import Charter

TITLES = {MATRIX: "one matrix", TRUSTED: "trusted members", PRIVATE: "differential privacy"}
PROMISES = {
    MATRIX: (
        "No column, and no combination of columns that the checks find, rests on a few people, alone or beside this "
        "site's earlier matrices.",
        "Counts are exact. An extreme person shows roughly, and a reader who already holds most people's other columns "
        "may learn the rest.",
    ),
    TRUSTED: (
        "No row is sent, and no site's own sums unless a model goes by site. Accidents are stopped.",
        "A member who sets out to can work a person's values out of the totals. So they are confidential, and each "
        "question is approved, signed and kept.",
    ),
    PRIVATE: (
        "Every total carries noise, so that all of them together are nearly as likely with any one person as without.",
        "That holds against any reader and any number of questions, within the site's budget, unless more sites than "
        "its `colluders` work together.",
    ),
}


@frozen
class Need:
    """Which way a plan needs its sites to take part."""

    protection: str
    why_trust: str = ""  # as a clause; empty for one matrix
    cost: str = ""  # under differential privacy

    @property
    def is_trust(self) -> bool:
        return self.protection == TRUSTED

    @property
    def sentence(self) -> str:
        if self.protection == PRIVATE:
            return f"This plan needs differential privacy, and costs each site {self.cost} of its policy's `epsilon`."
        if self.is_trust:
            return f"This plan needs trusted members: {self.why_trust}."
        return "This plan needs one matrix of sums from each site, and no trust in the members."

    @property
    def command(self) -> str:
        """Return what a site runs in the folder of its invitation."""
        return "gramfed client --data local.csv" + " --trust-members" * self.is_trust

    def lines(self) -> list[str]:
        return [self.sentence, f"A site runs: {self.command}"]


def need_of(question: Question) -> Need:
    """Return a plan's need. It refuses a plan with `[privacy]` that cannot run, and names the ranges that it lacks."""
    if privacy := question.privacy:
        from gramfed_core.analyses.noisy.driver import NoisyDriver, checked_outline

        rho = NoisyDriver(checked_outline(question)).rho
        return Need(PRIVATE, cost=f"ε = {privacy.epsilon:g} at δ = {privacy.delta:g} (ρ = {rho:g})")
    outline = outline_before_joining(question)
    protection = needed_protection(outline)
    return Need(protection, why_trust(outline) if protection == TRUSTED else "")


@functools.lru_cache(maxsize=256)
def need_of_study(charter: Charter) -> Need:
    """Return the need of a study's plan. It is cached, since every status and every visit asks for it."""
    return need_of(plan_of(charter).question)
