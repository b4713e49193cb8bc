"""Hours of the day as people type them, with a time zone or without."""

import functools
import re
import zoneinfo
from datetime import datetime, timedelta, timezone, tzinfo
from typing import NamedTuple

from srds.common.model.errors import InputError
from srds.common.model.text import quoted, suggestion

_TIME = r"\s*([01]?\d|2[0-3]|24(?!:?(?!00)\d\d))(?::?([0-5]\d))?\s*"
_SPAN = re.compile(rf"{_TIME}[-\u2013]{_TIME}", re.A)
_ZONE = re.compile(r"[,\s]*\(?([a-z+][^()]*)\)?\s*$", re.I)
_OFFSET = re.compile(r"(?:utc|gmt)?\s*([-+])\s*(0?\d|1[0-4])(?::?([0-5]\d))?", re.A | re.I)


class Hours(NamedTuple):
    """Spans of the day in minutes, each from its start up to its end. One may pass midnight.
    With no `zone`, they are by this machine's."""

    spans: tuple[tuple[int, int], ...]
    zone: tzinfo | None = None

    @classmethod
    def parse(cls, text: str) -> "Hours":
        spans, zone = [], _ZONE.search(text)
        for part in text[: zone.start() if zone else None].split(","):
            match = _SPAN.fullmatch(part)
            numbers = [int(group or 0) for group in match.groups()] if match else [0] * 4
            spans.append((60 * numbers[0] + numbers[1], 60 * numbers[2] + numbers[3]))
            if spans[-1][0] == spans[-1][1] or spans[-1] == (24 * 60, 0):
                raise InputError(
                    f"{quoted(text)} is not a span of hours: write it like 01:00-06:00, "
                    "or 01:00-06:00 Africa/Nairobi"
                )
        return cls(tuple(spans), _zone_named(zone[1].strip()) if zone else None)

    def include(self, unix_s: float) -> bool:
        local = datetime.fromtimestamp(unix_s, self.zone)
        now = 60 * local.hour + local.minute
        return any(a <= now < b if a < b else not b <= now < a for a, b in self.spans)


def _zone_named(text: str) -> tzinfo:
    if offset := _OFFSET.fullmatch(text):
        ahead = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return timezone(ahead if offset[1] == "+" else -ahead)
    known = _zone_names()
    if name := known.get(text.replace(" ", "_").casefold()):
        return zoneinfo.ZoneInfo(name)
    by_city = [name for name in known.values() if name.casefold().endswith(f"/{text.casefold()}")]
    hint = suggestion(by_city[0] if by_city else text, sorted(known.values()), most=3)
    raise InputError(f"there is no time zone {quoted(text)}: {hint}")


@functools.cache
def _zone_names() -> dict[str, str]:
    """By their lower case."""
    return {name.casefold(): name for name in zoneinfo.available_timezones()}
