"""The rules of a shared HTTP cache. Sections are of RFC 9111. There is no I/O and no clock here.

docs/origins.md lists where srds differs from the standard on purpose.
"""

import math
import re
from collections.abc import Iterable

from blake3 import blake3

from srds.common.origin.fields import Fields, directives, members, seconds, unix_time
from srds.common.origin.head import Head, as_lines

FAILURES = (500, 502, 503, 504)
"""The statuses for which a stale response may stand in, as it may for no answer (RFC 5861)."""
REDIRECTS = (301, 302, 303, 307, 308)
MISSING = (404, 410)
REFUSALS = (401, 403, 451)

_MAX_HEAD_CHARACTERS = 8 << 10  # Every node keeps each stored head in memory.
_GUESSABLE = (200, 203, 204, 300, 301, 308)  # RFC 9110, 15.1.
_GUESSED_SHARE, _MAX_GUESSED_S = 0.1, 86_400  # A tenth of its age, and a day at most (4.2.2).
_MISSING_S = 5  # Enough for a crowd to share one 404, and too short to hide a new file.
_CLOCK_ERROR_S = 30  # How far a user's idea of the server's time may lag.
# A repository's top index changes under its name, however long it has been quiet. A stale one
# names packages that are gone, and not every client asks for it to be checked.
_INDEX = re.compile(
    r"/(|(In)?Release(\.gpg)?|repomd\.xml[^/]*|[^/]*\.(db|files)(\.tar[^/]*|\.sig)?"
    r"|[^/]*repodata[^/]*|APKINDEX[^/]*|PACKAGES[^/]*|maven-metadata\.xml[^/]*)\Z"
)
_NEVER_STALE = {"must-revalidate", "proxy-revalidate", "no-cache", "s-maxage"}  # 4.2.4.
_OF_THE_BODY = ("content-encoding", "content-range")  # A 304 does not update these (3.2).


def may_store(request: Fields, status: int, fields: Fields) -> bool:
    """Section 3. Redirects and refusals are also stored with no lifetime, only to stand in for
    an origin that fails."""
    control, vary = directives(fields.get("cache-control", "")), members(fields.get("vary", ""))
    if control is None or control.keys() & {"no-store", "private"} or "no-store" in wishes(request):
        return False
    if "*" in vary or status in (206, 304) or len(as_lines(fields)) > _MAX_HEAD_CHARACTERS:
        return False
    if "authorization" in request:  # 3.5.
        return bool(control.keys() & {"public", "s-maxage"}) and "authorization" not in vary
    stated = "expires" in fields or bool(control.keys() & {"max-age", "s-maxage", "public"})
    return stated or status in (*_GUESSABLE, *REDIRECTS, *MISSING, *REFUSALS)


def head_of(
    path: str, request: Fields, status: int, fields: Fields, asked_s: float, received_s: float
) -> Head:
    """The caller adds the resource and the body. `path` is the URL without its query."""
    control = directives(fields.get("cache-control", "")) or {}
    date_s = unix_time(fields.get("date", "")) or received_s
    stated_s = _stated_lifetime_s(control, fields, date_s)
    # 4.2.3 and 5.1. A date is cut to whole seconds, so up to one of those is not age.
    age_s = seconds(fields.get("age", "").partition(",")[0].strip()) or 0
    made_s = min(asked_s - age_s, date_s + 1)
    grace_s = seconds(control.get("stale-if-error", ""))
    if control.keys() & _NEVER_STALE or status >= 500:
        grace_s = 0
    vary = tuple(sorted(set(members(fields.get("vary", "")))))
    return Head(
        resource=b"",
        variant=_variant(vary, request),
        vary=vary,
        status=status,
        lines=as_lines(fields),
        asked_s=asked_s,
        made_s=made_s,
        lifetime_s=_guess_s(path, status, fields, date_s) if stated_s is None else stated_s,
        guessed=stated_s is None,
        grace_s=math.inf if grace_s is None else grace_s,
    )


def matches(head: Head, request: Fields) -> bool:
    """Whether it is the variant for this request (4.1)."""
    if "authorization" in request and head.status >= 400:
        return False  # What is hidden from strangers may be there for this client.
    return head.variant == _variant(head.vary, request)


def select(heads: Iterable[Head], request: Fields) -> Head | None:
    """The most recent of one resource's responses that is for this request (section 4)."""
    latest = None
    for head in heads:
        if matches(head, request) and not (latest and latest.asked_s > head.asked_s):
            latest = head
    return latest


