"""Why a site holds a question back without declining it. Each reason follows from the policy, and from no data."""

from collections.abc import Mapping

from gramfed_core.names import listed

NO_TRUST, NOT_IN_CODEBOOK = "trust", "codebook"
REASONS = {
    NO_TRUST: (
        "The question needs trusted members. It goes on by itself once the site runs with --trust-members, or has "
        'trust = "members" in its policy.'
    ),
    NOT_IN_CODEBOOK: (
        "The question has an expression, subset or range of its own, so without trust it waits for the site's officer."
    ),
}
_LABELS = {NO_TRUST: "no trust", NOT_IN_CODEBOOK: "beyond the codebook"}


def explain_holds(holds: Mapping[str, str]) -> str:
    """Say which sites hold a question and why, given the reason of each site."""
    return " ".join(
        f"Held at {listed(sites, 50)} ({_LABELS[reason]}). {text}"
        for reason, text in REASONS.items()
        if (sites := sorted(site for site in holds if holds[site] == reason))
    )
