"""`Roster`: who takes part, and what happens if some do not. It has no word on statistics."""

import datetime
import re

from gramfed_core import limits
from gramfed_core.frozen import frozen
from gramfed_core.names import fold, is_site_name, quoted
from gramfed_core.settings import Settings, toml_list

DEFAULT_SITES = ("site1", "site2", "site3")
KEYS = ("sites", "min_sites", "deadline", "dropouts", "timeout")
_SECONDS = {"s": 1, "m": 60, "h": 3_600, "d": 86_400}


@frozen
class Roster:
    """The half of a plan that the protocol reads. The members' keys come with their joins."""

    sites: tuple[str, ...] = DEFAULT_SITES
    min_sites: int = len(DEFAULT_SITES)
    deadline: datetime.datetime | None = None
    dropouts: int = 0
    timeout: float | None = None  # seconds

    def lines(self) -> list[str]:
        """Write the roster as lines of a plan."""
        lines = [f"sites = {toml_list(self.sites)}", f"min_sites = {self.min_sites}"]
        if self.deadline:
            lines.append(f"deadline = {self.deadline.isoformat()}")
        lines.append(f"dropouts = {self.dropouts}")
        if self.timeout:
            lines.append(f"timeout = {self.timeout!r}  # seconds")
        return lines


def most_dropouts(sites: int) -> int:
    """Return the most dropouts k that keep the threshold, sites − k, above two thirds of the sites."""
    return (sites - 1) // 3


def read_roster(top: Settings) -> Roster:
    names = _sites(top)
    dropouts = top.whole("dropouts", 0, 0, limits.SITES)
    if dropouts > most_dropouts(len(names)):
        raise top.error(
            "dropouts",
            f"= {dropouts} is unsafe: more than two thirds of the sites must remain. "
            f"With {len(names)} sites the largest allowed is {most_dropouts(len(names))}.",
        )
    return Roster(
        sites=names,
        min_sites=top.whole("min_sites", len(names), 2, len(names)),
        deadline=_deadline(top),
        dropouts=dropouts,
        timeout=_timeout(top, default=86_400.0 if dropouts else None),
    )


def _sites(top: Settings) -> tuple[str, ...]:
    names = top.texts("sites", limits.SITES) if "sites" in top.values else DEFAULT_SITES
    for name in names:
        if not is_site_name(name):
            raise top.error(
                "sites",
                f'has {quoted(name)}. A site\'s name is up to 64 letters and digits, with "-", "_" or "." inside.',
            )
    top.distinct("sites", names, map(fold, names))
    if len(names) < 2:
        raise top.error("sites", "needs two sites or more. For one site's data, use gramfed local.")
    return names


def _deadline(top: Settings) -> datetime.datetime | None:
    value = top.values.get("deadline")
    if value is None:
        return None
    try:
        if isinstance(value, str):
            value = (datetime.date if len(value) == 10 else datetime.datetime).fromisoformat(value)
        if type(value) is datetime.date:
            value = datetime.datetime.combine(value, datetime.time(23, 59, 59))
        if isinstance(value, datetime.datetime):
            return value.astimezone(datetime.UTC)
    except (ValueError, OverflowError, OSError):
        pass
    raise top.error("deadline", "must be a date or a time, such as 2027-03-01 or 2027-03-01T17:00:00Z.")


def _timeout(top: Settings, default: float | None) -> float | None:
    value = top.values.get("timeout", default)
    if isinstance(value, str) and (match := re.fullmatch(r"([0-9]{1,9}(?:\.[0-9]{1,9})?) ?([smhd])", value)):
        value = float(match[1]) * _SECONDS[match[2]]
    if value is not None and (type(value) not in (int, float) or not 0 < value <= 1e9):
        raise top.error("timeout", 'must be a number of seconds, or a span such as "30m", "12h" or "2d".')
    return None if value is None else float(value)
