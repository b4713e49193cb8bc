"""Whether a user's bytes wait on the way from its relay, or on the server's link above that.

Behind a link of its own or a shared medium they wait below the relay, and coding saves nothing.
"""

import math

from srds.common.model.lone_users import SLOW_BYTES_PER_S
from srds.server.links.pace import Meter

_MEMORY_S = 20.0  # Of the time in which the user is being sent anything.
_PROOF_S = 4.0
# Busy processors delay frames on both links alike, so one must hold them this many times as long.
_LONGER = 4
_LEAST_WAIT_S = 0.04
_UPLOAD_S = 1.0  # By then an upload that has been asked for is over.


class LastHop:
    """`limit_bytes_per_s` is its rate while it is known to be the limit, and 0 while it is known
    not to be. It is None until there is proof of either."""

    def __init__(self) -> None:
        self.limit_bytes_per_s: float | None = None
        self._meter = Meter()
        self._uploading_until = -math.inf
        self._taken_at, self._round_trip_s = -math.inf, math.inf
        self._waited_here = self._waited_above = 0.0  # In bytes times seconds.

    def on_uploading(self, now: float) -> None:
        """A helper's credits wait behind its uploads, and so say nothing about the way to it."""
        self._uploading_until = now + _UPLOAD_S

    def on_taken(self, size: int, forwarded_at: float, waited_above_s: float, now: float) -> None:
        """The user has taken a frame, which had queued for so long on the server's link."""
        if forwarded_at < self._uploading_until:
            return
        trip_s = now - forwarded_at
        busy_s = now - max(self._taken_at, forwarded_at - waited_above_s)
        self._taken_at, self._round_trip_s = now, min(self._round_trip_s, trip_s)
        meter, kept = self._meter, math.exp(-busy_s / _MEMORY_S)
        meter.add(size, busy_s, _MEMORY_S)
        here = self._waited_here = self._waited_here * kept + size * (trip_s - self._round_trip_s)
        above = self._waited_above = self._waited_above * kept + size * waited_above_s
        if meter.busy_s < _PROOF_S or not (rate := meter.bytes_per_s):
            return
        if here < above or rate > 2 * SLOW_BYTES_PER_S:
            self.limit_bytes_per_s = 0.0
        elif self.limit_bytes_per_s or (
            here > max(_LONGER * above, _LEAST_WAIT_S * meter.bytes) and rate <= SLOW_BYTES_PER_S
        ):
            self.limit_bytes_per_s = rate
