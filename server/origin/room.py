"""Keeps the store within `--origin-disk`, and within what the disk really has.

A body is dropped for another only once that one is whole, so a response that is cut or too large
costs nothing. Until then, and while the old ones are being read, the store may be twice its size.
"""

from collections.abc import Callable, Sequence

from srds.common.model.pins import Pins
from srds.common.model.text import human_bytes
from srds.common.store.catalogue import MAX_FILES
from srds.server.origin.bodies import on_disk
from srds.server.origin.store import OriginStore
from srds.server.origin.stored import Stored

_IN_USE_S = 3.0  # A user names the files that it is reading every second, so it may miss twice.
# Ranking looks at every body, so one ranking serves for a while. But it does not know the bodies
# that come after it, so only its lowest part is dropped before they are ranked again.
_RANKING_S, _RANKING_PARTS = 10.0, 16
_UNKNOWN_SIZE_SHARE = 0.1  # How much of a full disk is cleared for a body of no stated length.


class DiskBudget:
    """For any thread. `requests` gives how often each name was asked for: the least go first, and
    `pins` last. `dropped` collects the keys of the bodies that went."""

    def __init__(
        self,
        store: OriginStore,
        limit_bytes: int,
        requests: Callable[[Sequence[bytes]], list[int]],
        pins: Pins,
    ) -> None:
        self.pins, self.dropped = pins, set[bytes]()
        self._store, self._bodies = store, store.bodies
        self.limit_bytes, self._requests = limit_bytes, requests
        self._ranking: list[bytes] = []  # The least valuable last.
        self._ranked_s = 0.0

    @property
    def is_full(self) -> bool:
        return self._bodies.used_bytes > self.limit_bytes

    @property
    def spare_bytes(self) -> int:
        """What may still come before anything is dropped for it."""
        return 2 * self.limit_bytes - self._bodies.used_bytes

    def make_for(self, size: int, more: int, length: int | None) -> str:
        """Let a draft of `size` grow by `more`. Returns why it cannot, or else nothing."""
        bodies, whole = self._bodies, length or size + more
        if on_disk(whole) > self.limit_bytes:
            return f"it is larger than the store of {human_bytes(self.limit_bytes)}"
        with self._store.lock:
            while bodies.draft_bytes + more > self.spare_bytes:
                if not (self.is_full and self._drop_one()):
                    return "the store is full of files that are being sent"
            free = bodies.free_bytes()
            may_clear = bodies.used_bytes * (1 if length else _UNKNOWN_SIZE_SHARE)
            needed = whole - size if length else whole
            if free < max(more, whole - size) and needed > free + may_clear:
                return "the server's disk has no room for it"
            while bodies.free_bytes() < more:
                if not self._drop_one():
                    return "the server's disk is full of files that are being sent"
        return ""

    def tidy(self) -> None:
        """Drop what is beyond the limits, as far as it is not in use."""
        with self._store.lock:
            while (self.is_full or self._bodies.free_bytes() < 0) and self._drop_one():
                pass
            if len(self._store.rows) > MAX_FILES:
                responses = list(self._store.rows.values())
                ranked = sorted(zip(self._values(responses), range(len(responses)), strict=True))
                for _, place in ranked[: len(responses) // _RANKING_PARTS + 1]:
                    self._store.forget(responses[place])

    def is_in_use(self, key: bytes) -> bool:
        return self._bodies.was_used(key, _IN_USE_S)

    def _drop_one(self) -> bool:
        """False if there is nothing that may go."""
        if abs(self._store.now_s() - self._ranked_s) > _RANKING_S:
            self._ranking = []
        while True:
            if not self._ranking:
                self._ranking, self._ranked_s = self._least_valuable(), self._store.now_s()
            if not self._ranking:
                return False
            key = self._ranking.pop()
            if key in self._bodies.by_key and not self.is_in_use(key):
                self._store.drop_body(key)
                self.dropped.add(key)
                return True

    def _least_valuable(self) -> list[bytes]:
        """A pinned body goes only if all are pinned, and not just because the others are in use."""
        values = dict.fromkeys(self._bodies.by_key, (False, False, 0, 0.0))
        responses = [one for one in self._store.rows.values() if one.head.key in values]
        for stored, value in zip(responses, self._values(responses), strict=True):
            values[stored.head.key] = max(values[stored.head.key], value)
        unpinned = [key for key, (pinned, *_) in values.items() if not pinned]
        idle = [key for key in unpinned or values if not self.is_in_use(key)]
        idle.sort(key=values.__getitem__)
        return idle[: len(idle) // _RANKING_PARTS + 1][::-1]

    def _values(self, responses: Sequence[Stored]) -> list[tuple[bool, bool, int, float]]:
        """Those of an origin that is not configured any more go first."""
        counts, values = self._requests([one.head.name for one in responses]), []
        for stored, count in zip(responses, counts, strict=True):
            head = stored.head
            useful = self._store.is_served(stored) and head.status < 400
            values.append((useful and head.name in self.pins, useful, count, head.asked_s))
        return values
