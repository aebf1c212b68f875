"""The ways of writing a date, and the instant that each stands for."""

import re
from datetime import UTC, date, datetime, timedelta

SECOND = 1_000_000
DAY = 86_400 * SECOND

_NAMES = (
    "january february march april may june july august september october november december",
    "januar februar märz april mai juni juli august september oktober november dezember",
    "janvier février mars avril mai juin juillet août septembre octobre novembre décembre",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
    "gennaio febbraio marzo aprile maggio giugno luglio agosto settembre ottobre novembre dicembre",
    "janeiro fevereiro março abril maio junho julho agosto setembro outubro novembro dezembro",
    "januari februari maart april mei juni juli augustus september oktober november december",
)
_MONTHS = {name[:size]: n for names in _NAMES for n, name in enumerate(names.split(), 1) for size in (3, 4, 9)}
_MONTHS |= {"mrz": 3, "mrt": 3, "septiembre": 9}
del _MONTHS["jui"]  # juin or juillet
_MONTH = f"(?P<m>{'|'.join(_MONTHS)})\\.?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6}\.?,? +)?"
_DAY = r"(?P<d>[0-9]{1,2})(?:st|nd|rd|th|er)?"
_YEAR = "(?P<y>[0-9]{4}|[0-9]{2})"
_TIME = r"(?P<h>[0-9]{1,2})[:.](?P<min>[0-9]{2})(?:[:.](?P<s>[0-9]{2})(?:[.,](?P<f>[0-9]+))?)?\s*(?P<half>[AP]\.?M\.?)?"
_ZONE = r" *(?:Z|UTC|GMT)?(?:(?P<sign>[+-])(?P<oh>[01][0-9]):?(?P<om>[0-5][0-9])?(?:\[[\w/+-]+\])?)?"
_CLOCK = rf"(?:(?:T|,? +(?:at )?|:|-(?=..\.)){_TIME}{_ZONE})?"
_FORMS: list[str | re.Pattern[str]] = [
    f"(?i){_WEEKDAY}{form}"  # compiled at first use, which most tables never come to
    for form in (
        r"(?P<y>[0-9]{4})(?P<by>[-/.]) ?(?P<m>[0-9]{1,2})(?P=by) ?(?P<d>[0-9]{1,2})\.?" + _CLOCK,
        r"(?P<a>[0-9]{1,2})(?P<by>[-/.]) ?(?P<b>[0-9]{1,2})(?P=by) ?" + _YEAR + _CLOCK,
        rf"{_DAY}\.?(?: de | of |[- /])?{_MONTH}(?: de |, |[- /])?{_YEAR}{_CLOCK}",
        rf"{_MONTH}[- /] ?{_DAY}(?:, ?|[- /]){_YEAR}{_CLOCK}",
        rf"(?P<y>[0-9]{{4}})[- /]{_MONTH}[- /]{_DAY}{_CLOCK}",
        rf"(?P<y>[0-9]{{4}})[年년] ?(?P<m>[0-9]{{1,2}})[月월] ?(?P<d>[0-9]{{1,2}})[日일]{_CLOCK}",
        rf"{_MONTH} +{_DAY} {_TIME}{_ZONE} (?P<y>[0-9]{{4}})",
    )
]
# 20240131, and HL7's 202401311405. Only the plan can tell these from numbers.
_COMPACT = re.compile(
    r"(?P<y>(?:1[89]|2[01])[0-9]{2})(?P<m>0[1-9]|1[0-2])(?P<d>[0-3][0-9])"
    rf"(?:[T ]?(?P<h>[0-2][0-9]):?(?P<min>[0-9]{{2}})(?::?(?P<s>[0-9]{{2}})(?:\.(?P<f>[0-9]+))?)?{_ZONE})?(?P<half>)"
    r"(?:\.0)?"
)
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_TICK = timedelta(microseconds=1)

Parts = dict[str, str]


def is_compact(text: str) -> bool:
    """Return whether a text is a date of digits alone, such as 20240131."""
    return _COMPACT.fullmatch(text) is not None


def split(text: str, compact: bool = False) -> Parts | None:
    """Split a date into its parts, or return None. Where day and month may be in either order, they are `a` and `b`."""
    for form in (*_FORMS, _COMPACT) if compact else _FORMS:
        if match := re.fullmatch(form, text):
            return match.groupdict("")
    return None


def order_shown(parts: Parts | None) -> str | None:
    """Return "dmy" or "mdy" if a date is valid in only that order, and otherwise None."""
    if not parts or "a" not in parts or (int(parts["a"]) > 12) == (int(parts["b"]) > 12):
        return None
    return "dmy" if int(parts["a"]) > 12 else "mdy"


def needs_order(parts: Parts | None) -> bool:
    return parts is not None and "a" in parts and int(parts["a"]) != int(parts["b"])


def instant(parts: Parts, order: str | None) -> int:
    """Return a date's microseconds since 1970 in UTC. Raise `ValueError` if there is no such date."""
    if "a" in parts:
        month, day = (parts["a"], parts["b"]) if order == "mdy" else (parts["b"], parts["a"])
    else:
        month, day = parts["m"], parts["d"]
    hour = int(parts["h"] or 0)
    if parts["half"]:
        if hour > 12:
            raise ValueError("no such hour")
        hour = hour % 12 + (12 if parts["half"][0] in "Pp" else 0)
    # 24:00 ends a day.
    ends_day = hour == 24 and not int(parts["min"] + parts["s"] + parts["f"])
    moment = datetime(
        int(parts["y"]),
        _MONTHS.get(month.lower()) or int(month),
        int(day),
        0 if ends_day else hour,
        int(parts["min"] or 0),
        int(parts["s"] or 0),
        int(parts["f"][:6].ljust(6, "0")),
        UTC,
    )
    offset = (60 * int(parts["oh"] or 0) + int(parts["om"] or 0)) * 60 * SECOND
    return (moment - _EPOCH) // _TICK + ends_day * DAY + (offset if parts["sign"] == "-" else -offset)


def spelled(value: date) -> str:
    """Spell a date in ISO 8601, with no time if it is midnight."""
    return value.isoformat().removesuffix("T00:00:00")
