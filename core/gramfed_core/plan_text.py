"""A plan written out in full, every default included: the text that sites read and approve."""

import dataclasses

from gramfed_core.plan import Plan
from gramfed_core.settings import toml_key, toml_list, toml_text


def plan_text(plan: Plan) -> str:
    lines = ["# " + assumption.replace("''", "' ' ") for assumption in plan.assumptions()]
    lines += [f"name = {toml_text(plan.name)}", f"sites = {toml_list(plan.sites)}", f"min_sites = {plan.min_sites}"]
    if plan.deadline:
        lines.append(f"deadline = {plan.deadline.isoformat()}")
    lines.append(f"dropouts = {plan.dropouts}")
    if plan.timeout:
        lines.append(f"timeout = {plan.timeout!r}  # seconds")
    if plan.columns:
        lines.append(f"columns = {toml_list(plan.columns)}")
    if plan.is_open:
        lines.append("# No columns are named: the study uses the numeric columns that all sites have.")
    if plan.missing:
        lines.append(f"missing = {toml_list(plan.missing)}")
    lines.append(f"precision = {toml_text(plan.precision)}")
    if plan.levels:
        lines += ["", "[levels]", *(f"{toml_key(k)} = {toml_list(v)}" for k, v in plan.levels.items())]
    if plan.dates:
        lines += ["", "[dates]", *(f"{toml_key(k)} = {toml_text(v.value)}" for k, v in plan.dates.items())]
    tables = [("[[model]]", dataclasses.asdict(model)) for model in plan.models]
    if plan.bootstrap:
        tables.append(("[bootstrap]", dataclasses.asdict(plan.bootstrap)))
    for heading, table in tables:
        lines += ["", heading]
        lines += [f"{k} = {toml_text(v) if isinstance(v, str) else v}" for k, v in table.items() if v != ""]
    return "\n".join(lines) + "\n"
