"""A site's ledger, for people."""

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path

from gramfed.tables import Block
from gramfed_client.ledger import Entry
from gramfed_core.names import listed, quoted


def history(home: Path, entries: Sequence[Entry]) -> Iterator[Block]:
    if not entries:
        yield f"{home}: nothing has been sent."
        return
    yield f"{home}: {len(entries):,} entries, and their chain holds.\nLast hash: {entries[-1]['hash']}"
    for _, run in itertools.groupby(entries, lambda entry: entry["study_id"]):
        study = list(run)
        last = study[-1]
        columns = dict.fromkeys(name for entry in study for name in entry["columns"] or ())
        facts = {
            "Sites": listed(last["sites"], 200),
            "Columns": listed(columns, 50),
            "Plan (SHA-256)": last["plan_sha256"],
            "Fingerprint": last["fingerprint"] or "none yet",
        }
        heading = f"Study {quoted(last['study'])} ({last['study_id']}), as {last['site']}"
        yield "\n".join([heading, *(f"{name}: {fact}" for name, fact in facts.items())])
        yield [
            ["time", "event", "round", "rows", "message"],
            *(
                [e["time"], e["event"], str(e["round"] or ""), str(e["rows"] or ""), (e["message"] or "")[:24]]
                for e in study
            ),
        ]
