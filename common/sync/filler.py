"""Fills a node's cache, a lot of files at a time. Each lot goes through the states of `LotState`.

A local lot asks the server for nothing but its indexes, and never waits behind the others.
Whatever a lot leaves unfinished goes back to the queue.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import Enum, auto

from srds.common.model.intervals import Range
from srds.common.net.node import Node
from srds.common.store.cache import Cache
from srds.common.store.catalogue import Entry
from srds.common.sync.drafting import Downloaded, Drafting, Part
from srds.common.sync.fill_queue import FillQueue
from srds.common.sync.shortfall import Shortfall
from srds.common.sync.upstream import PageReader, Upstream
from srds.common.wire.fields import StripeId
from srds.common.wire.fill_messages import MAX_PARTS, AskIndexes, AskParts, Index, Pages
from srds.common.wire.messages import Over
from srds.common.wire.packing import Buffer, unpack

_LOTS = 3  # Two are asked for while the third is prepared, so the links never wait for one.
# Files that have since come to rank higher get lots of their own, since the other nodes are
# asking for them now.
_OVERTAKING_LOTS = 2
_MAX_ASK_BYTES = 1 << 20  # Well within a frame.
_ENTRIES_PER_TURN = 16


class LotState(Enum):
    INDEXING = auto()  # It waits to hear which ranges to cache.
    PREPARING = auto()  # It takes what the node has already.
    READY = auto()  # It waits for a path, and for the lots before it.
    ASKED = auto()


@dataclass(eq=False)
class _Lot:
    """`ask` is the id of its open ask, if it has one. That for indexes goes through one `path`.
    That for parts goes through all, and is over once `Over` has come on those that are `awaited`.
    `advanced` has the files of which new bytes have arrived.
    """

    entries: dict[bytes, Entry]
    local: bool = False
    state: LotState = LotState.INDEXING
    ask: int | None = None
    path: str = ""
    pages: PageReader = field(default_factory=PageReader)
    preparing: Iterator[None] | None = None
    parts: list[Part] = field(default_factory=list)
    advanced: set[bytes] = field(default_factory=set)
    over: set[str] = field(default_factory=set)
    awaited: set[str] | None = None


class Filler:
    def __init__(
        self,
        node: Node,
        upstream: Upstream,
        cache: Cache,
        shortfall: Shortfall,
        downloaded: Downloaded | None,
    ) -> None:
        self._node, self._upstream, self._cache, self._shortfall = node, upstream, cache, shortfall
        self._drafting = Drafting(node, cache, downloaded, self._on_filled, self._on_failed)
        self._queue = FillQueue(node, cache, shortfall)
        self._lots: list[_Lot] = []

    @property
    def stuck(self) -> bool:
        return self._queue.stuck

    def open_asks(self, path: str) -> tuple[int, ...]:
        lots = (lot for lot in self._lots if lot.state is LotState.ASKED or lot.path == path)
        return tuple(lot.ask for lot in lots if lot.ask is not None)

    def on_assigned(self, key: bytes, entry: Entry | None) -> None:
        """`entry` is what the cache now lacks of this file, or None if it lacks nothing."""
        self._leave_lots(key, unless_number=entry.number if entry else None)
        self._queue.forget(key)
        if not entry:
            self._drafting.wary.pop(key, None)
            return
        if draft := self._cache.drafts.get(key):
            draft.entry = entry
        self._queue.add(entry, downloaded=bool(self._drafting.downloaded_ranges(entry)))

    def on_downloaded(self, entry: Entry) -> None:
        if entry.key in self._shortfall.missing and self._drafting.downloaded_ranges(entry):
            self._queue.add(entry, downloaded=True)

    def lose(self, path: str) -> None:
        for lot in self._lots:
            if lot.state is LotState.INDEXING and lot.path == path:
                lot.ask, lot.path = None, ""

    def on_over(self, path: str, over: Over) -> None:
        for lot in self._lots:
            if lot.ask == over.ask and lot.state is LotState.ASKED:
                lot.over.add(path)
                lot.awaited = set(over.relays)
            elif lot.ask == over.ask:
                self.lose(path)

    def on_pages(self, message: Pages, payload: memoryview) -> None:
        lot = next((lot for lot in self._lots if lot.ask == message.ask), None)
        if not lot or lot.state is not LotState.INDEXING:
            return
        if message.last:
            lot.state, lot.ask = LotState.PREPARING, None
        for page in lot.pages.read(message, payload):
            entry = lot.entries.get((index := unpack(page, Index)).key)
            if entry and entry.number == index.number and entry.key not in self._cache.drafts:
                self._cache.begin_draft(entry, index)

    def on_data(self, stripe: StripeId, ranges: list[Range], data: Buffer, helper: str) -> None:
        if self._drafting.write(stripe, ranges, data, helper):
            for lot in self._lots:
                if stripe.key in lot.entries:
                    lot.advanced.add(stripe.key)

    def work(self) -> float:
        """Returns the seconds until more is due, unless a message comes first."""
        paths = self._upstream.serving
        self._queue.end_pauses()
        for lot in list(self._lots):
            is_over = lot.awaited is not None and lot.awaited.intersection(paths) <= lot.over
            if is_over or (lot.state is LotState.ASKED and not lot.entries):
                self._close(lot)
        if paths and not any(lot.local or lot.state is LotState.INDEXING for lot in self._lots):
            self._take_lot()
        return 0.0 if self._advance(paths) else self._queue.idle_s()

    def _take_lot(self) -> None:
        if entries := self._queue.take_local():
            for key in entries:
                self._leave_lots(key)
            self._lots.append(_Lot(entries, local=True))
        elif len(self._lots) < _LOTS + _OVERTAKING_LOTS:
            last = self._last_entry() if len(self._lots) >= _LOTS else None
            if entries := self._queue.take(self._keys_in_lots, self._drafting.is_busy, last):
                self._lots.append(_Lot(entries))

    def _advance(self, paths: list[str]) -> bool:
        """Lots are prepared and asked for in their order. Says whether more can be done now."""
        waiting = [lot for lot in self._lots if lot.state is not LotState.ASKED]
        for lot in waiting:
            if lot.state is LotState.INDEXING and lot.ask is None and paths:
                self._ask_indexes(lot, paths)
        if waiting and (lot := waiting[0]).state is LotState.PREPARING:
            lot.preparing = lot.preparing or self._prepare(lot)
            next(lot.preparing, None)
            return True
        if waiting and waiting[0].state is LotState.READY and paths:
            self._ask_parts(waiting[0], paths)
            return True
        return False

    def _ask_indexes(self, lot: _Lot, paths: list[str]) -> None:
        wanted = [(k, e.number) for k, e in lot.entries.items() if k not in self._cache.drafts]
        if not wanted:
            lot.state = LotState.PREPARING
            return
        lot.ask, lot.pages = next(self._upstream.ask_ids), PageReader()
        lot.path = paths[lot.ask % len(paths)]  # So that a bad one is not tried for ever.
        serial = self._upstream.catalogue.serial
        self._node.send(lot.path, AskIndexes(self._node.name, lot.ask, serial, tuple(wanted)))

    def _prepare(self, lot: _Lot) -> Iterator[None]:
        for count, key in enumerate(list(lot.entries), 1):
            while self._drafting.is_writing(key):
                yield
            if key in lot.entries and (draft := self._cache.drafts.get(key)):
                yield from self._drafting.prepare(draft, lot.parts)
            if not count % _ENTRIES_PER_TURN:
                yield
        lot.state = LotState.READY
        if lot.local:
            self._close(lot)

    def _ask_parts(self, lot: _Lot, paths: list[str]) -> None:
        parts, size, drafting = [], 0, self._drafting
        for part in lot.parts[:MAX_PARTS]:
            wanted = part.key in lot.entries and part.key in self._cache.drafts
            size += len(part.received)
            if wanted and not drafting.is_fetching(part.key) and size <= _MAX_ASK_BYTES:
                parts.append(part)
        if not parts:
            self._close(lot)
            return
        lot.state, lot.ask, lot.parts = LotState.ASKED, next(self._upstream.ask_ids), []
        unaided = any(part.key in drafting.wary for part in parts)
        serial = self._upstream.catalogue.serial
        for path in paths:
            self._node.send(path, AskParts(self._node.name, lot.ask, serial, tuple(parts), unaided))

    def _close(self, lot: _Lot) -> None:
        self._lots.remove(lot)
        for key, entry in lot.entries.items():
            draft = self._cache.drafts.get(key)
            if draft and not draft.known_bytes and not self._drafting.is_writing(key):
                self._cache.discard_draft(key)
            if self._cache.shrinks(key):
                self._queue.on_not_shrunk(entry, behind=self._upstream.behind)
            elif draft and (lot.local or key in lot.advanced):  # It goes on from where it is.
                self._shortfall.enqueue(key)
            elif self._drafting.is_fetching(key):
                self._queue.pause(key)
            else:
                self._queue.on_failed(key)

    def _last_entry(self) -> Entry | None:
        """Of all that are in lots, in the order of filling."""
        ends = (next(reversed(lot.entries.values())) for lot in self._lots if lot.entries)
        return max(ends, key=lambda entry: entry.fill_order, default=None)

    def _keys_in_lots(self) -> set[bytes]:
        return {key for lot in self._lots for key in lot.entries}

    def _leave_lots(self, key: bytes, unless_number: int | None = None) -> None:
        for lot in self._lots:
            if key in lot.entries and lot.entries[key].number != unless_number:
                del lot.entries[key]

    def _on_filled(self, key: bytes) -> None:
        self._shortfall.remove(key)
        self.on_assigned(key, None)
        if not self._shortfall.missing:
            self._queue.on_cache_full()

    def _on_failed(self, key: bytes, disk_error: OSError | None) -> None:
        self._leave_lots(key)
        self._queue.on_failed(key, disk_error)
        for lot in [lot for lot in self._lots if disk_error and lot.state is LotState.ASKED]:
            self._close(lot)  # The server stops sending once it hears.
