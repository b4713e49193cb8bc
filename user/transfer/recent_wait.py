"""How long this user's clients have waited of late, for the server to compare with other users."""

import math

_MIB = 1 << 20
_MEMORY_S = 5.0  # Older waits fade at this pace, so that a change in a link's rate shows soon.
_FORGOTTEN_S = 600.0  # With no download for this long, nothing is known.


class RecentWait:
    """Seconds for each MiB, with the start of a download counted as one MiB more. So clients of
    large files and clients of small ones have like figures on like links."""

    def __init__(self) -> None:
        self._waited_s = self._work = 0.0
        self._at = -math.inf

    def add(self, waited_s: float, size: int, now: float, *, first: bool) -> None:
        kept, self._at = math.exp((self._at - now) / _MEMORY_S), now
        self._waited_s = kept * self._waited_s + waited_s
        self._work = kept * self._work + size / _MIB + first

    def seconds(self, now: float) -> float:
        """0 if it is not known."""
        known = self._work and now - self._at < _FORGOTTEN_S
        return self._waited_s / self._work if known else 0.0
