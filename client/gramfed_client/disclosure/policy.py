"""The policy file."""

import functools
from collections.abc import Iterable, Mapping
from dataclasses import asdict, field
from pathlib import Path
from typing import Any

from gramfed_core import limits
from gramfed_core.analyses.registry import policy_kinds
from gramfed_core.engine.guards import Terms
from gramfed_core.engine.transform import SiteRules
from gramfed_core.frozen import frozen
from gramfed_core.names import fold, listed, quoted, suggestion
from gramfed_core.settings import Settings, load_toml, toml_key, toml_value
from gramfed_core.storage import read_limited

_MOST = 10**12
_COUNTS = {"min_rows": 1, "min_count": 0, "min_cell": 1}  # each with its lowest value
_BY_COLUMN = (*_COUNTS, "max_leverage", "allow_repeat")
_KEY_DIGITS = 16


@frozen
class Policy:
    """What a site allows. docs/policy.md describes each key."""

    min_sites: int = 3
    min_rows: int = 10
    min_count: int = 3
    min_cell: int = 1
    max_leverage: float = 0.9
    judge: str = "mixed"
    colluders: int = 1
    allow_repeat: bool = False
    allow_site_means: bool | None = None  # None allows what a paper prints, with a notice
    require_fingerprint: bool = False
    approve: str = "ask"  # in a consortium; or "auto"
    daily_questions: int = 20  # that "auto" decides in any 24 hours
    new_keys: tuple[str, ...] = ()  # the first digits of identities that have replaced a peer's earlier one
    columns: tuple[str, ...] | None = None  # None allows all
    analyses: tuple[str, ...] | None = None
    column: Mapping[str, Mapping[str, Any]] = field(default_factory=dict, hash=False)  # rules for one column alone

    def allows(self, column: str) -> bool:
        return self.columns is None or fold(column) in map(fold, self.columns)

    def of_column(self, rule: str, column: str) -> Any:
        return self.column.get(fold(column), {}).get(rule, getattr(self, rule))

    def least(self, rule: str, columns: Iterable[str]) -> int:
        """A rule's count for a cell that these columns set apart. A stricter column wins over a looser one."""
        counts: list[int] = [getattr(self, rule), *(self.of_column(rule, column) for column in columns)]
        return max(counts) if max(counts) > counts[0] else min(counts)

    @functools.cached_property
    def terms(self) -> Terms:
        """The strictest counts, which a join states."""
        rows, count, cell = (self.least(rule, ()) for rule in _COUNTS)
        terms = Terms(rows, count, cell, self.colluders, self.allow_site_means is False)
        for rules in self.column.values():
            terms |= Terms(**{rule: rules[rule] for rule in _COUNTS if rule in rules})
        return terms

    @property
    def rules(self) -> SiteRules:
        return SiteRules(self.terms.hidden_below, self.judge != "site", self.allow_site_means, self.terms.min_cell)

    def lines(self) -> list[str]:
        """As a file would state it."""
        stated = {key: value for key, value in asdict(self).items() if key != "column" and value not in (None, ())}
        return [
            *(line(key, value) for key, value in stated.items()),
            *(line(key, value, name) for name, rules in self.column.items() for key, value in rules.items()),
        ]


def line(rule: str, value: object, column: str = "") -> str:
    """Of a policy file, where it may stand above any table."""
    return f"{f'column.{toml_key(column)}.' if column else ''}{rule} = {toml_value(value)}"


def key_prefix(identity: str) -> str:
    return identity[:_KEY_DIGITS]


def _rules(table: Settings) -> dict[str, Any]:
    """Those that a column can have of its own, if they are stated."""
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
    if any(len(key) < _KEY_DIGITS for key in new_keys):
        raise table.error("new_keys", f"needs at least the first {_KEY_DIGITS} digits of each identity.")
    approve = table.choice("approve", ("ask", "auto"), Policy.approve)
    if approve == "auto" and "columns" not in table.values:
        raise table.error("approve", '= "auto" needs `columns`, the list of those that may be used without asking.')
    by_column = Settings(table.values.get("column", {}), f"{path}, [column]").values
    return Policy(
        **_rules(table),
        min_sites=table.whole("min_sites", Policy.min_sites, 1, limits.SITES),
        judge=table.choice("judge", ("site", "mixed", "pooled"), Policy.judge),
        colluders=table.whole("colluders", Policy.colluders, 0, limits.SITES),
        allow_site_means=table.flag("allow_site_means", False) if "allow_site_means" in table.values else None,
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
