"""Fills a node's cache in batches of files. Each batch goes through the states of `BatchState`.

A local batch asks the server for nothing but its indexes, and never waits behind the others.
Whatever a batch leaves unfinished goes back to the queue.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from enum import Enum, auto

from srds.common.model.intervals import Range
from srds.common.model.packing import Buffer, unpack
from srds.common.net.node import Node
from srds.common.store.catalogue import Entry
from srds.common.sync.drafting import Drafting, LackedPart
from srds.common.sync.fetcher import Ending, Priority, Want
from srds.common.sync.fill_queue import FillQueue
from srds.common.sync.replica import Replica
from srds.common.sync.shortfall import Shortfall
from srds.common.wire.fields import StripeId
from srds.common.wire.fill_messages import MAX_PARTS, AskIndexes, AskParts, Index

_BATCHES = 3  # Two are asked for while the third is prepared, so the links never wait for one.
# Files that have since come to rank higher get batches of their own, since the other nodes are
# asking for them now.
_OVERTAKING_BATCHES = 2
_MAX_ASK_BYTES = 1 << 20  # Well within a frame.
_ENTRIES_PER_TURN = 16


class BatchState(Enum):
    INDEXING = auto()  # It waits to hear which ranges to cache.
    PREPARING = auto()  # It takes what the node has already.
    ASKED = auto()


@dataclass(eq=False)
class _Batch:
    """`advanced` has the files of which new bytes have arrived."""

    entries: dict[bytes, Entry]
    local: bool = False
    state: BatchState = BatchState.INDEXING
    want: Want | None = None
    preparing: Iterator[None] | None = None
    advanced: set[bytes] = field(default_factory=set)


class Filler:
    """`is_fetching` says whether more of a file is about to be among the downloads, and
    `is_whole` whether the node is to hold all of it, whatever its tier."""

    def __init__(
        self,
        node: Node,
        replica: Replica,
        shortfall: Shortfall,
        is_fetching: Callable[[bytes], bool],
        is_whole: Callable[[bytes], bool],
    ) -> None:
        self._node, self._replica, self._shortfall = node, replica, shortfall
        self._cache, self._fetcher = replica.store.cache, replica.fetcher
        self._is_fetching, self._is_whole = is_fetching, is_whole
        self._drafting = Drafting(node, replica, self._on_filled, self._on_failed)
        self._queue = FillQueue(node, self._cache, shortfall)
        self._batches: list[_Batch] = []

    @property
    def stuck(self) -> bool:
        return self._queue.stuck

    def on_assigned(self, key: bytes, entry: Entry | None, *, another_part: bool = False) -> None:
        """`entry` is what the cache now lacks of this file, or None if it lacks nothing. If it is
        to hold `another_part` than before, what has been asked for is of no use."""
        self._leave_batches(key, entry.number if entry and not another_part else None)
        self._queue.forget(key)
        if not entry:
            self._drafting.mismatched.pop(key, None)
            return
        if draft := self._cache.drafts.get(key):
            draft.entry = entry
        self._queue.add(entry, downloaded=bool(self._drafting.downloaded_ranges(entry)))

    def on_downloaded(self, entry: Entry) -> None:
        if entry.key in self._shortfall.missing and self._drafting.downloaded_ranges(entry):
            self._queue.add(entry, downloaded=True)

    def on_data(self, stripe: StripeId, ranges: list[Range], data: Buffer, helper: str) -> None:
        if self._drafting.write(stripe, ranges, data, helper):
            for batch in self._batches:
                if stripe.key in batch.entries:
                    batch.advanced.add(stripe.key)

    def work(self) -> float:
        """Returns the seconds until more is due, unless a message comes first."""
        if not self._shortfall.missing and not self._batches:
            return math.inf
        self._queue.end_pauses()
        for batch in [one for one in self._batches if not one.entries]:
            self._close(batch)
        indexing = any(one.local or one.state is BatchState.INDEXING for one in self._batches)
        if self._replica.server_paths and not indexing:
            self._take_batch()
        # Batches are prepared and asked for in their order.
        first = next((one for one in self._batches if one.state is not BatchState.ASKED), None)
        if first and first.preparing:
            next(first.preparing, None)
            return 0.0
        return self._queue.idle_s()

    def _take_batch(self) -> None:
        entries = self._queue.take_local()
        local = bool(entries)
        for key in entries:
            self._leave_batches(key)
        if not local and len(self._batches) < _BATCHES + _OVERTAKING_BATCHES:
            last = self._last_entry() if len(self._batches) >= _BATCHES else None
            entries = self._queue.take(self._keys_in_batches, self._is_busy, last)
        if entries:
            self._batches.append(batch := _Batch(entries, local))
            self._want_indexes(batch)

    def _want_indexes(self, batch: _Batch) -> None:
        drafts = self._cache.drafts
        lacking = tuple((key, e.number) for key, e in batch.entries.items() if key not in drafts)
        if not lacking:
            batch.state, batch.preparing = BatchState.PREPARING, self._prepare(batch)
            return

        def ask(number: int) -> AskIndexes:
            serial = self._replica.catalogue.serial
            return AskIndexes(self._node.name, number, serial, lacking, self._whole_of(batch))

        def on_end(want: Want) -> None:
            if want.ending is Ending.SERVED:
                batch.state, batch.preparing = BatchState.PREPARING, self._prepare(batch)
            else:
                self._want_indexes(batch)

        on_pages = functools.partial(self._on_indexes, batch)
        batch.want = Want(ask, on_end, Priority.BACKGROUND, batch, on_pages, needs_server=True)
        self._fetcher.add(batch.want)

    def _on_indexes(self, batch: _Batch, pages: list[bytes]) -> bool:
        for page in pages:
            entry = batch.entries.get((index := unpack(page, Index)).key)
            if entry and entry.number == index.number and entry.key not in self._cache.drafts:
                self._cache.begin_draft(entry, index)
                self._replica.hash_fetcher.want_later(entry)
        return True  # An entry that has been left out fails by itself.

    def _prepare(self, batch: _Batch) -> Iterator[None]:
        parts: list[LackedPart] = []
        for count, key in enumerate(list(batch.entries), 1):
            while self._drafting.is_writing(key):
                yield
            if key in batch.entries and (draft := self._cache.drafts.get(key)):
                yield from self._drafting.prepare(draft, parts)
            if not count % _ENTRIES_PER_TURN:
                yield
        if batch.local or not (parts := self._still_wanted(batch, parts)):
            self._close(batch)
            return
        unaided = any(part.key in self._drafting.mismatched for part in parts)

        def ask(number: int) -> AskParts:
            serial = self._replica.catalogue.serial
            return AskParts(
                self._node.name, number, serial, tuple(parts), unaided, self._whole_of(batch)
            )

        want = Want(
            ask,
            lambda _: self._close(batch),
            Priority.BACKGROUND,
            batch,
            needs_server=True,
            fruitful=True,
        )
        batch.state, batch.want = BatchState.ASKED, self._fetcher.add(want)

    def _whole_of(self, batch: _Batch) -> frozenset[int]:
        return frozenset(e.number for key, e in batch.entries.items() if self._is_whole(key))

    def _still_wanted(self, batch: _Batch, parts: list[LackedPart]) -> list[LackedPart]:
        """As many of them as one ask can have."""
        wanted, size = [], 0
        for part in parts[:MAX_PARTS]:
            is_open = part.key in batch.entries and part.key in self._cache.drafts
            size += len(part.received)
            if is_open and not self._is_fetching(part.key) and size <= _MAX_ASK_BYTES:
                wanted.append(part)
        return wanted

    def _close(self, batch: _Batch) -> None:
        self._batches.remove(batch)
        if batch.want:
            self._fetcher.withdraw(batch.want)
        for key, entry in batch.entries.items():
            draft = self._cache.drafts.get(key)
            if draft and not self._drafting.is_writing(key):
                self._set_aside(key)
            if self._cache.shrinks(key):
                self._queue.on_not_shrunk(entry, behind=self._replica.behind)
            elif draft and (batch.local or key in batch.advanced):  # It goes on from where it is.
                self._shortfall.enqueue(key)
            elif self._is_fetching(key):
                self._queue.pause(key)
            else:
                self._queue.on_failed(key)

    def _set_aside(self, key: bytes) -> None:
        """Only the drafts of batches may take memory."""
        with contextlib.suppress(OSError):
            if (draft := self._cache.drafts[key]).known_bytes:
                draft.move_to_disk()
                return
        self._cache.discard_draft(key)

    def _is_busy(self, key: bytes) -> bool:
        return self._drafting.is_writing(key) or self._is_fetching(key)

    def _last_entry(self) -> Entry | None:
        """Of all that are in batches, in the order of filling."""
        ends = (next(reversed(one.entries.values())) for one in self._batches if one.entries)
        return max(ends, key=lambda entry: entry.fill_order, default=None)

    def _keys_in_batches(self) -> set[bytes]:
        return {key for batch in self._batches for key in batch.entries}

    def _leave_batches(self, key: bytes, unless_number: int | None = None) -> None:
        for batch in self._batches:
            if key in batch.entries and batch.entries[key].number != unless_number:
                del batch.entries[key]

    def _on_filled(self, key: bytes) -> None:
        self._shortfall.on_filled(key, whole=self._is_whole(key))
        self.on_assigned(key, None)
        if not self._shortfall.missing:
            self._queue.on_cache_full()

    def _on_failed(self, key: bytes, disk_error: OSError | None) -> None:
        self._leave_batches(key)
        self._queue.on_failed(key, disk_error)
        for batch in [one for one in self._batches if one.state is BatchState.ASKED]:
            if disk_error:
                self._close(batch)
