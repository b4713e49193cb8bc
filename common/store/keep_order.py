"""Which of a site's files goes first when its disk is full: the one that it asks for least."""

import heapq
import itertools
from collections.abc import Hashable
from typing import Generic, TypeVar

Key = TypeVar("Key", bound=Hashable)

# A count halves whenever the site's clients have read this many times what its disk holds. So the
# memory suits a busy site and a quiet one alike.
_HALF_LIFE_DISKS = 8
# All sites together have far more requests to go by than one has. So a file that is popular among
# them counts as this many requests more, which a site's own favourites soon outweigh.
_POPULAR_REQUESTS = 2.5
_MAX_COUNTS = 100_000  # Of files that are not kept.
_MAX_WEIGHT = 1e12

_Place = tuple[float, int]  # A file's count, and when it was last asked for.


class KeepOrder(Generic[Key]):
    """Counts are also remembered of files that have gone. They fade because each new request is
    given more weight than the last, so the order of the others never has to be renewed."""

    def __init__(self) -> None:
        self.disk_bytes = 0
        self._counts: dict[Key, _Place] = {}
        self._weight = 1.0
        self._turns = itertools.count(1)
        self._kept: dict[Key, tuple[bool, _Place]] = {}  # Whether it is popular, and its place.
        # By popularity, with places that have lapsed among them.
        self._heaps: dict[bool, list[tuple[_Place, Key]]] = {False: [], True: []}

    def __contains__(self, key: Key) -> bool:
        return key in self._kept

    def on_requested(self, key: Key, requests: float, size: int) -> None:
        """Clients have read this part of a file of this size."""
        self._weight *= 2 ** min(
            requests * size / (_HALF_LIFE_DISKS * self.disk_bytes or size or 1), 1
        )
        count, _ = self._counts.pop(key, (0.0, 0))
        self._counts[key] = (count + requests * self._weight, next(self._turns))
        if key in self._kept:
            self.keep(key, popular=self._kept[key][0])
        if self._weight > _MAX_WEIGHT or len(self._counts) > len(self._kept) + _MAX_COUNTS:
            self._renew()

    def keep(self, key: Key, *, popular: bool) -> None:
        """Of files that were never asked for, the one that was kept last goes first."""
        place = self._counts.get(key) or self._kept.get(key, (False, (0.0, -next(self._turns))))[1]
        if self._kept.get(key) != (popular, place):
            self._kept[key] = popular, place
            heapq.heappush(self._heaps[popular], (place, key))
            if sum(map(len, self._heaps.values())) > 2 * len(self._kept) + 64:
                self._sort()

    def discard(self, key: Key) -> None:
        self._kept.pop(key, None)

    def first_to_go(self) -> Key | None:
        firsts = []
        for popular, heap in self._heaps.items():
            while heap and self._kept.get(heap[0][1]) != (popular, heap[0][0]):
                heapq.heappop(heap)
            if heap:
                (count, _), key = heap[0]
                firsts.append((count + popular * _POPULAR_REQUESTS * self._weight, key))
        return min(firsts, key=lambda first: first[0])[1] if firsts else None

    def _renew(self) -> None:
        """Scale the counts down, and forget the older half of those of files that have gone."""
        gone = [key for key in self._counts if key not in self._kept]
        for key in gone[: max(0, len(gone) - _MAX_COUNTS // 2)]:
            del self._counts[key]
        self._counts = {key: (n / self._weight, turn) for key, (n, turn) in self._counts.items()}
        self._kept = {
            key: (popular, self._counts.get(key, place))
            for key, (popular, place) in self._kept.items()
        }
        self._weight = 1.0
        self._sort()

    def _sort(self) -> None:
        self._heaps = {False: [], True: []}
        for key, (popular, place) in self._kept.items():
            self._heaps[popular].append((place, key))
        for heap in self._heaps.values():
            heapq.heapify(heap)
