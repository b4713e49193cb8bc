"""Write responses to one client, no faster than it reads them."""

import asyncio
import contextlib
import os
import time
from collections.abc import Awaitable, Callable
from http import HTTPStatus

from srds.common.http.messages import Chunk, PartialWrite, Request, Response, http_date
from srds.common.http.tls import Session

CHUNK_BYTES = 64 << 10  # Each paused client holds one in memory.
_OPENING = b"HTTP/1.1 "  # Of every response, whatever its status.
_STATUSES = {status.value: f"{status.value} {status.phrase}" for status in HTTPStatus}
_WITHOUT_BODY = (204, 304)


def take(chunk: Chunk) -> bytes:
    """For whoever reads a body in place of the sender."""
    if isinstance(chunk, bytes):
        return chunk
    taken = bytes(chunk.data[:CHUNK_BYTES])
    chunk.data, chunk.taken = b"", len(taken)
    return taken


class Sender:
    """`drain` waits until the transport has nothing left to write. `body_bytes` counts what has
    been written of the latest response's body. With a `session`, all that is sent is encrypted."""

    def __init__(self, transport: asyncio.Transport, drain: Callable[[], Awaitable[None]]) -> None:
        self.body_bytes = 0
        self.session: Session | None = None
        self._transport, self._drain = transport, drain
        self._opening = _OPENING

    def show_life(self) -> None:
        """Send one byte of the next response, before its status is known.

        A client that gives up after some silence then goes on waiting, and a failure can still be
        given its true status.
        """
        byte, self._opening = self._opening[:1], self._opening[1:]
        self._write(byte)

    def flush(self) -> None:
        """Send what the TLS session has to say for itself."""
        self._write(b"")

    async def send(self, request: Request, response: Response) -> bool:
        """Returns whether the connection can carry another response."""
        headers, rest, self.body_bytes = response.headers, response.rest, 0
        if not rest and response.status not in _WITHOUT_BODY:
            headers.setdefault("Content-Length", str(len(response.body)))
        length = int(headers.get("Content-Length", -1 if rest else 0))
        reusable = request.keep_alive and (length >= 0 or request.version == "1.1")
        if chunked := length < 0 and request.version == "1.1":
            headers["Transfer-Encoding"] = "chunked"
        if not reusable or request.version == "1.0":
            headers["Connection"] = "keep-alive" if reusable else "close"
        head = self._head(response)
        if request.method == "HEAD":
            self._write(head)
            await self._drain()
            return reusable
        chunk: Chunk | None
        chunk, response.body = response.body, b""
        while chunk is not None:
            self._send_chunk(head, chunk, chunked=chunked)
            head, chunk = b"", None  # While the client pauses, only the transport holds it.
            await self._drain()
            if rest and self.body_bytes != length:
                await asyncio.sleep(0)  # A fast client must not keep the thread to itself.
                chunk = await anext(rest, None)
        if chunked:
            self._write(b"0\r\n\r\n")
        return reusable and length in (-1, self.body_bytes)

    def _head(self, response: Response) -> bytes:
        fields = "".join([f"{name}: {value}\r\n" for name, value in response.headers.items()])
        if fields.count("\n") != len(response.headers):
            raise ValueError("a header holds a line break")
        if "Server" not in response.headers:
            fields = f"Server: srds\r\n{fields}"
        if "Date" not in response.headers:
            fields = f"Date: {http_date(int(time.time()))}\r\n{fields}"
        status = _STATUSES.get(response.status) or f"{response.status} Unknown"
        head = f"{status}\r\n{fields}\r\n"
        opening, self._opening = self._opening, _OPENING
        return opening + head.encode("latin-1")

    def _send_chunk(self, head: bytes, chunk: Chunk, *, chunked: bool) -> None:
        if isinstance(chunk, PartialWrite):
            # The kernel takes what it can. One chunk more makes the transport wait for room.
            sent = 0 if chunked or self.session else self._send_directly(chunk.data)
            more = bytes(chunk.data[sent : sent + CHUNK_BYTES])
            chunk.data, chunk.taken = b"", sent + len(more)
            self.body_bytes += sent
            chunk = more
        self.body_bytes += len(chunk)
        self._write(head + (b"%x\r\n%s\r\n" % (len(chunk), chunk) if chunked and chunk else chunk))

    def _send_directly(self, data: bytes | memoryview) -> int:
        """Only while the transport holds nothing, or these bytes would overtake it."""
        with contextlib.suppress(OSError):  # A lasting fault shows again in the chunk that follows.
            return os.write(self._transport.get_extra_info("socket").fileno(), data)
        return 0

    def _write(self, data: bytes) -> None:
        if self._transport.is_closing():
            return
        if data := self.session.encrypt(data) if self.session else data:
            self._transport.write(data)
