"""`Policy`: what a site allows. No plan can loosen it, and no analysis sees it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, field
from functools import cached_property
from typing import Any

from gramfed_core.engine.privacy import DELTA
from gramfed_core.frozen import frozen
from gramfed_core.names import fold
from gramfed_core.settings import toml_key, toml_value

COUNT_RULES = ("min_rows", "min_count", "min_cell")


@frozen
class Policy:
    """The keys of a policy file, which docs/policy.md describes."""

    trust: str = "none"  # or "members"
    epsilon: float = 0  # the most that this home may ever spend under differential privacy, at `delta`
    delta: float = DELTA
    require_noise: bool = False
    min_sites: int = 3
    min_rows: int = 10
    min_count: int = 3
    min_cell: int = 1
    max_leverage: float = 0.9
    judge: str = "mixed"
    colluders: int = 1
    allow_repeat: bool = False
    allow_site_means: bool = True
    require_fingerprint: bool = False
    approve: str = "ask"  # in a consortium; or "auto"
    daily_questions: int = 20  # that "auto" decides in any 24 hours
    new_keys: tuple[str, ...] = ()  # the first digits of identities that have replaced a peer's earlier one
    columns: tuple[str, ...] | None = None  # None allows all
    analyses: tuple[str, ...] | None = None
    column: Mapping[str, Mapping[str, Any]] = field(default_factory=dict, hash=False)  # rules for one column alone

    @property
    def trusts_members(self) -> bool:
        return self.trust == "members"

    def allows(self, column: str) -> bool:
        return self.columns is None or fold(column) in self._listed

    @cached_property
    def _listed(self) -> set[str]:
        return set(map(fold, self.columns or ()))

    def of_column(self, rule: str, column: str) -> Any:
        return self.column.get(fold(column), {}).get(rule, getattr(self, rule))

    def least(self, rule: str, columns: Iterable[str] = ()) -> int:
        """Return a rule's count for people whom these columns set apart. A stricter column wins over a looser one."""
        counts: list[int] = [getattr(self, rule), *(self.of_column(rule, name) for name in columns if self.column)]
        return max(counts) if max(counts) > counts[0] else min(counts)

    def lines(self) -> list[str]:
        """Return the policy as a file would state it."""
        stated = {key: value for key, value in asdict(self).items() if key != "column" and value not in (None, ())}
        unused = () if self.epsilon or self.require_noise else ("epsilon", "delta", "require_noise")
        return [
            *(line(key, value) for key, value in stated.items() if key not in unused),
            *(line(key, value, name) for name, rules in self.column.items() for key, value in rules.items()),
        ]


@frozen
class Strictest:
    """The numbers that hold for a whole study: the strictest of its sites' policies."""

    policies: Sequence[Policy] = ()

    def least(self, rule: str, columns: Iterable[str] = ()) -> int:
        named = tuple(columns)
        return max([1, *(policy.least(rule, named) for policy in self.policies)])

    def highest(self, rule: str) -> int:
        """Return a rule's count for the column that is guarded most."""
        return max([self.least(rule), *(self.least(rule, [name]) for each in self.policies for name in each.column)])

    @property
    def colluders(self) -> int:
        return max((policy.colluders for policy in self.policies), default=0)


def line(rule: str, value: object, column: str = "") -> str:
    """Return a line of a policy file, in a form that may stand above any table."""
    return f"{f'column.{toml_key(column)}.' if column else ''}{rule} = {toml_value(value)}"
