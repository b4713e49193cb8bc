"""Times as logs and spreadsheets write them."""

import contextlib
import functools
import math
import re
from datetime import UTC, datetime
from typing import NamedTuple

from srds.logs.fields import DECIMAL

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = (
    r"(?:[ T:,]+(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([ap]m)?)? ?(?:z|utc|gmt)?([+-][\d:]+)?"
)
_DATE_TIME = re.compile(r"(\w{1,9})([-/. ]) ?(\w{1,9})(?:\2|, ) ?(\d{1,4})" + _CLOCK, re.I | re.A)
_LATEST_S = 1e11  # In seconds that is the year 5138, so a larger number counts something finer.


class LogTime(NamedTuple):
    """Seconds since 1970, under both readings of a date such as 01/12/2026.

    Most ways to write a time have one meaning, and then the two are equal. A reading that is no
    date, such as 13/12/2026 with the month first, is NaN.
    """

    day_first: float
    month_first: float


@functools.lru_cache(4096)
def parse_time(text: str) -> LogTime:
    """A time with no zone is taken as UTC. Raises ValueError if it has no reading."""
    if DECIMAL.fullmatch(text):
        seconds = float(text.replace(",", "."))
        while seconds > _LATEST_S:
            seconds /= 1000
        return LogTime(seconds, seconds)
    with contextlib.suppress(ValueError):
        seconds = _iso_seconds(text)
        return LogTime(seconds, seconds)
    if match := _DATE_TIME.fullmatch(" ".join(text.split())):
        time = LogTime(_seconds(match, month_first=False), _seconds(match, month_first=True))
        if not all(map(math.isnan, time)):
            return time
    raise ValueError(f"{text[:40]!r} is not a time such as 2014-05-06 13:00:00")


def _iso_seconds(text: str) -> float:
    moment = datetime.fromisoformat(text)
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def _seconds(match: re.Match[str], *, month_first: bool) -> float:
    first, mark, second, third, hour, minute, rest, noon, zone = match.groups()
    try:
        year, month, day = _date(first, mark, second, third, month_first)
        hours = int(hour or 0) % 12 + 12 * (noon.lower() == "pm") if noon else int(hour or 0)
        stamp = f"{year:04}-{month:02}-{day:02} {hours:02}:{minute or '00'}{zone or ''}"
        return _iso_seconds(stamp) + float((rest or "0").replace(",", "."))
    except ValueError:
        return math.nan


def _date(first: str, mark: str, second: str, third: str, swapped: bool) -> tuple[int, int, int]:
    """`swapped` counts only where the order is in doubt: a date with dots has its day first."""
    if first.isalpha():
        first, second = second, first
    month = _MONTHS.index(second[:3].lower()) + 1 if second.isalpha() else int(second)
    if len(first) == 4:
        return int(first), month, int(third)
    day, year = int(first), int(third) + 2000 * (len(third) <= 2)
    in_doubt = not second.isalpha() and mark != "."
    return (year, day, month) if swapped and in_doubt else (year, month, day)
