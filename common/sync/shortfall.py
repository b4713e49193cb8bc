"""What a node's cache lacks of the catalogue, and in which order to ask for it."""

import heapq

from srds.common.store.catalogue import Entry
from srds.common.wire.fill_messages import MAX_EDGES

_Place = tuple[int, int, bytes]


class Shortfall:
    """`missing` has the bytes still to come of each file of the library. A file that the
    cache lacks is not missing if it is absent or was declined, but the server must not count on
    it."""

    def __init__(self) -> None:
        self.missing: dict[bytes, int] = {}
        self.missing_bytes = 0
        self.version = 0
        self.toggles: set[int] = set()  # Where each run of lacked numbers starts, and stops.
        self._lacking: dict[bytes, Entry] = {}
        self._queued: dict[bytes, _Place] = {}  # Not yet asked for.
        self._heap: list[_Place] = []  # The same in order, among places that have lapsed.

    def has_queued(self, before: Entry | None = None) -> bool:
        return bool(self._queued) and not (before and self._heap[0][:2] >= before.fill_order)

    def add(self, entry: Entry, missing_bytes: int | None) -> None:
        """None is for a file that is not to be filled."""
        key = entry.key
        self.remove(key)
        self._lacking[key] = entry
        self._toggle(entry.number)
        if missing_bytes is not None:
            self.missing[key] = missing_bytes
            self.missing_bytes += missing_bytes

    def on_filled(self, key: bytes, *, whole: bool) -> None:
        """A file that is held whole lacks the parity that its tier may give the node."""
        entry = self._lacking.get(key)
        if not (whole and entry and (entry.codes or entry.stripe_codes)):
            self.remove(key)
        else:
            self._queued.pop(key, None)
            self.missing_bytes -= self.missing.pop(key, 0)
            self.version += 1

    def remove(self, key: bytes) -> None:
        if key in self._lacking:
            self._queued.pop(key, None)
            self._toggle(self._lacking.pop(key).number)
            self.missing_bytes -= self.missing.pop(key, 0)

    def enqueue(self, key: bytes) -> None:
        """Have it asked for, if it is missing."""
        if key in self.missing:
            self._queued[key] = place = (*self._lacking[key].fill_order, key)
            heapq.heappush(self._heap, place)
            if len(self._heap) > 2 * len(self._queued) + 64:
                self._heap = sorted(self._queued.values())

    def take(self, before: Entry | None = None) -> Entry | None:
        """The next to ask for, if it comes `before` that one. It stays missing, but leaves the
        queue."""
        while self.has_queued(before):
            place = heapq.heappop(self._heap)
            if self._queued.get(key := place[-1]) == place:
                del self._queued[key]
                return self._lacking[key]
        return None

    def edges(self, numbers: int) -> tuple[int, ...]:
        """As a `Holdings` message has them. If they are too many, it claims less."""
        return tuple(sorted(self.toggles ^ {numbers})[: MAX_EDGES - 1])

    def _toggle(self, number: int) -> None:
        self.toggles ^= {number, number + 1}
        self.version += 1
