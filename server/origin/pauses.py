"""Leaves an origin alone for as long as its `Retry-After` asks (RFC 9110, 10.2.3)."""

import math
from collections.abc import Callable
from urllib.parse import urlsplit

from srds.common.model.lru import Lru
from srds.common.model.text import quoted
from srds.common.origin.fields import seconds, unix_time
from srds.common.origin.head import Head
from srds.server.origin.hop import Hop
from srds.server.origin.replies import RefusalError

_MAX_PAUSE_S, _MAX_PAUSES = 3600, 1000


class Pauses:
    def __init__(self, now_s: Callable[[], float]) -> None:
        self._now_s = now_s
        self._until_s = Lru[str, float](_MAX_PAUSES)

    def note(self, hop: Hop, head: Head) -> None:
        if scope := _scopes(hop).get(head.status):
            fields, now_s = head.fields, self._now_s()
            asked, date_s = (
                fields.get("retry-after", ""),
                unix_time(fields.get("date", "")) or now_s,
            )
            pause_s = seconds(asked) or (unix_time(asked) or date_s) - date_s
            self._until_s.put(scope, now_s + min(pause_s, _MAX_PAUSE_S))

    def check(self, hop: Hop) -> None:
        """Raises RefusalError during a pause."""
        for status, scope in _scopes(hop).items():
            left_s = math.ceil((self._until_s.get(scope) or 0) - self._now_s())
            if 0 < left_s <= _MAX_PAUSE_S:
                origin = quoted(hop.request.origin)
                why = f"the origin {origin} has asked for a pause, of which {left_s} s are left"
                raise RefusalError(status, why, left_s)


def _scopes(hop: Hop) -> dict[int, str]:
    """429 is about all that the server asks of a host, and 503 may be about one URL."""
    return {429: urlsplit(hop.url).netloc, 503: hop.url}
