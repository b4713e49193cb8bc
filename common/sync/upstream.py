"""A node's ways to the server, and the catalogue that it follows over them."""

import itertools
from collections.abc import Iterator

from srds.common.net.node import Node
from srds.common.store.catalogue import Catalogue
from srds.common.store.changes import MAX_PAGE_BYTES
from srds.common.sync.catalogue_follower import CatalogueFollower
from srds.common.wire.fill_messages import AskCatalogue, Pages
from srds.common.wire.messages import Over
from srds.common.wire.packing import FormatError

_RETRY_S = 1.0


class PageReader:
    """Joins the pages of one answer from its frames."""

    def __init__(self) -> None:
        self._page = bytearray()

    def read(self, message: Pages, payload: memoryview) -> Iterator[bytearray]:
        position = 0
        for part in message.parts:
            if len(self._page) + part.length > min(part.total, MAX_PAGE_BYTES):
                raise FormatError("a page is longer than it may be")
            self._page += payload[position : position + part.length]
            position += part.length
            if len(self._page) == part.total:
                page, self._page = self._page, bytearray()
                yield page


class Upstream:
    """`paths` has the nodes above that reach the server, each with the serial of the catalogue
    that it offers. `ask_ids` numbers all of this node's asks."""

    def __init__(self, node: Node, follower: CatalogueFollower, first_ask: int) -> None:
        self.paths: dict[str, int] = {}
        self.ask_ids = itertools.count(first_ask)
        self._node, self._follower = node, follower
        self._ask: tuple[str, int] | None = None  # For the catalogue: its path and its id.
        self._pages = PageReader()
        self._ask_at = 0.0

    @property
    def catalogue(self) -> Catalogue:
        return self._follower.catalogue

    @property
    def behind(self) -> bool:
        """Whether the server has a catalogue that this node has not got yet."""
        return max(self.paths.values(), default=0) > self.catalogue.serial

    @property
    def serving(self) -> list[str]:
        """The paths on which the server has a catalogue."""
        return [path for path, serial in self.paths.items() if serial]

    def open_asks(self, path: str) -> tuple[int, ...]:
        return (self._ask[1],) if self._ask and self._ask[0] == path else ()

    def lose(self, path: str) -> None:
        self.paths.pop(path, None)
        if self.open_asks(path):
            self._ask = None

    def on_over(self, path: str, over: Over) -> None:
        if self._ask == (path, over.ask):
            self._ask, self._ask_at = None, self._node.now + _RETRY_S

    def on_pages(self, path: str, message: Pages, payload: memoryview) -> None:
        if self._ask != (path, message.ask):
            return
        before = self.catalogue.serial
        if message.last:
            self._ask, self._ask_at = None, self._node.now + _RETRY_S
        for page in self._pages.read(message, payload):
            self._follower.on_page(page)
        self._follower.end_frame()
        if self.catalogue.serial != before:
            self._ask_at = 0.0

    def work(self) -> None:
        if self.behind and not self._ask and self._node.now >= self._ask_at:
            path = next(p for p, serial in self.paths.items() if serial > self.catalogue.serial)
            self.paths[path] = self.paths.pop(path)  # To the back, so that another is tried next.
            self._ask, self._pages = (path, next(self.ask_ids)), PageReader()
            self._follower.begin()
            self._node.send(
                path, AskCatalogue(self._node.name, self._ask[1], self.catalogue.serial)
            )
