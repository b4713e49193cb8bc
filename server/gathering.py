"""Collect requests until they are worth coding together."""

import math
from collections import defaultdict, deque
from collections.abc import Callable, Collection

from srds.server.planning import Asked

_MAX_WAITING = 64  # For one user.
_REMEMBERED_ASKS = 256
_SERVED_ALONE_S = 60.0


class Gathering:
    """A round has one ask from each user who has any. `expected` users make it leave at once."""

    def __init__(self, window_s: float, expected: Collection[int]) -> None:
        self._window_s, self._expected = window_s, frozenset(expected)
        self._waiting: dict[int, list[Asked]] = {}
        self._seen: dict[int, deque[int]] = defaultdict(lambda: deque(maxlen=_REMEMBERED_ASKS))
        self._alone_until: dict[int, float] = {}

    def is_new(self, user: int, ask: int) -> bool:
        """An ask comes through each of the user's relays, and only the first copy counts."""
        if ask in self._seen[user]:
            return False
        self._seen[user].append(ask)
        return True

    def add(self, asked: Asked) -> bool:
        if room := len(self.of(asked.user)) < _MAX_WAITING:
            self._waiting.setdefault(asked.user, []).append(asked)
        return room

    def of(self, user: int) -> list[Asked]:
        return self._waiting.get(user, [])

    def forget(self, user: int, which: Callable[[Asked], bool]) -> None:
        self._waiting[user] = [asked for asked in self.of(user) if not which(asked)]
        if not self._waiting[user]:
            del self._waiting[user]

    def serve_alone(self, user: int, now: float) -> None:
        self._alone_until[user] = now + _SERVED_ALONE_S

    def due_at(self) -> float:
        if self._waiting and self._expected <= self._waiting.keys():
            return -math.inf
        return min((own[0].at for own in self._waiting.values()), default=math.inf) + self._window_s

    def take(self, now: float) -> list[Asked]:
        """The next round's asks, by user."""
        slow = [user for user in self._waiting if self._alone_until.get(user, -math.inf) > now]
        taken = [self._waiting[user][0] for user in slow[:1] or sorted(self._waiting)]
        for asked in taken:
            self.forget(asked.user, asked.__eq__)
        return taken