def is_fresh(head: Head, request: Fields, now_s: float, changed_s: float) -> bool:
    """Whether it may be used without asking the origin (4.2 and 5.2.1). A guess ends when
    anything at the origin is seen to change, which last happened at `changed_s`."""
    wished, age_s = wishes(request), max(now_s - head.made_s, 0)
    if head.asked_s > now_s + _CLOCK_ERROR_S or (head.guessed and head.asked_s < changed_s):
        return False
    if not wished:
        return age_s < head.lifetime_s
    if (limit_s := oldest_wanted_s(wished)) is not None and age_s >= limit_s:
        return False
    return age_s + (seconds(wished.get("min-fresh", "")) or 0) < head.lifetime_s


def may_stand_in(head: Head, now_s: float) -> bool:
    """Whether it may be used while the origin, or the way to it, fails (4.2.4)."""
    if head.asked_s > now_s + _CLOCK_ERROR_S:  # The clock was set back, so its age is unknown.
        return head.grace_s == math.inf
    return max(now_s - head.made_s, 0) < head.lifetime_s + head.grace_s


def may_serve_while_checking(head: Head, request: Fields, now_s: float) -> bool:
    """`stale-while-revalidate`, of RFC 5861."""
    control = directives(head.fields.get("cache-control", "")) or {}
    window_s = seconds(control.get("stale-while-revalidate", ""))
    if not window_s or control.keys() & _NEVER_STALE or insists(request):
        return False
    return 0 <= now_s - head.made_s - head.lifetime_s < window_s


def may_transform(fields: Fields) -> bool:
    """5.2.2.6."""
    return "no-transform" not in (directives(fields.get("cache-control", "")) or {})


def wishes(request: Fields) -> dict[str, str]:
    """The client's own directives (5.2.1 and 5.4)."""
    text = request.get("cache-control", request.get("pragma"))
    return (directives(text) or {}) if text else {}


def oldest_wanted_s(wished: Fields) -> int | None:
    return 0 if "no-cache" in wished else seconds(wished.get("max-age", ""))


def insists(request: Fields) -> bool:
    """Whether the client limits the age of what it takes."""
    return oldest_wanted_s(wishes(request)) is not None


def conditions(head: Head) -> dict[str, str]:
    """The fields that ask whether this is still the current response (4.3.1)."""
    fields, asked = head.fields, {}
    if not 200 <= head.status < 300:
        return {}  # An origin applies conditions only where it would succeed (RFC 9110, 13.2.1).
    if "etag" in fields:
        asked["if-none-match"] = fields["etag"]
    # A file can change twice within a second, so that second's date proves nothing.
    modified_s = unix_time(fields.get("last-modified", ""))
    if modified_s is not None and modified_s < (unix_time(fields.get("date", "")) or head.asked_s):
        asked["if-modified-since"] = fields["last-modified"]
    return asked


def confirmed(head: Head, news: Fields) -> dict[str, str] | None:
    """The stored fields as a 304 updates them (3.2), or None if that 304 is about another
    version (4.3.4)."""
    fields = head.fields
    for validator in ("etag", "last-modified"):
        if validator in fields and validator in news:
            if fields[validator].removeprefix("W/") != news[validator].removeprefix("W/"):
                return None
            break
    kept = {name: value for name, value in fields.items() if name not in ("age", "date")}
    return kept | {name: value for name, value in news.items() if name not in _OF_THE_BODY}


def _stated_lifetime_s(control: Fields, fields: Fields, date_s: float) -> float | None:
    """4.2.1. A value that cannot be read makes the response stale."""
    if "no-cache" in control:
        return 0
    for name in ("s-maxage", "max-age"):
        if name in control:
            return seconds(control[name]) or 0
    if "expires" in fields:
        return max(0, (unix_time(fields["expires"]) or date_s) - date_s)
    return None


def _guess_s(path: str, status: int, fields: Fields, date_s: float) -> float:
    if status in MISSING:
        return _MISSING_S
    modified_s = unix_time(fields.get("last-modified", ""))
    if status not in _GUESSABLE or not modified_s or _INDEX.search(path):
        return 0
    return min(max(0, date_s - modified_s) * _GUESSED_SHARE, _MAX_GUESSED_S)


def _variant(vary: tuple[str, ...], request: Fields) -> bytes:
    if not vary:
        return b""
    return blake3(repr([(name, request.get(name)) for name in vary]).encode()).digest(16)
