"""Reading a policy file. docs/policy.md describes each key."""

from pathlib import Path
from typing import Any

from gramfed_core import limits
from gramfed_core.analyses.registry import policy_kinds
from gramfed_core.disclosure.other_sites import KEY_DIGITS
from gramfed_core.disclosure.policy import Policy
from gramfed_core.engine.privacy import DELTAS
from gramfed_core.names import fold, listed, quoted, suggestion
from gramfed_core.settings import Settings, load_toml, toml_key
from gramfed_core.storage import read_limited

_MOST = 10**12
_COUNTS = {"min_rows": 1, "min_count": 0, "min_cell": 1}  # each with its lowest value
_BY_COLUMN = (*_COUNTS, "max_leverage", "allow_repeat")


def _rules(table: Settings) -> dict[str, Any]:
    """Read the rules that a policy may also set for a single column. One that is not stated is left out."""
    rules: dict[str, Any] = {rule: table.whole(rule, low, low, _MOST) for rule, low in _COUNTS.items()}
    rules |= {"max_leverage": table.number("max_leverage", 1, 0, 1), "allow_repeat": table.flag("allow_repeat", False)}
    return {rule: value for rule, value in rules.items() if rule in table.values}


def read_policy(path: Path) -> Policy:
    return parse_policy(read_limited(path, limits.PLAN_BYTES), str(path))


def parse_policy(content: bytes | str, path: str) -> Policy:
    table = Settings(load_toml(content, path), path, vars(Policy()))
    kinds = policy_kinds() if "analyses" in table.values else ()
    analyses = tuple(map(str.lower, table.texts("analyses", len(kinds))))
    for name in analyses:
        if name not in kinds:
            raise table.error(
                "analyses", f"has {quoted(name)}; the kinds are {listed(kinds)}.{suggestion(name, kinds)}"
            )
    new_keys = tuple(map(str.lower, table.texts("new_keys", limits.SITES)))
    if any(len(key) < KEY_DIGITS for key in new_keys):
        raise table.error("new_keys", f"needs at least the first {KEY_DIGITS} digits of each identity.")
    approve = table.choice("approve", ("ask", "auto"), Policy.approve)
    if approve == "auto" and "columns" not in table.values:
        raise table.error("approve", '= "auto" needs `columns`, the list of those that may be used without asking.')
    by_column = Settings(table.values.get("column", {}), f"{path}, [column]").values
    return Policy(
        **_rules(table),
        trust=table.choice("trust", ("none", "members"), Policy.trust),
        epsilon=table.number("epsilon", Policy.epsilon, 0, _MOST),
        delta=table.number("delta", Policy.delta, *DELTAS),
        require_noise=table.flag("require_noise", Policy.require_noise),
        min_sites=table.whole("min_sites", Policy.min_sites, 1, limits.SITES),
        judge=table.choice("judge", ("site", "mixed", "pooled"), Policy.judge),
        colluders=table.whole("colluders", Policy.colluders, 0, limits.SITES),
        allow_site_means=table.flag("allow_site_means", Policy.allow_site_means),
        require_fingerprint=table.flag("require_fingerprint", Policy.require_fingerprint),
        approve=approve,
        daily_questions=table.whole("daily_questions", Policy.daily_questions, 0, _MOST),
        new_keys=new_keys,
        columns=table.texts("columns", limits.FILE_COLUMNS) if "columns" in table.values else None,
        analyses=analyses if "analyses" in table.values else None,
        column={
            fold(name): _rules(Settings(rules, f"{path}, [column.{toml_key(name)}]", _BY_COLUMN))
            for name, rules in by_column.items()
        },
    )
