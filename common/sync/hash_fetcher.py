"""Gets the block hashes of the files that a node reads or caches, so that they are kept with it."""

import functools
from collections.abc import Callable, Collection
from dataclasses import dataclass, field

from srds.common.model.packing import FormatError
from srds.common.store.block_hashes import BlockHashes
from srds.common.store.catalogue import Entry
from srds.common.store.digest import HASH_BYTES, block_count
from srds.common.sync.fetcher import Ending, Fetcher, Priority, Want
from srds.common.wire.fill_messages import AskHashes

_AT_ONCE_FOR_THE_CACHE = 8


@dataclass
class _List:
    entry: Entry
    received: bytearray = field(default_factory=bytearray)


class HashFetcher:
    """`on_end` hears of a file's key, and of why its hashes were refused if they were."""

    def __init__(
        self, node: str, fetcher: Fetcher, hashes: BlockHashes, on_end: Callable[[bytes, str], None]
    ) -> None:
        self._node, self._fetcher, self._hashes, self._on_end = node, fetcher, hashes, on_end
        self._wants: dict[bytes, Want] = {}
        self._for_the_cache: dict[bytes, Entry] = {}  # Not wanted yet.

    @property
    def is_filling(self) -> bool:
        """Whether the cache is still to get some."""
        wants = self._wants.values()
        return bool(self._for_the_cache) or any(w.priority is Priority.BACKGROUND for w in wants)

    def want_now(self, entry: Entry, via: Collection[str] = ()) -> None:
        """`via` has the neighbours who hold them, if the server is away."""
        want = self._wants.get(entry.key)
        if want and want.needs_server and not self._fetcher.from_server:
            self._fetcher.withdraw(self._wants.pop(entry.key))
        if entry.key not in self._wants:
            self._add(_List(entry), Priority.WAITING, via)

    def want_later(self, entry: Entry) -> None:
        if not self._hashes.is_kept(entry):
            self._for_the_cache[entry.key] = entry

    def work(self) -> None:
        while self._for_the_cache and len(self._wants) < _AT_ONCE_FOR_THE_CACHE:
            entry = self._for_the_cache.pop(next(iter(self._for_the_cache)))
            if entry.key not in self._wants and not self._hashes.is_kept(entry):
                self._add(_List(entry), Priority.BACKGROUND)

    def _add(self, hashes: _List, priority: Priority, via: Collection[str] = ()) -> None:
        key = hashes.entry.key
        want = Want(
            lambda number: AskHashes(self._node, number, key, len(hashes.received) // HASH_BYTES),
            functools.partial(self._on_ended, hashes),
            priority,
            subject=key,
            on_pages=functools.partial(self._on_pages, hashes),
            via=via,
            needs_server=priority is Priority.BACKGROUND,
        )
        self._wants[key] = self._fetcher.add(want)

    def _on_pages(self, hashes: _List, pages: list[bytes]) -> bool:
        hashes.received += b"".join(pages)
        whole = len(hashes.received) >= block_count(hashes.entry.size) * HASH_BYTES
        if whole and not self._hashes.save(hashes.entry, bytes(hashes.received)):
            raise FormatError("the hashes of its blocks do not match the catalogue's digest")
        return whole

    def _on_ended(self, hashes: _List, want: Want) -> None:
        del self._wants[key := hashes.entry.key]
        if want.ending is Ending.INTERRUPTED and not want.fruitful:
            self._add(hashes, want.priority, want.via)  # It goes on from where it is.
        else:
            self._on_end(key, want.reason)
