"""The order in time of labels such as "wave10", "Q1 2021", "March" or "6 months"."""

import math
import re
from collections.abc import Iterable, Sequence

from gramfed_core.errors import PlanError
from gramfed_core.names import fold, quoted
from gramfed_core.settings import toml_key, toml_list

_SEQUENCES = (
    "january february march april may june july august september october november december",
    "jan feb mar apr may jun jul aug sep oct nov dec",
    "monday tuesday wednesday thursday friday saturday sunday",
    "mon tue wed thu fri sat sun",
    "first second third fourth fifth sixth seventh eighth ninth tenth",
    "i ii iii iv v vi vii viii ix x xi xii",
)
_RANKS: dict[str, float] = {word: rank for words in _SEQUENCES for rank, word in enumerate(words.split(), 1)}
_ENDS = {"screening": -2, "baseline": -1, "before": -1, "pre": -1, "during": 0, "after": math.inf, "post": math.inf}
_DAYS_IN = {"hour": 1 / 24, "week": 7, "month": 365.25 / 12, "year": 365.25}


def _time_key(label: str) -> list[float]:
    """Return the numbers that place a label in time, a year first. The list is empty if it names no time."""
    text = fold(label)
    words = re.findall(r"[^\W\d_]+", text)
    numbers = [float(found) for found in re.findall(r"(?:(?<!\w)-)?[0-9]+(?:\.[0-9]+)?", text)]
    units = [_DAYS_IN[unit] for word in words if (unit := word.removesuffix("s")) in _DAYS_IN]
    if len(numbers) == len(units) == 1:
        return [numbers[0] * units[0]]
    key = [*(_RANKS[word] for word in words if word in _RANKS), *numbers]
    return sorted(key, key=lambda number: not 1800 < number < 2200) or [_ENDS[word] for word in words if word in _ENDS]


def in_time_order(labels: Iterable[str]) -> list[str]:
    """Return the labels sorted by time. They keep their order unless each names a different time."""
    given = list(labels)
    keys = {tuple(_time_key(label)): label for label in given}
    return given if () in keys or len(keys) < len(given) else [keys[key] for key in sorted(keys)]


def check_period_order(column: str, periods: Sequence[str]) -> None:
    """Refuse periods in alphabetical order, such as wave1, wave10, wave2, since lags follow the listed order."""
    ordered = in_time_order(periods)
    if list(periods) != ordered and list(periods) in (sorted(periods), sorted(periods, key=fold)):
        raise PlanError(
            f"The periods of {quoted(column)} under [levels] are in the order of the alphabet, not in the order of "
            f"time. Write: {toml_key(column)} = {toml_list(ordered)}"
        )
