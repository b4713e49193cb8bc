"""When each end of a link must speak, and when the other end's silence means that it has gone.

A link is **busy** while anything but heartbeats crosses it, and for two timeouts more. Heartbeats
then go at every beat. On an idle link they go only if they have news, and each end says no more
than that it is alive, once in two timeouts. A link becomes busy with the first ask, so a client
never waits for longer than one timeout to learn that it is down.
"""

import math
from dataclasses import dataclass

_IDLE_TIMEOUTS = 2


@dataclass
class Liveness:
    """For one end of one session. The times are those of the node's clock."""

    heard_at: float = 0.0
    sent_at: float = 0.0
    _used_at: float = math.inf  # When the last message passed that was no heartbeat.
    _woken_at: float = 0.0  # When the first did, after a time in which the other end could rest.

    def on_used(self, now: float, timeout_s: float) -> None:
        if self._other_end_may_rest(timeout_s):
            self._woken_at = now
        self._used_at = now

    def is_busy(self, now: float, timeout_s: float) -> bool:
        return now <= self._used_at + _IDLE_TIMEOUTS * timeout_s

    def must_speak(self, now: float, timeout_s: float) -> bool:
        return now >= self.sent_at + _IDLE_TIMEOUTS * timeout_s

    def overdue_s(self, now: float, timeout_s: float) -> float:
        """For how long the other end has been silent when it should not be."""
        rest_s = _IDLE_TIMEOUTS * timeout_s if self._other_end_may_rest(timeout_s) else 0.0
        return now - max(self.heard_at + rest_s, self._woken_at)

    def _other_end_may_rest(self, timeout_s: float) -> bool:
        """It has been heard in the second half of the busy time, so its next beat may not come."""
        return self.heard_at > self._used_at + timeout_s
