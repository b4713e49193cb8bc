"""A bounded mapping that forgets what was used least recently."""

from collections import OrderedDict
from collections.abc import Callable
from typing import Generic, TypeVar

K = TypeVar("K")
V = TypeVar("V")


class Lru(Generic[K, V]):
    """The weights of the values add up to at most `limit`, except that the newest always stays.

    `release` is called for each value that leaves, for whatever reason: it can close a file.
    """

    def __init__(self, limit: int, release: Callable[[V], object] = lambda _: None) -> None:
        self._limit, self._release = limit, release
        self._items: OrderedDict[K, tuple[V, int]] = OrderedDict()
        self._weight = 0

    def __contains__(self, key: object) -> bool:
        return key in self._items

    def __len__(self) -> int:
        return len(self._items)

    def get(self, key: K) -> V | None:
        """The value, which now counts as just used."""
        if key not in self._items:
            return None
        self._items.move_to_end(key)
        return self._items[key][0]

    def put(self, key: K, value: V, weight: int = 1) -> V:
        """Store the value and return it. Putting the same value again only changes its weight."""
        if old := self._items.pop(key, None):
            self._weight -= old[1]
            if old[0] is not value:
                self._release(old[0])
        self._items[key] = value, weight
        self._weight += weight
        while self._weight > self._limit and len(self._items) > 1:
            self.discard(next(iter(self._items)))
        return value

    def discard(self, key: K) -> None:
        if item := self._items.pop(key, None):
            self._weight -= item[1]
            self._release(item[0])

    def clear(self) -> None:
        for key in list(self._items):
            self.discard(key)
