"""A file's bytes for one request: from this disk while it has them, or else through the node."""

import contextlib
import functools
import time
from collections.abc import AsyncGenerator, Callable
from enum import StrEnum
from pathlib import Path

from srds.common.http.messages import Chunk, Request, Response, length_of, text
from srds.common.http.sending import CHUNK_BYTES
from srds.common.model.lru import Lru
from srds.common.net.loop import Loop
from srds.common.store.catalogue import Entry
from srds.common.store.digest import BLOCK_BYTES
from srds.user.gateway.conditions import CONDITIONS
from srds.user.gateway.fetching import block_hashes, fetched
from srds.user.gateway.file_response import Description, file_response
from srds.user.gateway.hit_counter import HitCounter
from srds.user.gateway.hits import Hits
from srds.user.node import User

_HASHES_BYTES = 4 << 20  # Those of 128 GiB of files.
_MAX_PARTY = 5000
_OVERHEAD_BYTES = 256  # Of each list in memory, besides its hashes.


class CacheStatus(StrEnum):
    """The values of the header `Cache-Status` (RFC 9211)."""

    HIT = "srds; hit"
    CHECKED = "srds; fwd=stale"  # The bytes were here, but the server was asked if they still hold.
    PARTIAL = "srds; fwd=partial"  # The cache has this user's part of the file, but not all of it.
    MISS = "srds; fwd=miss"
    BYPASS = "srds; fwd=bypass"  # A party's request goes to the server whatever is here.
    PASSED = "srds; fwd=miss; stored=?0"  # It came from the origin for this client alone.
    NO_FILE = "srds"  # A listing, a redirect or a refusal.


class Content:
    def __init__(self, loop: Loop, user: User, cache: Path, downloads: Path) -> None:
        self._loop, self._user = loop, user
        self.counter = HitCounter(loop, user)
        self._hits = Hits(user, cache, downloads, self.counter.on_used)
        self._hashes = Lru[bytes, bytes](_HASHES_BYTES)

    async def response(
        self, request: Request, entry: Entry, about: Description, *, checked: bool = False
    ) -> Response:
        """`checked` says that the server was asked whether this version still holds."""
        party = request.headers.get("srds-party", "0")
        if not (party.isdecimal() and len(party) < 10 and int(party) <= _MAX_PARTY):
            return text(f"Srds-Party must be a number from 0 to {_MAX_PARTY}", 400)
        statuses = [CacheStatus.CHECKED if checked else CacheStatus.HIT]  # The last one counts.
        plain = party == "0" and request.method == "GET" and CONDITIONS.isdisjoint(request.headers)
        if plain and (content := self.short_hit(entry)):
            response = Response(200, about.headers | about.of_the_body, content)
        else:
            ranged = "range" in request.headers
            read = functools.partial(
                self.read, entry, ranged=ranged, party=int(party), note=statuses.append
            )
            response = await file_response(request, entry, about, read)
            if not response.rest and not self.has(entry):  # Nothing was read, as for HEAD.
                statuses.append(self._why_forwarded(entry, 0))
        response.headers["Cache-Status"] = statuses[-1]
        return response

    def has(self, entry: Entry) -> bool:
        return self._hits.has(entry, 0, entry.size)

    def short_hit(self, entry: Entry) -> bytes:
        """The whole file, if it is here and no longer than a chunk. Most requests are for such."""
        if entry.size > CHUNK_BYTES or not self.has(entry):
            return b""
        began = time.monotonic()
        if data := self._hits.read_short(entry):
            self.counter.on_first_byte(time.monotonic() - began)
            self.counter.on_handed(entry.name, len(data), 1.0)
        return data

    async def read(
        self,
        entry: Entry,
        start: int,
        stop: int,
        *,
        ranged: bool,
        party: int,
        note: Callable[[CacheStatus], None],
    ) -> AsyncGenerator[Chunk, None]:
        """Verified bytes of exactly this version. `note` is told when the node must be asked."""
        if not party and self._hits.has(entry, start, stop):
            began, counter, first = time.monotonic(), self.counter, start
            hashes = await self._hashes_of(entry) if entry.size > BLOCK_BYTES else b""
            requests = 0.0 if ranged else 1.0
            try:
                with (
                    self._in_use(entry),
                    contextlib.closing(self._hits.read(entry, start, stop, hashes)) as chunks,
                ):
                    for chunk in chunks:
                        if start == first:
                            counter.on_first_byte(time.monotonic() - began)
                        try:
                            yield chunk
                        finally:  # After a response's last chunk, this generator is only closed.
                            start += (length := length_of(chunk))
                            part = length / entry.size if ranged else 0.0
                            counter.on_handed(entry.name, length, part)
                if start == stop:
                    return
                requests = 0.0  # The node counts the request when it takes over.
            finally:
                counter.on_handed(entry.name, 0, requests)
        note(self._why_forwarded(entry, party))
        rest = fetched(self._loop, self._user, entry, start, stop, ranged=ranged, party=party)
        async with contextlib.aclosing(rest):
            async for chunk in rest:
                held = [chunk]
                del chunk  # A paused client must not keep a second copy alive.
                yield held.pop()

    def _in_use(self, entry: Entry) -> contextlib.AbstractContextManager[None]:
        """A file of one block is in hand at once. A longer one must stay in the server's store."""
        if entry.size <= BLOCK_BYTES:
            return contextlib.nullcontext()
        return self._user.origins.reading(entry.key)

    async def _hashes_of(self, entry: Entry) -> bytes:
        if not (hashes := self._hashes.get(entry.key)):
            hashes = await block_hashes(self._loop, self._user, entry)
            self._hashes.put(entry.key, hashes, len(hashes) + _OVERHEAD_BYTES)
        return hashes

    def _why_forwarded(self, entry: Entry, party: int) -> CacheStatus:
        if party:
            return CacheStatus.BYPASS
        has_part = self._user.sync.cache.held.get(entry.key)
        return CacheStatus.PARTIAL if has_part else CacheStatus.MISS
