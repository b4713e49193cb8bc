"""Answers that are no file's bytes: the catalogue, block hashes, indexes and remainders."""

import functools
from collections.abc import Callable, Collection, Iterable, Sequence
from concurrent.futures import Future

from srds.common.store.digest import hash_pages
from srds.common.wire.fill_messages import (
    AskCatalogue,
    AskHashes,
    AskIndexes,
    AskRemainders,
    LibraryAsk,
    PagedAsk,
)
from srds.common.wire.messages import MAX_OPEN_ASKS
from srds.common.wire.pages import PageWriter
from srds.server.delivery.indexes import Indexed, Indexer
from srds.server.delivery.remainders import remainder_pages
from srds.server.library.digests import block_hashes
from srds.server.library.edition import Edition
from srds.server.library.sources import SourceChangedError
from srds.server.links.links import Links
from srds.server.links.queue import LinkQueue, Sent, Urgency
from srds.server.threads import Spawn

_EFFORT_PER_BYTE = 8  # A page may have to be packed and signed first.
_LISTS_READ_AT_ONCE = 16  # A list of hashes that is not stored takes a read of its whole file.

MayFill = Callable[[int], bool]
"""Whether this node's cache may be filled now."""


class QueuedReply:
    """An answer to one node through one relay, as that link's queue sees it. With `fill` it is
    part of filling, and keeps to its hours and its rate."""

    priority = Urgency.CONTROL

    def __init__(self, links: Links, relay: int, ask: PagedAsk) -> None:
        self.relay, self.ask, self.fill = relay, ask, isinstance(ask, AskIndexes)
        self.node = links.numbers[ask.node]
        self.nodes: Collection[int] = (self.node,)
        self.size_class = -1 - self.node  # A class of its own, so that nodes take turns.
        self.done = False
        self._links, self._pages = links, PageWriter(ask, ())

    @property
    def queues(self) -> Sequence[LinkQueue]:
        return [self._links.queues[self.relay]]

    def begin(self, pages: Iterable[bytes]) -> None:
        self._pages = PageWriter(self.ask, pages)

    def send(self, now: float) -> Sent | None:
        links, window = self._links, self._links.windows[self.relay]
        limit = float(min(window.frame_limit(self.nodes, now)))
        if self.fill:
            limit = min(limit, links.fill_schedule.frame_bytes(self.relay, self.nodes, now))
        if self.done or not limit or window.is_full(self.node, alone=True):
            return None
        frame, payload = self._pages.next_frame(int(limit))
        size = links.send(self.relay, frame, payload, {self.node: len(payload)}, now)
        if self.fill:
            links.fill_schedule.on_sent(self.relay, self.nodes, size, now)
        self.done = frame.last
        return Sent(size, _EFFORT_PER_BYTE * size)


class Replies:
    """What needs a read of the library is made beside the loop. An answer that cannot be made is
    empty, and `on_fault` hears why."""

    def __init__(
        self, links: Links, spawn: Spawn, on_fault: Callable[[SourceChangedError], None]
    ) -> None:
        self._links, self._spawn, self._on_fault = links, spawn, on_fault
        # By relay and node, then by id.
        self._open: dict[tuple[int, int], dict[int, QueuedReply]] = {}
        self._ready: list[QueuedReply] = []
        self._to_hash: dict[bytes, list[tuple[QueuedReply, AskHashes]]] = {}  # By key.
        self._hashing: dict[bytes, Future[bytes]] = {}
        self._to_read: dict[QueuedReply, AskIndexes | AskRemainders] = {}
        self._reading: tuple[QueuedReply, Future[Indexed]] | None = None
        self._indexer = Indexer()

    def senders(self, may_fill: MayFill) -> list[QueuedReply]:
        for reply in [reply for reply in self._ready if reply.done]:
            self._ready.remove(reply)
            self._open[reply.relay, reply.node].pop(reply.ask.id, None)
        return [reply for reply in self._ready if not reply.fill or may_fill(reply.node)]

    def open_ids(self, relay: int, node: int) -> set[int]:
        return set(self._open.get((relay, node), ()))

    def awaiting_indexes(self) -> set[int]:
        """The nodes for which the library has yet to be read."""
        return {reply.node for reply in self._to_read if reply.fill}

    def on_ask(self, relay: int, ask: LibraryAsk, edition: Edition) -> None:
        reply = QueuedReply(self._links, relay, ask)
        own = self._open.setdefault((relay, reply.node), {})
        if ask.id in own or len(own) >= 2 * MAX_OPEN_ASKS:
            return
        own[ask.id] = reply
        if isinstance(ask, AskCatalogue):
            self._answer(reply, edition.pages_since(ask.catalogue))
        elif isinstance(ask, AskHashes):
            self._to_hash.setdefault(ask.key, []).append((reply, ask))
        elif edition.descends_from(ask.catalogue):
            self._to_read[reply] = ask
        else:
            self._answer(reply, [])

    def keep_only(self, relay: int, node: int, ids: Collection[int]) -> None:
        """Stop answering the asks that the node no longer has open."""
        own = self._open.get((relay, node), {})
        for number in own.keys() - ids:
            own[number].done = True
            self._to_read.pop(own.pop(number), None)

    def on_paths_lost(self, relay: int, nodes: Collection[int]) -> None:
        for node in nodes:
            self.keep_only(relay, node, ())

    def work(self, edition: Edition, may_fill: MayFill) -> None:
        """Take up the answers that are ready, and start on the next."""
        self._make_hashes(edition)
        while reading := self._reading or self._start_reading(edition, may_fill):
            reply, made = self._reading = reading
            if not made.done():
                return
            pages, faults = made.result()
            for fault in faults:
                self._on_fault(fault)
            self._reading = None
            self._to_read.pop(reply, None)
            self._answer(reply, pages)

    def _start_reading(
        self, edition: Edition, may_fill: MayFill
    ) -> tuple[QueuedReply, Future[Indexed]] | None:
        """One ask at a time, so that the library is read in the order of filling."""
        allowed = (one for one in self._to_read if not one.fill or may_fill(one.node))
        if not (reply := next(allowed, None)):
            return None
        ask = self._to_read[reply]
        if isinstance(ask, AskIndexes):
            return reply, self._spawn(functools.partial(self._indexer.pages, edition, ask))
        return reply, self._spawn(lambda: (remainder_pages(edition, ask), []))

    def _make_hashes(self, edition: Edition) -> None:
        for key in list(self._to_hash):
            source = edition.sources.get(key)
            if source and key not in self._hashing and len(self._hashing) < _LISTS_READ_AT_ONCE:
                self._hashing[key] = self._spawn(functools.partial(block_hashes, source))
            made, hashes = self._hashing.get(key), b""
            if made and made.done():
                if isinstance(error := self._hashing.pop(key).exception(), SourceChangedError):
                    self._on_fault(error)
                hashes = b"" if error else made.result()
            elif made or source:
                continue
            for reply, ask in self._to_hash.pop(key):
                self._answer(reply, hash_pages(hashes, ask.first_block))

    def _answer(self, reply: QueuedReply, pages: Iterable[bytes]) -> None:
        reply.begin(pages)
        self._ready.append(reply)
