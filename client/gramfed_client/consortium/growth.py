"""Differencing across questions: if only one site has added rows, the difference of two totals is that site's own sums.

A site cannot see that in its own rows. So each join names the site's batches, and has a keyed hash of its number of
rows. Every site applies the rule, whether or not it has grown, so that none is left with sums that have no total.
"""

from collections import Counter
from collections.abc import Iterator

from gramfed_client.consortium.record import MemberRecord
from gramfed_core.consortium.asked import SHORT_ID
from gramfed_core.disclosure.differencing import RULE
from gramfed_core.disclosure.objections import Objection
from gramfed_core.disclosure.policy import Policy
from gramfed_core.names import listed, quoted
from gramfed_core.protocol.state import State

_RISK = "anyone with both results subtracts them and sees those sites' own sums"


def _holders(state: State) -> Counter[str]:
    return Counter(name for site in state.cohort for name in set(state.joins[site].holding.batches))


def _sizes(state: State) -> dict[str, str]:
    return {site: state.joins[site].holding.size.hex() for site in state.cohort}


def objections(policy: Policy, state: State, record: MemberRecord) -> Iterator[Objection]:
    if policy.allow_repeat:
        return
    holders, now, relaxed = _holders(state), _sizes(state), ("allow_repeat = true",)
    least = min(policy.min_sites, len(now))
    if rare := [quoted(name) if name else "the rows in no batch" for name in holders if holders[name] < least]:
        remedy = "Ask again when the other sites have added theirs under the same name, or ask for one batch."
        yield Objection(RULE, f"fewer than {least} sites have {listed(rare)}.", remedy, relaxed, _RISK)
    for question, then in record.sizes(sorted(holders)):
        grown = [site for site in now if then.get(site, now[site]) != now[site]]
        if grown and len(grown) + len(now.keys() ^ then.keys()) < least:
            problem = f"since question {question[:SHORT_ID]}, the number of rows has changed only at {listed(grown)}."
            remedy = "Put back the earlier rows there, and add new ones as a batch that the other sites add too."
            yield Objection(RULE, problem, remedy, relaxed, _RISK)
            return


def remember(state: State, record: MemberRecord) -> None:
    record.add_sizes(sorted(_holders(state)), _sizes(state), state.charter.study_id)
