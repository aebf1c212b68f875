"""Excel's dates, times and durations, which are numbers of days that only their format tells from other numbers."""

import re
from datetime import datetime, time, timedelta
from functools import lru_cache

# Day 0 of each system. Excel counts a 29 February 1900, so the first is right only from day 60.
_START_1900, _START_1904 = datetime(1899, 12, 30), datetime(1904, 1, 1)
_MILLISECONDS = 86_400_000  # in a day
_ELAPSED = r"\[(hh?|mm?|ss?)\]"  # as in [h]:mm, whose hours go beyond 24


@lru_cache(maxsize=256)
def shows_time(number_format: str) -> bool:
    """Return whether a format has a code for a part of a date or a time, outside its quotes and brackets."""
    codes = re.sub(rf'"[^"]*"|(?!{_ELAPSED})\[[^\]]*\]|[_\\].', "", number_format.partition(";")[0])
    return re.search("[dmyhs]", codes, re.IGNORECASE) is not None


def from_days(days: float, number_format: str, *, from_1904: bool) -> datetime | time | timedelta | str:
    """Return what a format shows of a number of days, to the millisecond, or an error if it is beyond the calendar."""
    try:
        whole, fraction = divmod(days, 1)
        clock = timedelta(milliseconds=round(fraction * _MILLISECONDS))
        if "[" in number_format and re.search(_ELAPSED, number_format.partition(";")[0], re.IGNORECASE):
            return timedelta(whole) + clock
        if not (whole or clock.days):
            return (datetime.min + clock).time()
        start = _START_1904 if from_1904 else _START_1900 + timedelta(0 < days < 60)
        return start + timedelta(whole) + clock
    except (OverflowError, ValueError):
        return "#VALUE!"


def from_iso(text: str) -> datetime | time | timedelta:
    """Return a date, time or duration as a strict workbook spells it, to the millisecond."""
    text = re.sub(r"(?<=\.[0-9]{3})[0-9]+", "", text)
    if span := re.fullmatch("PT(?:([0-9]+)H)?(?:([0-9]+)M)?(?:([0-9.]+)S)?", text):
        hours, minutes, seconds = map(float, span.groups("0"))
        return timedelta(hours=hours, minutes=minutes, seconds=seconds)
    return (time if ":" in text[:4] else datetime).fromisoformat(text).replace(tzinfo=None)
