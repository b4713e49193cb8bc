"""Read a file from outside the node's thread."""

import asyncio
import contextlib
from collections.abc import AsyncGenerator, Callable
from concurrent.futures import Future
from typing import TypeVar

from srds.common.net.loop import Loop
from srds.common.origin.head import OriginRequest
from srds.common.store.catalogue import Entry
from srds.common.store.extent import Extent
from srds.user.errors import FetchError, disk_error
from srds.user.node import User
from srds.user.origin.known import Found
from srds.user.transfer.reader import Reader

T = TypeVar("T")


def _answered(loop: Loop, start: Callable[[Callable[[T | FetchError], None]], None]) -> Future[T]:
    """The future of a call that the node answers later, within limits of its own."""
    future: Future[T] = Future()

    def answer(result: T | FetchError) -> None:
        if not future.set_running_or_notify_cancel():
            return
        if isinstance(result, FetchError):
            future.set_exception(result)
        else:
            future.set_result(result)

    loop.submit(lambda: start(answer))
    return future


class NodeReader:
    """A reader that is opened, read and closed in the node's thread."""

    def __init__(
        self, loop: Loop, user: User, entry: Entry, start: int, stop: int, ranged: bool, party: int
    ) -> None:
        self._loop, self._user = loop, user
        self._reader = Reader(entry, start, stop, ranged=ranged, party=party)
        self._entry: Entry | None = entry  # Until it is opened.

    def next(self) -> Future[Extent]:
        def start(answer: Callable[[Extent | FetchError], None]) -> None:
            if self._entry:
                self._user.open(self._entry, self._reader)
                self._entry = None
            self._user.read(self._reader, answer)

        return _answered(self._loop, start)

    def close(self) -> None:
        # Only a client that leaves early has asks to withdraw.
        left_early = self._reader.position < self._reader.stop
        self._loop.post(lambda: self._user.close(self._reader), urgent=left_early)


class ServerAsk:
    """An ask for an origin's response. It must be closed, which `chunks` does when it ends."""

    def __init__(self, loop: Loop, user: User, request: OriginRequest) -> None:
        self._loop, self._asks = loop, user.origins

        def start(answer: Callable[[Found | FetchError], None]) -> None:
            self._ask = user.origins.ask(request, answer)

        self._found = _answered(loop, start)

    async def found(self) -> Found:
        return await asyncio.wrap_future(self._found)

    async def chunks(self) -> AsyncGenerator[bytes, None]:
        """The passing body of the response that was found."""
        with contextlib.closing(self):
            reader = self._found.result().passing
            while reader and (
                chunk := await asyncio.wrap_future(_answered(self._loop, reader.read))
            ):
                yield chunk

    def close(self) -> None:
        self._loop.submit(lambda: self._asks.end(self._ask))


async def look_up(loop: Loop, user: User, name: bytes) -> Entry:
    """The current version of a file of the folder. Waits, within the node's limits, for it to be
    known."""
    if entry := user.replica.catalogue.current(name):
        return entry
    found: Future[Entry] = _answered(loop, lambda answer: user.look_up(name, answer))
    return await asyncio.wrap_future(found)


def fetch_all(
    loop: Loop, user: User, name: bytes, party: int, take: Callable[[Extent], object]
) -> Entry:
    """Read a whole file and wait for that. `take` gets each extent, in the node's thread."""
    found: Future[Entry] = _answered(loop, lambda answer: user.look_up(name, answer))
    entry = found.result()

    def start(answer: Callable[[Entry | FetchError], None]) -> None:
        def on_read(result: Extent | FetchError) -> None:
            outcome: Entry | FetchError = entry if isinstance(result, Extent) else result
            if isinstance(result, Extent):
                try:
                    take(result)
                except OSError as error:
                    outcome = disk_error(error)
            if outcome is entry and reader.position < reader.stop:
                user.read(reader, on_read)
            else:
                user.close(reader)
                answer(outcome)

        # An empty file is read too, so that its party hears from this user.
        user.open(entry, reader := Reader(entry, 0, entry.size, party=party))
        user.read(reader, on_read)

    return _answered(loop, start).result()
