"""The response for one version of one file: its status, its headers and its bytes."""

import contextlib
import os
import re
import time
from collections.abc import AsyncGenerator, Callable
from typing import NamedTuple, cast
from urllib.parse import quote

from srds.common.http.messages import Chunk, Request, Response, http_date, text
from srds.common.model.text import printable
from srds.common.store.catalogue import Entry
from srds.user.gateway.conditions import Version, evaluate
from srds.user.gateway.media_types import media_type

Read = Callable[[int, int], AsyncGenerator[Chunk, None]]
"""The file's verified bytes from a start to a stop. The first chunk is plain `bytes`."""

_Piece = bytes | tuple[int, int]
_PLAIN_NAME = re.compile(rb'[^\x00-\x1f"%\\\x7f-\xff]+')
ALWAYS_ASK = "no-cache, max-age=0"
"""Both mean the same, but micromamba heeds only the second."""
SANDBOX = "sandbox allow-downloads"
"""A page's scripts must not run with this node's rights, but its links must work."""


class Description(NamedTuple):
    """One version of a file: the headers that a 304 has too, and those only of its body."""

    version: Version
    headers: dict[str, str]
    of_the_body: dict[str, str]


async def file_response(request: Request, entry: Entry, about: Description, read: Read) -> Response:
    """Waits for the file's first bytes, so that an early failure can still be a true status."""
    headers = about.headers
    status, ranges = evaluate(request.method, request.headers, about.version)
    if status == 304:
        return Response(304, headers)
    if status in (412, 416):
        own = {"ETag": about.version.etag, "Cache-Control": "no-cache"}
        if status == 412:
            return text("this is not the version that was asked for", 412, own)
        own["Content-Range"] = f"bytes */{entry.size}"
        return text(f"the file has only {entry.size} bytes", 416, own)
    headers |= about.of_the_body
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


def describe(entry: Entry) -> Description:
    """A file of the library folder."""
    headers = {"ETag": f'"{entry.digest.hex()}"', "Cache-Control": ALWAYS_ASK}
    if entry.modified_s:
        headers["Last-Modified"] = http_date(entry.modified_s)
    if entry.modified_s > time.time():  # A clock is behind. RFC 9110, 8.8.2.1 wants them in order.
        headers["Date"] = headers["Last-Modified"]
    kind, base = media_type(entry.name), entry.name.rpartition(b"/")[2]
    if _PLAIN_NAME.fullmatch(base):  # pip cannot read the other form.
        named = f'filename="{base.decode()}"'
    else:
        named = f"filename*=UTF-8''{quote(printable(base), safe='')}"
    of_the_body = {
        "Content-Type": kind,
        "Accept-Ranges": "bytes",
        "Content-Disposition": f"inline; {named}",
    }
    if kind.partition(";")[0].endswith(("html", "xml")):
        of_the_body["Content-Security-Policy"] = SANDBOX
    return Description(Version(headers["ETag"], entry.modified_s, entry.size), headers, of_the_body)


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
