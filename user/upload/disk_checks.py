"""Wrong bytes between neighbours: each side checks its own disk, in the background."""

from collections import deque
from collections.abc import Callable, Collection, Generator, Iterator

from srds.common.store.cache import NotCachedError
from srds.common.store.catalogue import Entry
from srds.common.store.digest import BLOCK_BYTES, block_count, block_range
from srds.user.disk.own_bytes import OwnBytes
from srds.user.disk.whole_stripes import span_of
from srds.user.transfer.block_hashes import BlockHashes

_MAX_WAITING = 64  # Checks beyond these are dropped. A fault that lasts asks for another.


class DiskChecks:
    """Runs one check at a time, however many wrong bytes or accusations come."""

    def __init__(self, own: OwnBytes, entry_of: Callable[[bytes], Entry | None]) -> None:
        self._own, self._entry_of = own, entry_of
        self._waiting: deque[Iterator[None]] = deque()
        self._blamed: set[bytes] = set()

    def accuse(self, coded_with: Collection[bytes], report: Callable[[], None]) -> None:
        """A helper's bytes were wrong once this user had XORed these files out of them. So call
        `report` only if this user's own cache of them is sound."""

        def check() -> Iterator[None]:
            cache = self._own.cache
            if cached <= cache.held.keys() and not (yield from cache.scrub(sorted(cached))):
                report()

        cached = {key for key in coded_with if key in self._own.cache.held}
        if len(self._waiting) < _MAX_WAITING:
            self._waiting.append(check())

    def on_blamed(self, keys: Collection[bytes]) -> None:
        """Drop whatever is damaged of these files, in the cache and among the downloads."""
        for key in sorted(keys):
            if key not in self._blamed and len(self._waiting) < _MAX_WAITING:
                self._blamed.add(key)
                self._waiting.append(self._check_file(key))

    def work(self) -> bool:
        """Take a step, and say whether there is another."""
        if self._waiting and next(self._waiting[0], self) is self:
            self._waiting.popleft()
        return bool(self._waiting)

    def _check_file(self, key: bytes) -> Iterator[None]:
        yield from self._own.cache.scrub([key])
        if entry := self._entry_of(key):
            downloads = self._own.downloads
            hashes = BlockHashes(entry, downloads.hashes(key))
            for stripe in list(downloads.whole.within(entry, 0, entry.size)):
                offset, length = span_of(stripe, entry.size)
                blocks = range(offset // BLOCK_BYTES, block_count(offset + length))
                # Without the hashes nothing can be vouched for.
                if not hashes.ready or not (yield from self._are_right(entry, hashes, blocks)):
                    downloads.discard(stripe)
        self._blamed.discard(key)

    def _are_right(
        self, entry: Entry, hashes: BlockHashes, blocks: range
    ) -> Generator[None, None, bool]:
        for block in blocks:
            where = block_range(block, entry.size)
            try:
                self._own.downloads.gather_plain(
                    entry, [where], data := memoryview(bytearray(where[1]))
                )
            except NotCachedError:
                return False
            if not hashes.matches(block, data):
                return False
            yield
        return True
