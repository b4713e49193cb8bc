"""How long an origin's response may be reused by a shared cache. Sections are of RFC 9111."""

import math
import sys
from collections.abc import Mapping
from email.utils import mktime_tz, parsedate_tz
from enum import Enum

from msgspec import Struct

from srds.common.model.cache_control import directives, seconds

# With no lifetime given, a file is taken to last a tenth of its age, and a day at most (4.2.2).
_GUESSED_SHARE, _MAX_GUESSED_S = 0.1, 86_400
_MAX_FIELD = 512  # Longer header values are not kept.


class Reuse(Enum):
    FREE = 0  # Once stale, it is still served if the origin fails.
    STRICT = 1  # It is never served stale (5.2.2.2 and 5.2.2.8).
    NONE = 2  # It is only for the clients who are waiting for it (5.2.2.5 and 5.2.2.7).


class Freshness(Struct, frozen=True, array_like=True, gc=False):
    """The header fields that a 304 may leave out, and what follows from them.

    The request was sent at `asked_s`, and the response was made at `made_s`, which is earlier if
    it came from another cache. Both are by the server's clock.
    """

    etag: str = ""
    last_modified: str = ""
    cache_control: str = ""
    expires: str = ""
    asked_s: float = 0.0
    made_s: float = 0.0
    lifetime_s: float = 0.0
    reuse: Reuse = Reuse.FREE

    @classmethod
    def of(
        cls, headers: Mapping[str, str], asked_s: float, kept: "Freshness", limit_s: float
    ) -> "Freshness":
        """A 304 updates the fields that were `kept` (3.2). `limit_s` bounds the lifetime."""

        def field(name: str, before: str) -> str:
            value = headers.get(name, before)
            return value if len(value) <= _MAX_FIELD and value.isprintable() else ""

        control = sys.intern(field("cache-control", kept.cache_control))
        expires, modified = (
            field("expires", kept.expires),
            field("last-modified", kept.last_modified),
        )
        date_s = unix_time(headers.get("date", "")) or asked_s
        unchanged_s = date_s - (unix_time(modified) or date_s)
        lifetime_s = stated_lifetime_s(control, expires, date_s)
        if lifetime_s == math.inf:
            lifetime_s = min(unchanged_s * _GUESSED_SHARE, _MAX_GUESSED_S)
        return cls(
            etag=field("etag", kept.etag),
            # A file can change twice within a second, so that second's date proves nothing.
            last_modified=modified if unchanged_s >= 1 else "",
            cache_control=control,
            expires=expires,
            asked_s=asked_s,
            made_s=asked_s - (seconds(headers.get("age", "")) or 0),
            lifetime_s=0 if "*" in headers.get("vary", "") else max(0, min(lifetime_s, limit_s)),
            reuse=_reuse(control),
        )

    def left_s(self, now_s: float) -> float:
        """For how much longer it is fresh. After the clock was set back, it is not."""
        return 0.0 if now_s < self.asked_s else max(0.0, self.made_s + self.lifetime_s - now_s)

    def conditions(self) -> dict[str, str]:
        """The headers that ask whether it is still this version (4.3.1)."""
        fields = {"If-None-Match": self.etag, "If-Modified-Since": self.last_modified}
        return {name: value for name, value in fields.items() if value}


def stated_lifetime_s(cache_control: str, expires: str, date_s: float) -> float:
    """Infinite if the origin states none (4.2.1). What cannot be read counts as stale."""
    given = directives(cache_control)
    if given.keys() & {"no-cache", "no-store", "private"}:
        return 0
    for name in ("s-maxage", "max-age"):
        if name in given:
            return seconds(given[name]) or 0
    return (unix_time(expires) or date_s) - date_s if expires else math.inf


def unix_time(text: str) -> float | None:
    try:
        parts = parsedate_tz(text)
        return mktime_tz(parts) if parts else None
    except (ValueError, OverflowError):
        return None


def _reuse(cache_control: str) -> Reuse:
    given = directives(cache_control).keys()
    if given & {"no-store", "private"}:
        return Reuse.NONE
    return Reuse.STRICT if given & {"must-revalidate", "proxy-revalidate"} else Reuse.FREE
