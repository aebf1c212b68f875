"""A site's privacy budget. It is kept as ρ, in which the costs of studies add up, and shown as ε."""

from collections.abc import Iterator

from gramfed_core.disclosure.noise import epsilon_of, rho_of
from gramfed_core.disclosure.objections import Objection
from gramfed_core.disclosure.policy import Policy, line
from gramfed_core.engine.privacy import Privacy

_ROUNDING = 1e-12  # of a sum of costs; `rho_of` cuts off more than this


def cost_of(privacy: Privacy) -> float:
    return rho_of(privacy.epsilon, privacy.delta)


def rho_left(policy: Policy, spent: float) -> float:
    return max(rho_of(policy.epsilon, policy.delta) - spent, 0.0)


def largest_epsilon(rho: float, delta: float) -> float:
    """Return the largest ε, to two decimals, that a plan can ask for with ρ left."""
    return int(100 * epsilon_of(rho, delta)) / 100


def overspending(policy: Policy, spent: float, privacy: Privacy) -> Iterator[Objection]:
    """Object to a plan that costs more than is left. That depends on earlier plans alone, and on no row."""
    cost, left = cost_of(privacy), rho_left(policy, spent)
    if cost <= left + _ROUNDING:
        return
    most = largest_epsilon(left, privacy.delta)
    needed = int(10 * epsilon_of(spent + cost, policy.delta) + 1) / 10
    has = f"has enough left for ε = {most:g}" if policy.epsilon else "has no privacy budget"
    yield Objection(
        line("epsilon", policy.epsilon),
        f"the plan asks for differential privacy with ε = {privacy.epsilon:g}, and this site {has}.",
        f"Ask for a plan with epsilon = {most:g} or less." if most else "",
        (line("epsilon", needed),),
        "all the noisy totals that this site ever sends say more about a person, the larger it is",
        yields_to_trust=False,
    )


def spending_notice(policy: Policy, spent: float, privacy: Privacy) -> str:
    after = epsilon_of(spent + cost_of(privacy), policy.delta)
    return (
        f"This study costs ρ = {cost_of(privacy):g}. With it, this site will have spent ε = {after:.2f} of its "
        f"{policy.epsilon:g}, at δ = {policy.delta:g}."
    )
