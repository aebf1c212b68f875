"""The rules on who is in a total. Too few sites, or two totals that differ by a site, show a site's own sums."""

from collections.abc import Iterator, Mapping, Sequence

from gramfed_core.disclosure.differencing import RISK, RULE, relaxed_for, shared_columns
from gramfed_core.disclosure.objections import Objection
from gramfed_core.disclosure.policy import Policy, line
from gramfed_core.disclosure.sent_matrix import Earlier, SentMatrix
from gramfed_core.names import fold, listed

KEY_DIGITS = 16  # of an identity, as a policy's `new_keys` names it
Sites = Mapping[str, str]  # each site's identity, which is empty until joining has closed


def too_few_sites(policy: Policy, fewest: int) -> Iterator[Objection]:
    if fewest < policy.min_sites:
        yield Objection(
            line("min_sites", policy.min_sites),
            f"the total may be over only {fewest} sites.",
            "Ask the coordinator for a study with more sites.",
            (line("min_sites", fewest),),
            "the other site learns this one's sums, by subtracting its own"
            if fewest == 2
            else "fewer sites need to collude to learn this one's sums",
            yields_to_trust=False,
        )


def absent_from(sites: Sites, others: Sites) -> list[str]:
    """Return the sites that have neither the name nor the identity of any of the others."""
    names, identities = set(map(fold, others)), set(others.values()) - {""}
    return [name for name, identity in sites.items() if fold(name) not in names and identity not in identities]


def _rekeyed(policy: Policy, now: Sites, then: Sites) -> dict[str, str]:
    """Return the sites that kept an earlier site's name, but not its identity. Anyone can take a name."""
    earlier = {fold(name) for name, identity in then.items() if identity not in ("", *now.values())}
    new = {name: identity for name, identity in now.items() if identity and fold(name) in earlier}
    return {name: identity for name, identity in new.items() if not identity.startswith(policy.new_keys)}


def changed_sites(policy: Policy, sites: Sites, holding_all: Sequence[Earlier]) -> Iterator[Objection]:
    """Object to a total that has no new row here, and a site or two more or less than an earlier one.

    If that one took cover from the pool, no site may leave it, since the difference could hold the small cell.
    """
    for then in holding_all:
        added, gone = absent_from(sites, then.sites), absent_from(then.sites, sites)
        rekeyed, start = _rekeyed(policy, sites, then.sites), f"this study has rows of {then.title}, and"
        # Until the identities are known, one name more and one less may be a site that was renamed.
        is_known = bool(sites) and (all(sites.values()) or not (added and gone))
        if is_known and (0 < len(added + gone) <= 2 or (gone and then.matrix.took_cover)):
            remedy = "Use the same sites as before, or wholly new rows. `gramfed ledger` shows what was sent."
            problem = f"{start} differs from it only by {listed(added + gone)}."
            yield Objection(RULE, problem, remedy, ("allow_repeat = true",), RISK)
            return
        if rekeyed and len(rekeyed) + len(gone) <= 2:
            yield Objection(
                RULE,
                f"{start} {listed(rekeyed)} now has another key, so it may be someone else under that name.",
                "Ask that site to use its earlier home. If it has lost that, compare the fingerprint with it first.",
                (line("new_keys", [*policy.new_keys, *(each[:KEY_DIGITS] for each in rekeyed.values())]),),
                "an impostor with known rows subtracts the two results and sees the real site's sums",
            )
            return


def lone_cover(policy: Policy, now: SentMatrix, earlier: Sequence[Earlier]) -> Iterator[Objection]:
    """Object to two totals of which one has no row of this site, and the other has cells that the pool covers.

    The other sites' rows may be the same in both. The difference is then this site's own matrix, with no cover.
    """
    for then in earlier:
        is_exposed = (now.is_empty and then.matrix.needs_cover) or (now.needs_cover and then.matrix.is_empty)
        if is_exposed and (shared := shared_columns(policy, now.sources, then.matrix.sources)):
            problem = (
                f"this site has no row in one of this study and {then.title}, and small cells in the other, so their "
                "difference could show those cells."
            )
            remedy = "Ask for a plan in which this site has rows, or that lacks the term with the small cells."
            yield Objection(RULE, problem, remedy, relaxed_for(shared), RISK)
            return
