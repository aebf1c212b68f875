"""What a question takes from the consortium's codebook, and may not change."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from gramfed_core.analyses import registry
from gramfed_core.engine.outline import Outline
from gramfed_core.engine.question import Question
from gramfed_core.errors import PlanError
from gramfed_core.names import fold, quoted
from gramfed_core.plan import Plan, plan_from, plan_of
from gramfed_core.protocol.messages import Charter
from gramfed_core.protocol.roster import most_dropouts
from gramfed_core.settings import load_toml

# The plan's tables that say what the columns mean, each with its field of a `Question`.
_TABLES = {"levels": "levels", "column": "codebook", "derive": "derive", "dates": "dates"}
_DEFAULTS = ("name", "rows", "require", "subset", "precision", "missing", "timeout", "survey", "privacy")


def inherit(consortium: Charter, sites: Sequence[str], table: Mapping[str, Any], source: str) -> Plan:
    """Return the plan that has a question's own keys, and the codebook's for the rest."""
    stated, codebook = load_toml(consortium.plan_text, "The codebook"), plan_of(consortium)
    merged = {key: stated[key] for key in _DEFAULTS if key in stated} | {"sites": list(sites)} | dict(table)
    if "columns" in stated and not any(kind.table in table for kind in registry.ANALYSES if not kind.single):
        merged.setdefault("columns", stated["columns"])
    for key in _TABLES:
        if key in stated and isinstance(own := table.get(key, {}), dict):
            merged[key] = stated[key] | own
    if isinstance(named := merged["sites"], list) and len(named) > 1:
        roster = codebook.roster
        merged.setdefault("dropouts", min(roster.dropouts, most_dropouts(len(named))))
        if roster.min_sites < len(roster.sites):
            merged.setdefault("min_sites", min(roster.min_sites, len(named)))
    plan = plan_from(merged, source)
    plan = replace(plan, question=_with_used_dates(plan.question))
    check_inherits(codebook.question, plan.question)
    return plan


def _with_used_dates(question: Question) -> Question:
    """Drop the dates that the question does not read, since a plan may not name those."""
    if question.dates:
        with contextlib.suppress(PlanError):
            used = set() if question.is_open else _read(replace(question, dates={}))
            return replace(question, dates={name: unit for name, unit in question.dates.items() if fold(name) in used})
    return question


def _read(question: Question) -> set[str]:
    return set(map(fold, Outline(question).schema.numbers))


def check_inherits(codebook: Question, question: Question) -> None:
    """Refuse a question that changes an entry of the codebook, under any spelling. It may add entries."""
    if set(question.missing) != set(codebook.missing):
        raise PlanError("The question has other `missing` markers than the codebook. Leave the key out.")
    for key, field in _TABLES.items():
        theirs, ours = getattr(codebook, field), getattr(question, field)
        for name, meaning in theirs.items():
            if key == "dates" and name not in ours and (question.is_open or fold(name) not in _read(question)):
                continue
            respelt = any(fold(other) == fold(name) and other not in theirs for other in ours)
            if ours.get(name) != meaning or respelt:
                raise PlanError(
                    f"The question changes the codebook's [{key}] for {quoted(name)}. Leave that entry out, or "
                    "derive a variable with a name of its own."
                )
    described = {
        fold(name) for field in ("levels", "codebook", "dates", "columns") for name in getattr(codebook, field)
    }
    for name in question.derive:
        if name not in codebook.derive and fold(name) in described:
            raise PlanError(f"The question derives {quoted(name)}, a column of the codebook. Give it another name.")
