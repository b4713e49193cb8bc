"""Answers that are no file's bytes: the catalogue, block hashes, and cache entries' indexes."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from concurrent.futures import Future

from srds.common.wire.fill_messages import AskCatalogue, AskIndexes, PagePart, Pages
from srds.common.wire.messages import Hashes
from srds.server.delivery.indexes import Indexed, Indexer
from srds.server.library.edition import Edition
from srds.server.library.sources import SourceChangedError
from srds.server.links.links import Links
from srds.server.links.queue import LinkQueue, Priority, Sent
from srds.server.threads import Spawn

_EFFORT_PER_BYTE = 8  # A page may have to be packed and signed first.

NextFrame = Callable[[int], tuple[Pages | Hashes, bytes]]
"""Makes an answer's next frame, of at most so many bytes if it can be cut."""


class Reply:
    """An answer to one node through one relay, as that link's queue sees it. With `fill` it is
    part of filling, and keeps to its hours and its rate."""

    priority = Priority.CONTROL

    def __init__(
        self, links: Links, relay: int, node: int, fill: bool, next_frame: NextFrame
    ) -> None:
        self.relay, self.node, self.fill = relay, node, fill
        self.nodes: Collection[int] = (node,)
        self.size_class = -1 - node  # A class of its own, so that nodes take turns.
        self.done = False
        self._links, self._next_frame = links, next_frame

    @property
    def queues(self) -> Sequence[LinkQueue]:
        return [self._links.queues[self.relay]]

    def send(self, now: float) -> Sent | None:
        links, window = self._links, self._links.windows[self.relay]
        limit = float(min(window.frame_limit(self.nodes, now)))
        if self.fill:
            limit = min(limit, links.fill_frame_bytes(self.relay, now))
        if self.done or not limit or window.is_full(self.node, alone=True):
            return None
        frame, payload = self._next_frame(int(limit))
        size = links.send(self.relay, frame, payload, {self.node: len(payload)}, now)
        if self.fill:
            links.on_filled(self.relay, size, now)
        self.done = isinstance(frame, Hashes) or frame.last
        return Sent(size, _EFFORT_PER_BYTE * size)


def _paged(ask: AskCatalogue | AskIndexes, pages: Iterator[bytes]) -> NextFrame:
    """Small pages share a frame, and a long one is cut over several."""
    page, position = b"", 0

    def next_frame(limit: int) -> tuple[Pages, bytes]:
        nonlocal page, position
        page, parts, pieces = page or next(pages, b""), [], []
        while page and limit:
            pieces.append(piece := page[position : position + limit])
            parts.append(PagePart(len(piece), len(page)))
            position, limit = position + len(piece), limit - len(piece)
            if position == len(page):
                page, position = next(pages, b""), 0
        fill = isinstance(ask, AskIndexes)
        return Pages(ask.node, ask.id, tuple(parts), not page, fill), b"".join(pieces)

    return next_frame


_Path = tuple[int, int, bool]
"""A relay, a node, and whether its ask is for indexes or the catalogue: one of each is open."""


class Replies:
    def __init__(self, links: Links, spawn: Spawn) -> None:
        self._links, self._spawn, self._indexer = links, spawn, Indexer()
        self._asks: dict[_Path, AskCatalogue | AskIndexes] = {}
        self._replies: dict[_Path, Reply] = {}
        self._hash_pages: dict[tuple[int, int], Reply] = {}  # By relay and node.
        self._indexing: tuple[_Path, AskIndexes, Future[Indexed]] | None = None

    def senders(self, *, may_fill: bool) -> list[Reply]:
        self._hash_pages = {path: page for path, page in self._hash_pages.items() if not page.done}
        for path in [path for path, reply in self._replies.items() if reply.done]:
            self._close(path)
        replies = [*self._hash_pages.values(), *self._replies.values()]
        return [reply for reply in replies if may_fill or not reply.fill]

    def open_ids(self, relay: int, node: int) -> set[int]:
        asks = (self._asks.get((relay, node, kind)) for kind in (False, True))
        return {ask.id for ask in asks if ask}

    def awaiting_indexes(self) -> set[int]:
        """The nodes for which the library has yet to be read."""
        return {path[1] for path in self._asks.keys() - self._replies.keys()}

    def on_ask(self, relay: int, ask: AskCatalogue | AskIndexes, edition: Edition) -> None:
        self._close(path := (relay, self._links.numbers[ask.node], isinstance(ask, AskIndexes)))
        self._asks[path] = ask
        if isinstance(ask, AskCatalogue):
            self._answer(path, edition.pages_since(ask.catalogue))
        elif not edition.descends_from(ask.catalogue):
            self._answer(path, [])

    def has_room_for_hashes(self, relay: int, user: str) -> bool:
        """One page waits on each path, so a slow user or link holds up nobody else's."""
        page = self._hash_pages.get((relay, self._links.numbers[user]))
        return not page or page.done

    def send_hashes(self, relay: int, header: Hashes, page: bytes) -> None:
        if relay in self._links.windows:
            path = (relay, self._links.numbers[header.node])
            self._hash_pages[path] = Reply(self._links, *path, False, lambda _: (header, page))

    def keep_only(self, relay: int, node: int, ids: Collection[int]) -> None:
        """Stop answering the asks that the node no longer has open."""
        for path in ((relay, node, False), (relay, node, True)):
            if path in self._asks and self._asks[path].id not in ids:
                self._close(path)

    def on_paths_lost(self, relay: int, nodes: Collection[int]) -> None:
        for node in nodes:
            self.keep_only(relay, node, ())
            self._hash_pages.pop((relay, node), None)

    def make_indexes(self, edition: Edition) -> list[SourceChangedError]:
        """Take up the indexes that are ready, and start on the next. Returns what went wrong."""
        faults: list[SourceChangedError] = []
        while not self._indexing or self._indexing[2].done():
            if self._indexing:
                (path, ask, made), self._indexing = self._indexing, None
                pages, more = made.result()
                faults += more
                if self._asks.get(path) is ask:
                    self._answer(path, pages)
            if len(self._asks) == len(self._replies):
                break
            path = next(path for path in self._asks if path not in self._replies)
            due = self._asks[path]
            assert isinstance(due, AskIndexes)
            self._indexing = (path, due, self._start_indexing(edition, due))
        return faults

    def _start_indexing(self, edition: Edition, ask: AskIndexes) -> Future[Indexed]:
        return self._spawn(lambda: self._indexer.pages(edition, ask))

    def _answer(self, path: _Path, pages: Iterable[bytes]) -> None:
        self._replies[path] = Reply(self._links, *path, _paged(self._asks[path], iter(pages)))

    def _close(self, path: _Path) -> None:
        self._asks.pop(path, None)
        self._replies.pop(path, None)
