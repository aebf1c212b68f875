"""What a site says when it declines a question: the names of rules, and any of the question's columns that it lacks."""

import re
from collections.abc import Sequence

_RULES = re.compile("[a-z_, ]{1,200}")
_MOST_COLUMNS = 5


def decline_text(rules: str, columns: Sequence[str] = ()) -> str:
    return "\n".join([rules, *columns[:_MOST_COLUMNS]])


def rule_of(text: str) -> str:
    return text.partition("\n")[0]


def columns_of(text: str) -> list[str]:
    return text.split("\n")[1:]


def checked_decline(text: str, plan_text: str) -> str:
    """Keep of a site's decline only what can be a rule's name, and words that the question itself has."""
    rules = rule_of(text) if _RULES.fullmatch(rule_of(text)) else "unknown"
    return decline_text(rules, [name for name in columns_of(text) if name and name in plan_text])
