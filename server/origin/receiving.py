"""Reading a reply's body: within time limits, to its certain end, and without gzip."""

import asyncio
import contextlib
import zlib
from collections.abc import AsyncIterator, Awaitable, Callable
from dataclasses import replace

from srds.common.origin.caching import may_store, may_transform
from srds.common.origin.fields import Fields, from_origin
from srds.server.origin.replies import OriginError, Reply

_SILENCE_S = 60.0
_LEAST_BYTES_PER_S = 10_000  # After `_SILENCE_S`, a body that comes slower is given up.
_CHUNK_BYTES = 256 << 10
_GZIP = 16 + zlib.MAX_WBITS
_OF_THE_ENCODED_BODY = (
    "accept-ranges",
    "content-encoding",
    "content-md5",
    "content-digest",
    "repr-digest",
)

Repeat = Callable[[Fields], Awaitable[Reply]]
"""Makes the same request again, with these fields added."""


def for_clients(reply: Reply, path: str, repeat: Repeat) -> Reply:
    """The reply as clients are to get it. Its `chunks` raise OriginError if the body is cut."""
    fields, length, chunks = from_origin(reply.fields), reply.length, _in_time(reply.chunks)
    # What is for one client may differ each time, or be given only once.
    if reply.ends_by_closing and reply.status == 200 and may_store({}, 200, fields):
        chunks = _confirmed(chunks, repeat)
    is_gzip = fields.get("content-encoding", "").lower() in ("gzip", "x-gzip")
    if is_gzip and (path.endswith((".gz", ".tgz")) or "gzip" in fields.get("content-type", "")):
        del fields["content-encoding"]  # It describes the file, which no client must unpack.
    elif is_gzip and length != 0 and reply.status != 206 and may_transform(fields):
        fields = {name: value for name, value in fields.items() if name not in _OF_THE_ENCODED_BODY}
        if "etag" in fields:
            fields["etag"] = "W/" + fields["etag"].removeprefix("W/")
        length, chunks = None, _unpacked(chunks)
    return replace(reply, fields=fields, length=length, chunks=chunks)


async def _in_time(chunks: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
    """Only the time spent waiting for the origin counts, since a client may pause."""
    clock, spare_s = asyncio.get_running_loop().time, _SILENCE_S
    while True:
        began = clock()
        try:
            async with asyncio.timeout(min(spare_s, _SILENCE_S)):
                chunk = await anext(chunks, b"")
        except TimeoutError:
            pace = f"{_LEAST_BYTES_PER_S:,} bytes a second"
            raise OriginError(f"fell silent, or sends less than {pace}") from None
        if not chunk:
            return
        spare_s += len(chunk) / _LEAST_BYTES_PER_S - (clock() - began)
        yield chunk


async def _confirmed(chunks: AsyncIterator[bytes], repeat: Repeat) -> AsyncIterator[bytes]:
    """Ask for what follows the body, or count it a second time if the origin knows no ranges."""
    size = counted = 0
    async for chunk in chunks:
        size += len(chunk)
        yield chunk
    with contextlib.closing(await repeat({"range": f"bytes={size}-"})) as again:
        if again.status == 200:
            async for chunk in _in_time(again.chunks):
                if (counted := counted + len(chunk)) > size:
                    break
    if again.status != 416 and (again.status, counted) != (200, size):
        raise OriginError("gave no length, and the body's end could not be confirmed")


async def _unpacked(chunks: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
    """In pieces of a limited size, however well the body was packed."""
    member = zlib.decompressobj(_GZIP)
    try:
        async for packed in chunks:
            while packed:
                if member.eof:
                    member = zlib.decompressobj(_GZIP)
                if piece := member.decompress(packed, _CHUNK_BYTES):
                    yield piece
                    await asyncio.sleep(0)  # Other fetches get their turn.
                packed = member.unused_data if member.eof else member.unconsumed_tail
    except zlib.error:
        raise OriginError("labelled a body as gzip that is not") from None
    if not member.eof:
        raise OriginError("ended the body early")
