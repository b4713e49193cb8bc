"""An HTTP request and its response, as plain values."""

import functools
import itertools
import re
from collections.abc import AsyncGenerator, Iterable, Iterator
from dataclasses import dataclass, field
from urllib.parse import unquote_to_bytes
from wsgiref.handlers import format_date_time

import msgspec

_ABSOLUTE = re.compile(rb"https?://([^/?]*)", re.IGNORECASE)
LAST_DATE_S = 253_402_300_799  # The end of the year 9999.
_ROWS_AT_ONCE = 256  # About a millisecond's work, which is how long other clients wait.


@dataclass(slots=True)
class Request:
    """`target` is as the client wrote it, and `path` is what it means: bytes, since a file's name
    need not be UTF-8. Header names are in lower case. `client` is an IP address. A request
    `is_from_anyone` if its port listens beyond loopback and has no password."""

    method: str
    path: bytes
    headers: dict[str, str]
    target: bytes = b""
    client: str = ""
    version: str = "1.1"
    keep_alive: bool = False
    is_from_anyone: bool = False

    @classmethod
    def of(cls, method: str, target: bytes, fields: Iterable[tuple[bytes, bytes]]) -> "Request":
        headers: dict[str, str] = {}
        for raw_name, raw_value in fields:
            name, value = raw_name.lower().decode("latin-1"), raw_value.strip().decode("latin-1")
            headers[name] = f"{headers[name]}, {value}" if name in headers else value
        path = target.partition(b"?")[0]
        if absolute := _ABSOLUTE.match(path):  # RFC 9112, 3.2.2.
            headers["host"], path = absolute[1].decode("latin-1"), origin_form(path) or b"/"
        return cls(method, _resolved(unquote_to_bytes(path)), headers, target)


@dataclass(slots=True)
class PartialWrite:
    """More of a body than a paused client may hold in memory. The sender takes what the client has
    room for and empties `data`. The body's next chunk then begins after the `taken` bytes."""

    data: bytes | memoryview
    taken: int = 0


Chunk = bytes | PartialWrite


@dataclass(slots=True)
class Response:
    """A streamed response begins with `body` and goes on with `rest`. It may name its length."""

    status: int
    headers: dict[str, str] = field(default_factory=dict)
    body: bytes = b""
    rest: AsyncGenerator[Chunk, None] | None = None


def origin_form(target: bytes) -> bytes:
    """The path and the query, without the scheme and the host that a target may begin with."""
    return target[absolute.end() :] if (absolute := _ABSOLUTE.match(target)) else target


def length_of(chunk: Chunk) -> int:
    """Of a chunk that has been sent."""
    return len(chunk) if isinstance(chunk, bytes) else chunk.taken


@functools.lru_cache(1024)
def http_date(unix_time: int) -> str:
    return format_date_time(min(unix_time, LAST_DATE_S))


def text(message: str, status: int = 200, headers: dict[str, str] | None = None) -> Response:
    kind = {"Content-Type": "text/plain; charset=utf-8"}
    return Response(status, kind | (headers or {}), f"{message}\n".encode(errors="replace"))


def as_json(value: object) -> Response:
    return Response(200, {"Content-Type": "application/json"}, msgspec.json.encode(value) + b"\n")


def streamed(headers: dict[str, str], pieces: Iterator[str]) -> Response:
    """A short text whole, and a long one written as the client reads it."""

    def batch() -> bytes:
        return "".join(itertools.islice(pieces, _ROWS_AT_ONCE)).encode()

    async def rest() -> AsyncGenerator[bytes, None]:
        for chunk in iter(batch, b""):
            yield chunk

    first, second = batch(), batch()
    headers.setdefault("Cache-Control", "no-cache")
    return Response(200, headers, first + second, rest() if second else None)


def _resolved(path: bytes) -> bytes:
    """The path without `.`, `..` or doubled slashes. apt, for one, asks for `flat/./Packages`.

    A `..` that would leave the first segment stays, and then names nothing. So a proxy that passes
    only `/files/` cannot be led to another route.
    """
    if path.startswith(b"/") and b"/." not in path and b"//" not in path:
        return path
    kept: list[bytes] = []
    for part in (parts := path.split(b"/")):
        if part == b".." and len(kept) > 1 and kept[-1] != b"..":
            kept.pop()
        elif part not in (b"", b"."):
            kept.append(part)
    if parts[-1] in (b"", b".", b".."):
        kept.append(b"")
    return b"/" + b"/".join(kept)
