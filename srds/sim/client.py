"""A client of a simulated user: it reads a file or a range, and may pause or leave."""

import math
from dataclasses import dataclass, field

from srds.common.origin.head import OriginRequest
from srds.common.store.catalogue import Entry
from srds.common.store.extent import Extent
from srds.user.errors import FetchError, FileChangedError
from srds.user.node import User
from srds.user.origin.asks import OpenAsk
from srds.user.origin.known import Found
from srds.user.origin.passing import PassingReader
from srds.user.transfer.reader import Reader

_MAX_VERSIONS = 3


@dataclass(eq=False)
class Fetch:
    """`result` becomes the bytes or the error. It stays None if the user is killed. `status` is
    that of an origin's response.

    The client reads on only while it has fewer than `pause_at` bytes. Like the gateway, it turns
    to a newer version of the file only if it has had nothing of the old one.
    """

    node: User
    name: str
    began_at: float
    start: int = 0
    stop: int | None = None
    party: int = 0
    fields: dict[str, str] = field(default_factory=dict)
    pause_at: float = math.inf
    data: bytearray = field(default_factory=bytearray)
    result: bytes | FetchError | None = None
    status: int = 200
    first_byte_s: float = math.inf
    total_s: float = math.inf
    _reader: Reader | None = None
    _ask: OpenAsk | None = None
    _passing: PassingReader | None = None
    _versions: int = 0
    _paused: bool = False
    _left: bool = False

    @property
    def user(self) -> str:
        return self.node.name

    def begin(self) -> None:
        self._versions += 1
        node, name = self.node, self.name.encode()
        if not (origin := node.replica.catalogue.origin_of(name)):
            node.look_up(name, self._on_entry)
            return
        request = OriginRequest(origin.name, self.name.partition("/")[2], self.fields)
        if known := node.origins.known(request, node.now):
            self._on_found(known)
        else:
            self._ask = node.origins.ask(request, self._on_found)

    def resume(self, pause_at: float = math.inf) -> None:
        self.pause_at = pause_at
        if self._paused:
            self._read()

    def leave(self) -> None:
        self._left = True
        self._close()

    def _on_found(self, found: Found | FetchError) -> None:
        if isinstance(found, FetchError):
            self._on_extent(found)
            return
        self.status, self._passing = found.resolution.head.status, found.passing
        if found.entry:
            self._on_entry(found.entry)
        elif found.passing:
            self._read()
        else:
            self._end(b"")

    def _on_passed(self, chunk: bytes | FetchError) -> None:
        if isinstance(chunk, FetchError) or not chunk:
            self._end(chunk or bytes(self.data))
        else:
            self._take(chunk)
            self._read()

    def _take(self, data: bytes) -> None:
        self.data += data
        self.first_byte_s = min(self.first_byte_s, self.node.now - self.began_at)

    def _on_entry(self, entry: Entry | FetchError) -> None:
        if isinstance(entry, FetchError):
            self._end(entry)
        elif not self._left:
            stop = entry.size if self.stop is None else min(self.stop, entry.size)
            ranged = self.stop is not None
            if ranged and self.start >= stop:
                self._end(b"")
                return
            self._reader = Reader(entry, self.start, stop, ranged=ranged, party=self.party)
            self.node.open(entry, self._reader)
            self._read()

    def _read(self) -> None:
        self._paused = len(self.data) >= self.pause_at
        if self._reader and not self._paused:
            self.node.read(self._reader, self._on_extent)
        elif self._passing and not self._paused:
            self._passing.read(self._on_passed)

    def _on_extent(self, extent: Extent | FetchError) -> None:
        if isinstance(extent, Extent):
            self._take(bytes(extent.data))
            if self._reader and self._reader.position < self._reader.stop:
                self._read()
            else:
                self._end(bytes(self.data))
        elif (
            isinstance(extent, FileChangedError)
            and not self.data
            and self._versions < _MAX_VERSIONS
        ):
            self._close()
            self.begin()
        else:
            self._end(extent)

    def _end(self, result: bytes | FetchError) -> None:
        self.result, self.total_s = result, self.node.now - self.began_at
        self._close()

    def _close(self) -> None:
        if self._ask:
            self.node.origins.end(self._ask)
        self._ask = self._passing = None
        if reader := self._reader:
            self._reader = None
            self.node.close(reader)
