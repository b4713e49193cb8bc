"""A large mapping of which a copy is cheap, so that a small change makes a new version quickly."""

from collections.abc import ItemsView, Iterable, Iterator, KeysView, Mapping, ValuesView
from typing import TypeVar

V = TypeVar("V")
# A copy takes time in proportion to the recent changes, and merging them in proportion to all
# items. With 250,000 items, the two are about equal at this many changes.
_MAX_RECENT = 1024


class Layered(Mapping[bytes, V]):
    """Copies share most of their items, and each keeps its own recent changes on top of those.

    No value is None. A mapping that has been copied must not be changed any more.
    """

    def __init__(self, items: Iterable[tuple[bytes, V]] = ()) -> None:
        self._base = dict(items)
        self._shared = False
        self._recent: dict[bytes, V | None] = {}  # None hides an item of the base.
        self._extra = 0  # How many more items there are than in the base.

    def get(self, key: bytes) -> V | None:  # type: ignore[override]
        return self._recent[key] if key in self._recent else self._base.get(key)

    def __getitem__(self, key: bytes) -> V:
        if (value := self.get(key)) is None:
            raise KeyError(key)
        return value

    def __contains__(self, key: object) -> bool:
        return self._recent[key] is not None if key in self._recent else key in self._base

    def __len__(self) -> int:
        return len(self._base) + self._extra

    def __iter__(self) -> Iterator[bytes]:
        return iter(self._merged())

    def keys(self) -> KeysView[bytes]:
        return self._merged().keys()

    def values(self) -> ValuesView[V]:
        return self._merged().values()

    def items(self) -> ItemsView[bytes, V]:
        return self._merged().items()

    def update(self, items: Iterable[tuple[bytes, V]]) -> None:
        if not self._shared:
            self._base.update(items)
            return
        for key, value in items:
            self._extra += key not in self
            self._recent[key] = value

    def remove(self, key: bytes) -> V | None:
        """Returns the value, if there was one."""
        if not self._shared:
            return self._base.pop(key, None)
        if (value := self.get(key)) is not None:
            self._extra -= 1
            self._recent[key] = None
        return value

    def copy(self) -> "Layered[V]":
        new = Layered[V]()
        if len(self._recent) > _MAX_RECENT:
            new._base = self._merged()
        else:
            new._base, new._shared = self._base, True
            new._recent, new._extra = self._recent.copy(), self._extra
        return new

    def _merged(self) -> dict[bytes, V]:
        if not self._recent:
            return self._base
        merged = self._base.copy()
        for key, value in self._recent.items():
            if value is None:
                merged.pop(key, None)
            else:
                merged[key] = value
        return merged
