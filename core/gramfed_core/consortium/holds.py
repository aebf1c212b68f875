"""Why a site holds a question back without declining it. The question goes on once the reason is gone."""

from collections.abc import Mapping

from gramfed_core.errors import TRUST, Advice, Remedy
from gramfed_core.names import listed

NO_TRUST, NOT_IN_CODEBOOK = "trust", "codebook"  # these follow from the question and the policy
NO_DATA, NO_POLICY, NEW_MEMBERS = "data", "policy", "members"  # these are faults at the site
ACCEPT_MEMBERS = Remedy("To accept it", "fingerprint", "TEXT", is_complete=False, command="gramfed approve")
REASONS: dict[str, Advice] = {
    NO_TRUST: (
        "The question needs trusted members. It goes on by itself once the site trusts them.",
        Remedy("At that site", TRUST),
    ),
    NOT_IN_CODEBOOK: (
        "The question has an expression, subset or range of its own, so without trust it waits for the site's officer.",
    ),
    NO_DATA: ("The site cannot read its data just now. It keeps trying, and its own output gives the cause.",),
    NO_POLICY: ("The site cannot read its policy file. The question goes on once that is corrected.",),
    NEW_MEMBERS: ("The site's officer must compare the members' fingerprint.", ACCEPT_MEMBERS),
}
_LABELS = {
    NO_TRUST: "no trust",
    NOT_IN_CODEBOOK: "beyond the codebook",
    NO_DATA: "data unreadable",
    NO_POLICY: "policy unreadable",
    NEW_MEMBERS: "fingerprint not accepted",
}


def explain_holds(holds: Mapping[str, str]) -> Advice:
    """Say which sites hold a question and why, given the reason of each site."""
    return tuple(
        part
        for reason, advice in REASONS.items()
        if (sites := sorted(site for site in holds if holds[site] == reason))
        for part in (f"Held at {listed(sites, 50)} ({_LABELS[reason]}).", *advice)
    )
