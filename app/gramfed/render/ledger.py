"""A site's ledger, for people."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from gramfed_client.ledger import Entry
from gramfed_core.engine.display import Caption, Part
from gramfed_core.names import listed, printable, quoted
from gramfed_core.need import TITLES


def _protection(study: Sequence[Entry]) -> dict[str, str]:
    """Return how a study's sums were protected, and whether the site gave its trust. Release 0.1.0 noted neither."""
    ways = [entry["protection"] for entry in study if entry.get("protection")]
    facts = {"Protection": TITLES[ways[0]]} if ways else {}
    for entry in (entry for entry in study if "rho" in entry):
        facts["Privacy budget spent"] = f"ε = {entry['epsilon']:g} at δ = {entry['delta']:g} (ρ = {entry['rho']:g})"
    trusting = [entry for entry in study if entry.get("trust") == "members"]
    return facts | ({"Trust in the members": f"given on joining, {trusting[0]['time']}"} if trusting else {})


def _people(study: Sequence[Entry]) -> dict[str, str]:
    """Return who asked and who approved, as the last join has it."""
    titles = {"asked_by": "Asked by", "approved_by": "Approved by"}
    return {title: printable(entry[key]) for entry in study for key, title in titles.items() if entry.get(key)}


def history(home: Path, entries: Sequence[Entry]) -> Iterator[Part]:
    """Describe each study in a ledger, with a table of its events."""
    if not entries:
        yield f"{home}: nothing has been sent."
        return
    yield f"{home}: {len(entries):,} entries, and their chain holds.\nLast hash: {entries[-1]['hash']}"
    if spent := sum(entry.get("rho", 0) for entry in entries):
        yield f"Privacy budget spent in all: ρ = {spent:.4g}. A dry run gives it as ε."
    for study_id in dict.fromkeys(entry["study_id"] for entry in entries):
        study = [entry for entry in entries if entry["study_id"] == study_id]
        last = study[-1]
        summed = dict.fromkeys(name for entry in study if entry["event"] == "submit" for name in entry["columns"])
        named = dict.fromkeys(name for entry in study for name in entry["columns"] or () if name not in summed)
        facts = {
            "Sites": listed(last["sites"], 200),
            "Columns summed": listed(summed, 50) or "none",
            "Columns only named": listed(named, 50) or "none",
            **_people(study),
            **_protection(study),
            "Plan (SHA-256)": last["plan_sha256"],
            "Fingerprint": last["fingerprint"] or "none yet",
        }
        heading = f"Study {quoted(last['study'])} ({last['study_id']}), as {last['site']}"
        yield Caption("\n".join([heading, *(f"{name}: {fact}" for name, fact in facts.items())]))
        yield [
            ["time", "event", "round", "rows", "message"],
            *(
                [e["time"], e["event"], str(e["round"] or ""), str(e["rows"] or ""), (e["message"] or "")[:24]]
                for e in study
            ),
        ]
