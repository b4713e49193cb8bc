"""HTTP's header fields: how their values are read, and which of them pass through srds."""

import functools
import re
from collections.abc import Callable, Mapping
from datetime import UTC, datetime

Fields = Mapping[str, str]
"""By their names in lower case. The values of a repeated field are joined with commas."""

TOKEN = r"[!#$%&'*+.^_`|~0-9A-Za-z-]+"
_DIRECTIVE = re.compile(rf'({TOKEN})(?:=(?:"((?:[^"\\]|\\.)*)"|({TOKEN})?))?[ \t]*(?:,[ \t,]*|\Z)')
_MAX_SECONDS = 1 << 31  # RFC 9111, 1.2.2.

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_TIME = r"(?P<hour>\d\d):(?P<minute>\d\d):(?P<second>\d\d)"
_DATE_FORMS = [  # RFC 9110, 5.6.7.
    re.compile(form, re.ASCII)
    for form in (
        rf"[a-z]{{3}}, (?P<day>\d\d) (?P<month>\w+) (?P<year>\d{{4}}) {_TIME} gmt",
        rf"[a-z]{{6,9}}, (?P<day>\d\d)-(?P<month>\w+)-(?P<year>\d\d) {_TIME} gmt",
        rf"[a-z]{{3}} (?P<month>\w+) (?P<day>[ \d]\d) {_TIME} (?P<year>\d{{4}})",
    )
]

# These are about one connection, or about one message's framing (RFC 9110, 7.6.1).
_HOP_BY_HOP = r"connection|keep-alive|te|trailer|transfer-encoding|upgrade|proxy-.*|content-length"
_NOT_FOR_THE_ORIGIN = re.compile(
    "|".join(
        (
            _HOP_BY_HOP,
            # srds asks for the whole, unencoded response, and answers conditions by itself.
            r"host|expect|http2-settings|content-.*|accept-encoding|srds-.*",
            r"if-(none-)?match|if-(un)?modified-since",
            # These tell who the client is, or where it came from.
            r"user-agent|from|referer|origin|via|forwarded|sec-.*|traceparent|tracestate|baggage",
            r"x-(forwarded|original|remote|ssl)-.*|.*-ip|(.*-)?(client|device|machine|user)-id",
            # With these, some origins would run another request than the one that was checked.
            r".*-override|x-(http-method|method|host|rewrite-.*)",
            # No cache can tell that the answer to a secret in such a field is private.
            r"(.*-)?(auth|cookie2?|credentials?|(api)?key|password|secret|session|token)(-.*)?",
            r".*-authorization|x-jfrog-art-api",
        )
    )
)
_is_not_for_the_origin = functools.lru_cache(256)(_NOT_FOR_THE_ORIGIN.fullmatch)  # For each hit.
# Cookies are one client's. The others would let an origin set rules for the gateway's host name.
_NOT_FOR_THE_CLIENT = re.compile(
    rf"{_HOP_BY_HOP}|set-cookie2?|authentication-info|access-control-.*|alt-svc"
    r"|strict-transport-security|nel|report-to|reporting-endpoints|service-worker-allowed"
)


def members(value: str) -> list[str]:
    """Of a list of tokens, in lower case."""
    return [member for part in value.lower().split(",") if (member := part.strip(" \t"))]


def directives(cache_control: str) -> dict[str, str] | None:
    """By their names in lower case, or None if the value cannot be read. Of two with one name,
    the first counts."""
    found: dict[str, str] = {}
    value, position = cache_control.lstrip(" \t,"), 0
    while position < len(value):
        if not (match := _DIRECTIVE.match(value, position)):
            return None
        found.setdefault(match[1].lower(), match[2] or match[3] or "")
        position = match.end()
    return found


def seconds(text: str) -> int | None:
    if not (text.isascii() and text.isdecimal()):
        return None
    return min(int(text.lstrip("0")[:11] or 0), _MAX_SECONDS)


def unix_time(date: str) -> int | None:
    """None for anything but the three forms that HTTP allows."""
    if not (match := next(filter(None, (f.fullmatch(date.lower()) for f in _DATE_FORMS)), None)):
        return None
    year, day, hour, minute, second = map(
        int, match.group("year", "day", "hour", "minute", "second")
    )
    if len(match["year"]) == 2:
        year += 2000 if year < 70 else 1900
    try:
        month = _MONTHS.index(match["month"]) + 1
        return int(
            datetime(year, month, day, hour, minute, min(second, 59), tzinfo=UTC).timestamp()
        )
    except ValueError:
        return None


def from_client(fields: Fields) -> dict[str, str]:
    """Those fields of a request that may leave the gateway."""
    return _without(_is_not_for_the_origin, fields)


def from_origin(fields: Fields) -> dict[str, str]:
    """Those fields of a response that may be stored and passed on."""
    return _without(_NOT_FOR_THE_CLIENT.fullmatch, fields)


def _without(is_unwanted: Callable[[str], object], fields: Fields) -> dict[str, str]:
    named = members(fields["connection"]) if "connection" in fields else ()
    return {n: value for n, value in fields.items() if not (n in named or is_unwanted(n))}
