"""The response for one version of one file: its status, its headers and its bytes."""

import contextlib
import os
import re
import time
from collections.abc import AsyncGenerator, Callable
from typing import cast
from urllib.parse import quote

from srds.common.http.messages import Chunk, Request, Response, http_date, text
from srds.common.model.text import printable, quoted
from srds.common.store.catalogue import Entry
from srds.user.gateway.conditions import Version, evaluate
from srds.user.gateway.media_types import media_type

Read = Callable[[int, int], AsyncGenerator[Chunk, None]]
"""The file's verified bytes from a start to a stop. The first chunk is plain `bytes`."""

_Piece = bytes | tuple[int, int]
_PLAIN_NAME = re.compile(rb"[\w.~-]+")  # Most are, and escaping is a good part of a hit's time.


async def file_response(request: Request, entry: Entry, read: Read) -> Response:
    """Waits for the file's first bytes, so that an early failure can still be a true status."""
    headers = _validators(entry)
    version = Version(headers["ETag"], entry.modified_s, entry.size)
    status, ranges = evaluate(request.method, request.headers, version)
    if status == 304:
        return Response(304, headers)
    if status == 412:
        return text(f"{quoted(entry.name)} is not the version that was asked for", 412, headers)
    if status == 416:
        headers["Content-Range"] = f"bytes */{entry.size}"
        return text(f"{quoted(entry.name)} has only {entry.size} bytes", 416, headers)
    headers |= _description(entry.name)
    pieces: list[_Piece] = [*ranges] or [(0, entry.size)]
    if len(ranges) == 1:
        headers["Content-Range"] = _content_range(*ranges[0], entry.size)
    elif ranges:
        boundary = os.urandom(16).hex()
        pieces = _multipart(ranges, entry.size, headers["Content-Type"], boundary)
        headers["Content-Type"] = f"multipart/byteranges; boundary={boundary}"
    length = sum(
        len(piece) if isinstance(piece, bytes) else piece[1] - piece[0] for piece in pieces
    )
    headers["Content-Length"] = str(length)
    if request.method == "HEAD" or not length:
        return Response(status, headers)
    body = _parts(pieces, read) if len(ranges) > 1 else read(*(ranges or [(0, length)])[0])
    return Response(status, headers, cast(bytes, await anext(body)), body)


def whole_response(entry: Entry, content: bytes) -> Response:
    """The answer to a request that has no conditions and no ranges."""
    return Response(200, _validators(entry) | _description(entry.name), content)


def _validators(entry: Entry) -> dict[str, str]:
    headers = {"ETag": f'"{entry.digest.hex()}"', "Cache-Control": "no-cache"}
    if entry.modified_s:  # RFC 9110, 8.8.2.1: never later than the response's own date.
        headers["Last-Modified"] = http_date(min(entry.modified_s, int(time.time())))
    return headers


def _description(name: bytes) -> dict[str, str]:
    kind, base = media_type(name), name.rpartition(b"/")[2]
    encoded = base.decode() if _PLAIN_NAME.fullmatch(base) else quote(printable(base), safe="")
    headers = {
        "Content-Type": kind,
        "Accept-Ranges": "bytes",
        "Content-Disposition": f"inline; filename*=UTF-8''{encoded}",
    }
    if kind.partition(";")[0].endswith(("html", "xml")):
        # Its scripts must not run with this node's rights, but its links must work.
        headers["Content-Security-Policy"] = "sandbox allow-downloads"
    return headers


def _content_range(start: int, stop: int, size: int) -> str:
    return f"bytes {start}-{stop - 1}/{size}"


def _multipart(
    ranges: tuple[tuple[int, int], ...], size: int, kind: str, boundary: str
) -> list[_Piece]:
    pieces: list[_Piece] = []
    for span in ranges:
        fields = f"Content-Type: {kind}\r\nContent-Range: {_content_range(*span, size)}"
        pieces += [f"\r\n--{boundary}\r\n{fields}\r\n\r\n".encode(), span]
    return [*pieces, f"\r\n--{boundary}--\r\n".encode()]


async def _parts(pieces: list[_Piece], read: Read) -> AsyncGenerator[Chunk, None]:
    """A part's heading waits for its first bytes, so no chunk comes before the file does."""
    headings: list[bytes] = []
    for piece in pieces:
        if isinstance(piece, bytes):
            headings.append(piece)
            continue
        async with contextlib.aclosing(read(*piece)) as chunks:
            async for chunk in chunks:
                if headings:
                    yield headings.pop()
                yield chunk
    yield headings.pop()
