"""Cuts verified bytes into a response's chunks, so that a paused client holds little memory.

Bytes are copied to the socket. With sendfile they would stay the file's own pages until the client
had read them, and shortening the file could turn verified bytes into zeros.
"""

import asyncio
from collections.abc import AsyncGenerator, Iterator

from srds.common.http.connection import SILENCE_S
from srds.common.http.messages import Chunk, PartialWrite, length_of
from srds.common.http.sending import CHUNK_BYTES
from srds.common.store.extent import Extent
from srds.user.gateway.fetching import NodeReader

# Each second, a 32nd of what is kept back: 2 KiB at first, and the last byte after ten minutes.
TRICKLE_S, _TRICKLE_PARTS = 1.0, 32


class Body:
    """Bytes `start` to `stop` of a file, of which the client has had those before `position`.
    Its methods raise OSError if bytes have left the disk, or changed, while the client paused."""

    def __init__(self, start: int, stop: int) -> None:
        self.start, self.position, self.stop = start, start, stop

    @property
    def is_open(self) -> bool:
        return self.position < self.stop

    def chunks(self, extent: Extent, stop: int) -> Iterator[Chunk]:
        """The extent up to `stop`. What the client cannot take at once is read again later."""
        next_read_bytes = 0
        while self.position < stop:
            left = stop - self.position
            if next_read_bytes:
                data = extent.read_again(self.position, min(next_read_bytes, left))
            else:
                data = extent.take()[:left]
            first = self.position == self.start
            chunk = bytes(data[:CHUNK_BYTES]) if first else PartialWrite(data)
            del data
            try:
                yield chunk
            finally:
                self.position += length_of(chunk)
            next_read_bytes = 4 * length_of(chunk)  # A quick client soon gets whole blocks.

    async def fetched(self, reader: NodeReader) -> AsyncGenerator[Chunk, None]:
        """The rest, through the node, which reads ahead only as the client takes it.

        On a slow link a block can take longer than a client will wait in silence. So the end of
        each block is kept back, and handed over little by little until the next block is there.
        """
        kept = b""
        while self.position + len(kept) < self.stop:
            coming = asyncio.wrap_future(reader.next())
            try:
                while kept:
                    count = await _due_bytes(len(kept), coming)
                    yield kept[:count]
                    kept, self.position = kept[count:], self.position + count
                extent = await coming
            finally:
                _abandon(coming)
            end = extent.start + extent.length
            kept_bytes = min(extent.length // 8, CHUNK_BYTES) if end < self.stop else 0
            for chunk in self.chunks(extent, end - kept_bytes):
                yield chunk
            kept = bytes(extent.read_again(self.position, kept_bytes)) if kept_bytes else b""


async def _due_bytes(kept_bytes: int, coming: asyncio.Future[Extent]) -> int:
    """Wait until some of the kept bytes are due, and say how many."""
    share = kept_bytes // _TRICKLE_PARTS
    await asyncio.wait([coming], timeout=TRICKLE_S if share else SILENCE_S)
    return kept_bytes if coming.done() else max(share, 1)


def _abandon(future: asyncio.Future[Extent]) -> None:
    if not future.cancel() and not future.cancelled():
        future.exception()  # Otherwise asyncio would log a failure that nobody waited for.
