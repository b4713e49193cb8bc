"""A file's bytes for one request: from the store while it has them, or else through the node."""

import contextlib
import functools
import time
from collections.abc import AsyncGenerator, Callable, Generator
from enum import StrEnum

from srds.common.http.messages import Chunk, Request, Response, text
from srds.common.http.sending import CHUNK_BYTES
from srds.common.net.loop import Loop
from srds.common.store.catalogue import Entry
from srds.common.store.digest import BLOCK_BYTES
from srds.common.store.extent import Extent
from srds.user.gateway.body import Body
from srds.user.gateway.conditions import CONDITIONS
from srds.user.gateway.fetching import NodeReader
from srds.user.gateway.file_response import Description, file_response
from srds.user.gateway.hit_counter import HitCounter
from srds.user.node import User

_MAX_PARTY = 5000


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
    def __init__(self, loop: Loop, user: User) -> None:
        self._loop, self._user, self._store = loop, user, user.store
        self.counter = HitCounter(loop, user)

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
        return self._store.has(entry, 0, entry.size)

    def short_hit(self, entry: Entry) -> bytes:
        """The whole file, if it is here and no longer than a chunk. Most requests are for such."""
        began = time.monotonic()
        if entry.size > CHUNK_BYTES or not (extent := self._hit(entry, 0, entry.size)):
            return b""
        self.counter.on_first_byte(time.monotonic() - began)
        self.counter.on_handed(entry.name, extent.length, 1.0)
        return bytes(extent.data)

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
        """Verified bytes of exactly this version. `note` is told when a source must be asked."""
        body = Body(start, stop)
        if not party and self._store.has(entry, start, stop):
            with contextlib.closing(self._hits(entry, body, ranged=ranged)) as chunks:
                for chunk in chunks:
                    yield chunk
        lacks_only_hashes = self.has(entry) and not self._store.hashes.has(entry)
        if body.is_open and (party or not lacks_only_hashes):
            note(self._why_forwarded(entry, party))
        while body.is_open:  # Again if verified bytes left the disk while a client paused.
            reader = NodeReader(self._loop, self._user, entry, body.position, stop, ranged, party)
            with contextlib.closing(reader), contextlib.suppress(OSError):
                async with contextlib.aclosing(body.fetched(reader)) as fetched:
                    async for chunk in fetched:
                        yield chunk

    def _hit(self, entry: Entry, start: int, stop: int) -> Extent | None:
        if not self._store.has(entry, start, stop):
            return None
        if not self._store.cache.has_whole(entry):
            self.counter.on_used(entry.stripe_id_at(start))
        return self._store.read(entry, start, stop)

    def _hits(self, entry: Entry, body: Body, *, ranged: bool) -> Generator[Chunk, None, None]:
        """They end early at a block that cannot be had. Whatever is amiss is left to the node."""
        began, counted_to, requests = time.monotonic(), body.position, 0.0 if ranged else 1.0

        def count() -> int:
            length = body.position - counted_to
            self.counter.on_handed(entry.name, length, length / entry.size if ranged else 0.0)
            return body.position

        try:
            with self._in_use(entry), contextlib.suppress(OSError):
                while body.is_open and (extent := self._hit(entry, body.position, body.stop)):
                    if body.position == body.start:
                        self.counter.on_first_byte(time.monotonic() - began)
                    yield from body.chunks(extent, extent.start + extent.length)
                    counted_to = count()
            if body.is_open:
                requests = 0.0  # The node counts the request when it takes over.
        finally:  # After a response's last chunk, this generator is only closed.
            count()
            self.counter.on_handed(entry.name, 0, requests)

    def _in_use(self, entry: Entry) -> contextlib.AbstractContextManager[None]:
        """A file of one block is in hand at once. A longer one must stay in the server's store."""
        if entry.size <= BLOCK_BYTES:
            return contextlib.nullcontext()
        return self._user.origins.reading(entry.key)

    def _why_forwarded(self, entry: Entry, party: int) -> CacheStatus:
        if party:
            return CacheStatus.BYPASS
        return CacheStatus.PARTIAL if self._store.cache.held.get(entry.key) else CacheStatus.MISS
