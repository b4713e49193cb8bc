"""The room that a user's downloads take, and which of them go when there is too little."""

from collections import Counter, OrderedDict
from collections.abc import Callable, Iterator

from srds.common.store.keep_order import KeepOrder

KEY_CHARACTERS = 32


def key_of(name: str) -> bytes:
    """Of the file that a stripe of this name belongs to. Any other name has an empty one."""
    try:
        return bytes.fromhex(name[:KEY_CHARACTERS])
    except ValueError:
        return b""


class DownloadRoom:
    """Stripes go by their names. The **recent** ones take up to `limit_bytes`, and the least
    recently used make room. Those are then **retained**, in the room that the cache leaves spare,
    and go in the `order` of the site's own demand. A pinned stripe stays, even beyond all limits.

    `spare_bytes` is None until it is known, and until then nothing that is retained goes.
    `is_popular` and `is_cached` are asked of a file's key. A lone user also puts its cache's files
    in the `order`: `give_up` drops one of them and returns its bytes, up to `yielding_bytes` in
    all.
    """

    def __init__(self, limit_bytes: int) -> None:
        self.limit_bytes = limit_bytes
        self.spare_bytes: int | None = None
        self.yielding_bytes = self._cache_bytes = 0
        self.order = KeepOrder[bytes]()
        self.is_popular: Callable[[bytes], bool] = lambda key: False
        self.is_cached: Callable[[bytes], bool] = lambda key: False
        self.give_up: Callable[[bytes], int] = lambda key: 0
        self.sizes: dict[str, int] = {}
        self.pins = Counter[str]()
        self.total_bytes = self._recent_bytes = self.times_full = 0
        self._recent = OrderedDict[str, None]()
        self._retained: dict[bytes, dict[str, None]] = {}  # By key; ordered sets.
        self._dispensable: dict[str, None] = {}

    @property
    def room_bytes(self) -> int:
        return self.limit_bytes + (self.spare_bytes or 0)

    @property
    def most_bytes(self) -> int:
        """The room that there would be, if the cache gave up all that it may."""
        return max(self.room_bytes, self.limit_bytes + self.yielding_bytes)

    @property
    def is_pooled(self) -> bool:
        """While the tiers leave most of the cache spare, the room is first for what no neighbour
        has."""
        return 2 * (self.spare_bytes or 0) > self._cache_bytes

    def resize(self, cache_bytes: int, filled_bytes: int) -> None:
        """The cache has this size, and so much of it is in use."""
        self._cache_bytes, self.spare_bytes = cache_bytes, max(0, cache_bytes - filled_bytes)
        self.order.disk_bytes = cache_bytes + self.limit_bytes

    def retains(self, key: bytes) -> bool:
        return key in self._retained

    def rank(self, key: bytes) -> None:
        """Give the file its place in the `order`, as popular or not."""
        self.order.keep(key, popular=self.is_popular(key))

    def rank_again(self, key: bytes) -> None:
        """The file may have become popular, or ceased to be."""
        if self.retains(key):
            self.rank(key)

    def note(self, name: str, size: int) -> None:
        """The stripe has just been used, and takes this much now."""
        if name in self._recent:
            self._recent_bytes -= self.sizes[name]
            self._recent.move_to_end(name)
        elif name in self.sizes:
            self._stop_retaining(name)
        self._recent[name] = None
        self._recent_bytes += size
        self.total_bytes += size - self.sizes.get(name, 0)
        self.sizes[name] = size

    def touch(self, name: str) -> None:
        if name in self.sizes:
            self.note(name, self.sizes[name])

    def dispense_with(self, name: str) -> None:
        """It goes before all that are not so marked."""
        if name in self.sizes:
            self._dispensable[name] = None

    def on_neighbour_has(self, name: str) -> None:
        if self.is_pooled:
            self.dispense_with(name)

    def forget(self, name: str) -> None:
        size = self.sizes.pop(name, 0)
        self.total_bytes -= size
        self._dispensable.pop(name, None)
        if name in self._recent:
            del self._recent[name]
            self._recent_bytes -= size
        else:
            self._stop_retaining(name)

    def in_excess(self, sparing: str = "") -> Iterator[str]:
        """The stripes that must go. The caller removes each before it takes the next."""
        if self._recent_bytes <= self.limit_bytes and self.total_bytes <= self.room_bytes:
            return
        staying = {sparing, *self.pins}
        while self._recent_bytes > self.limit_bytes and (name := _first(self._recent, staying)):
            if self.is_cached(key_of(name)):
                yield name
            else:
                self._retain(name)
        if self.spare_bytes is None:
            return
        # A stripe that is larger than all the room does not push out the others.
        beyond = sum(
            size for name in staying if (size := self.sizes.get(name, 0)) > self.room_bytes
        )
        while self.total_bytes - beyond > self.room_bytes:
            self.times_full += 1
            if name := _first(self._dispensable, staying):
                yield name
            elif (key := self.order.first_to_go()) in self._retained:
                yield next(iter(self._retained[key]))
            elif key is not None:
                self.order.discard(key)
                self.spare_bytes += self.give_up(key)
            elif name := _first(self._recent, staying):
                yield name
            else:
                return

    def _retain(self, name: str) -> None:
        del self._recent[name]
        self._recent_bytes -= self.sizes[name]
        self._retained.setdefault(key := key_of(name), {})[name] = None
        self.rank(key)

    def _stop_retaining(self, name: str) -> None:
        if name in (names := self._retained.get(key := key_of(name), {})):
            del names[name]
            if not names:
                del self._retained[key]
                if not self.is_cached(key):
                    self.order.discard(key)


def _first(names: dict[str, None], staying: set[str]) -> str | None:
    return next((name for name in names if name not in staying), None)
