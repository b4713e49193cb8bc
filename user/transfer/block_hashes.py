"""The hashes of a file's blocks, trusted once together they give the catalogue's digest."""

import contextlib
import math
from collections.abc import Collection, Iterator

from blake3 import blake3

from srds.common.store.cache import Cache, NotCachedError
from srds.common.store.catalogue import Entry
from srds.common.store.digest import HASH_BYTES, block_count, block_range, combine
from srds.common.wire.packing import Buffer

_ASK_AGAIN_S = 3.0
_PAGES_AT_ONCE = 32  # A long list then takes few round trips, and holds up little else.


class BlockHashes:
    """A file of one block needs no list. `data` is the list, once all of it has come.

    The server sends it in pages. The first tells how long they are, and the rest are asked for
    many at a time.
    """

    def __init__(self, entry: Entry, saved: bytes) -> None:
        self._digest, self._blocks = entry.digest, block_count(entry.size)
        self.data = saved if combine([saved]) == entry.digest else b""
        self._pages: dict[int, bytes] = {}  # By their first blocks.
        self._asked: set[int] = set()
        self._page_blocks = 0
        self._next = 0  # Every hash before this block is here.
        self._most_pages = 0
        self._ask_at = -math.inf
        self._may_ask_ahead = False
        self._computing: Iterator[None] | None = None

    @property
    def ready(self) -> bool:
        return self._blocks <= 1 or bool(self.data)

    def matches(self, block: int, content: Buffer) -> bool:
        found = blake3(content).digest()
        if self._blocks == 1:
            return combine([found]) == self._digest
        return found == self.data[block * HASH_BYTES : (block + 1) * HASH_BYTES]

    def due(self, paths: Collection[str], now: float) -> list[tuple[str, int]]:
        """The pages to ask for now, each as a path and a first block."""
        if self.ready or not paths:
            return []
        if now >= self._ask_at:  # At first, or after a silence: one page, by every path.
            self._ask_at, self._may_ask_ahead = now + _ASK_AGAIN_S, False
            self._asked = {self._next}
            return [(path, self._next) for path in paths]
        if not self._may_ask_ahead:
            return []
        self._may_ask_ahead, in_turn = False, sorted(paths)
        ahead = range(self._next, self._blocks, self._page_blocks)[:_PAGES_AT_ONCE]
        new = [first for first in ahead if first not in self._pages and first not in self._asked]
        self._asked.update(new)
        return [(in_turn[first // self._page_blocks % len(in_turn)], first) for first in new]

    def on_page(self, first_block: int, page: bytes, now: float) -> bool:
        """Whether this is progress. A list that does not match is asked for again, and its pages
        are no progress the second time."""
        blocks, rest = divmod(len(page), HASH_BYTES)
        if self.ready or rest or not blocks or first_block in self._pages:
            return False
        if not first_block:
            self._page_blocks = blocks
        if blocks != min(self._page_blocks, self._blocks - first_block):
            return False
        if first_block % self._page_blocks:
            return False
        self._pages[first_block] = page
        self._ask_at, self._may_ask_ahead = now + _ASK_AGAIN_S, True
        progress = len(self._pages) > self._most_pages
        self._most_pages = max(self._most_pages, len(self._pages))
        while self._next in self._pages:
            self._next += self._page_blocks
        if self._next >= self._blocks:
            data = b"".join(self._pages[first] for first in sorted(self._pages))
            self.data = data if combine([data]) == self._digest else b""
            self._pages, self._next, self._page_blocks, self._may_ask_ahead = {}, 0, 0, False
        return progress or self.ready

    def compute(self, entry: Entry, cache: Cache) -> bool:
        """Hash one more block of a file that is cached whole, and say whether there was one.
        This is slower than asking, but needs no server."""
        if self.ready or cache.held.get(entry.key, 0) < entry.size:
            return False
        self._computing = self._computing or self._computed(entry, cache)
        return next(self._computing, self) is not self

    def _computed(self, entry: Entry, cache: Cache) -> Iterator[None]:
        found = []
        with contextlib.suppress(NotCachedError):
            for block in range(self._blocks):
                offset, length = block_range(block, entry.size)
                stripe, data = entry.stripe_at(offset), memoryview(bytearray(length))
                cache.gather(stripe.id, [(offset - stripe.offset, length)], data)
                found.append(blake3(data).digest())
                yield
        if combine(found) == self._digest:
            self.data = b"".join(found)
            yield
