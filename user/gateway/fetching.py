"""Read a file from outside the node's thread."""

import asyncio
import contextlib
from collections.abc import AsyncGenerator, Callable
from concurrent.futures import Future
from typing import TypeVar

from srds.common.http.connection import SILENCE_S
from srds.common.http.sending import CHUNK_BYTES
from srds.common.model.errors import with_cure
from srds.common.net.loop import Loop
from srds.common.origin.head import OriginRequest
from srds.common.store.catalogue import Entry
from srds.user.errors import FetchError, disk_error
from srds.user.node import User
from srds.user.origin.known import Found
from srds.user.transfer.reader import Extent, Reader

T = TypeVar("T")
# Each second, a 32nd of what is kept: 2 KiB at first, and the last byte after ten minutes.
TRICKLE_S, _TRICKLE_PARTS = 1.0, 32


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


class _Reading:
    """A reader, and the extent that it was last given. Both are closed in the node's thread, so
    that neither is lost whenever the client leaves."""

    def __init__(self, loop: Loop, user: User, open_reader: Callable[[], Reader]) -> None:
        self._loop, self._user, self._open_reader = loop, user, open_reader
        self._reader: Reader | None = None
        self._extent: Extent | None = None

    def next(self) -> Future[Extent]:
        def start(answer: Callable[[Extent | FetchError], None]) -> None:
            def keep(result: Extent | FetchError) -> None:
                self._extent = result if isinstance(result, Extent) else None
                answer(result)

            self._release()
            self._reader = self._reader or self._open_reader()
            self._user.read(self._reader, keep)

        return _answered(self._loop, start)

    def close(self) -> None:
        self._loop.submit(self._close)

    def _close(self) -> None:
        self._release()
        if self._reader:
            self._user.close(self._reader)

    def _release(self) -> None:
        if self._extent:
            self._extent.blob.close()
        self._extent = None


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
    if entry := user.sync.catalogue.current(name):
        return entry
    found: Future[Entry] = _answered(loop, lambda answer: user.look_up(name, answer))
    return await asyncio.wrap_future(found)


async def block_hashes(loop: Loop, user: User, entry: Entry) -> bytes:
    found: Future[bytes] = _answered(loop, lambda answer: user.block_hashes(entry, answer))
    return await asyncio.wrap_future(found)


async def fetched(
    loop: Loop, user: User, entry: Entry, start: int, stop: int, *, ranged: bool, party: int = 0
) -> AsyncGenerator[bytes, None]:
    """Verified bytes of exactly this version. The node reads ahead only as they are taken.

    On a slow link a block can take longer than a client will wait in silence. So the end of each
    block is kept back, and handed over little by little until the next block is there.
    """
    reading = _Reading(
        loop, user, lambda: user.open(entry, start, stop, ranged=ranged, party=party)
    )
    with contextlib.closing(reading):
        left, kept = stop - start, b""
        while left:
            coming = asyncio.wrap_future(reading.next())
            try:
                while kept:
                    count = await _portion(len(kept), coming)
                    yield kept[:count]
                    kept = kept[count:]
                blob, offset, length = await coming
            finally:
                _abandon(coming)
            left -= length
            end = offset + length
            kept_from = end - min(length // 8, CHUNK_BYTES) if left else end
            try:
                for at in range(offset, kept_from, CHUNK_BYTES):
                    yield blob.read(at, min(CHUNK_BYTES, kept_from - at))
                kept = blob.read(kept_from, end - kept_from)
            except OSError as error:
                raise FetchError(f"cannot read the download: {with_cure(error)}") from None


async def _portion(kept_bytes: int, coming: asyncio.Future[Extent]) -> int:
    """Wait until some of the kept bytes are due, and say how many."""
    share = kept_bytes // _TRICKLE_PARTS
    await asyncio.wait([coming], timeout=TRICKLE_S if share else SILENCE_S)
    return kept_bytes if coming.done() else max(share, 1)


def _abandon(future: asyncio.Future[Extent]) -> None:
    if not future.cancel() and not future.cancelled():
        future.exception()  # Otherwise asyncio would log a failure that nobody waited for.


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
                    with contextlib.closing(result.blob):
                        take(result)
                except OSError as error:
                    outcome = disk_error(error)
            if outcome is entry and reader.position < reader.stop:
                user.read(reader, on_read)
            else:
                user.close(reader)
                answer(outcome)

        # An empty file is read too, so that its party hears from this user.
        user.read(reader := user.open(entry, 0, entry.size, party=party), on_read)

    return _answered(loop, start).result()
