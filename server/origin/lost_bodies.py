"""Fetches again a body that the server has dropped or lost, when a node needs bytes of it."""

import functools
from collections.abc import Callable

from srds.common.model.lru import Lru
from srds.common.model.text import quoted
from srds.common.net.node import Node
from srds.common.origin.caching import FAILURES
from srds.server.library.sources import Refusal, Source
from srds.server.origin.access import OriginAccess
from srds.server.origin.feed import OriginFeed
from srds.server.origin.replies import RefusalError
from srds.server.origin.resolver import OriginResolver
from srds.server.origin.stored import Stored

_MAX_AT_ONCE = 32
_RETRY_S, _MAX_FAILURES = 2.0, 1000
# Caches may lack more than the store holds. So this many bodies are fetched and kept for them at a
# time, in this share of the store, until they have been filled or this time is up.
_MAX_FOR_FILLING, _FILLING_SHARE, _FILLING_S = 1024, 0.5, 600.0
_CHANGED = "the file has changed at its origin"


class LostBodies:
    """Nodes that are refused ask again by themselves, so no answer waits here."""

    def __init__(
        self, node: Node, feed: OriginFeed, access: OriginAccess, resolver: OriginResolver
    ) -> None:
        self._node, self._feed, self._access, self._resolver = node, feed, access, resolver
        self._store, self._room = feed.store, feed.room
        self._fetching: dict[bytes, int] = {}  # The size of each, by key.
        self._wanted: dict[bytes, int] = {}  # The same of those that caches wait for.
        self._kept: dict[bytes, tuple[int, float]] = {}  # For caches: the size, and until when.
        self._failures = Lru[bytes, tuple[str, float]](_MAX_FAILURES)  # Why, and until when.

    def need(self, source: Source, *, for_client: bool) -> Refusal | None:
        """Why this body cannot be read now, if that is so."""
        key, bodies = source.digest[:16], self._store.bodies
        bodies.on_used([key])
        body = bodies.by_key.get(key)
        if body and body.fingerprint == source.fingerprint:
            return None
        if not body:  # Otherwise it is back, and the catalogue is about to say so.
            why, until = self._failures.get(key) or ("", 0.0)
            if self._node.now < until:
                return Refusal(why)
            if for_client and not self._response_with(key):
                self._store.drop_body(key)  # Once it has left the catalogue, clients ask anew.
                return Refusal(_CHANGED)
            if for_client:
                self._start_for_client(key, source.size)
            elif source.size <= self._room.limit_bytes:
                self._wanted[key] = source.size
        return Refusal(f"{quoted(source.name)} is being fetched again", coming=True)

    def serve_caches(self, is_being_filled: Callable[[bytes], bool]) -> None:
        """Keep what caches are still being filled with, and fetch what they need next."""
        now, kept, present = self._node.now, self._kept, self._store.bodies.by_key
        for key, (_, until) in list(kept.items()):
            is_here = key in present or key in self._fetching
            if not (is_here and now < until and is_being_filled(key)):
                del kept[key]
        self._store.bodies.on_used(kept)
        room_bytes = self._room.limit_bytes * _FILLING_SHARE - sum(n for n, _ in kept.values())
        while self._wanted and len(kept) < _MAX_FOR_FILLING and len(self._fetching) < _MAX_AT_ONCE:
            key, size = next(iter(self._wanted.items()))
            if kept and size > room_bytes:
                return
            del self._wanted[key]
            if key not in present and is_being_filled(key):
                kept[key], room_bytes = (size, now + _FILLING_S), room_bytes - size
                self._start(key)

    def _response_with(self, key: bytes) -> Stored | None:
        return next(filter(self._store.is_served, self._store.with_body(key)), None)

    def _start_for_client(self, key: bytes, size: int) -> None:
        fits = sum(self._fetching.values()) + size <= self._room.spare_bytes
        if not self._fetching or (fits and len(self._fetching) < _MAX_AT_ONCE):
            self._start(key)

    def _start(self, key: bytes) -> None:
        if key not in self._fetching and (stored := self._response_with(key)):
            self._fetching[key] = stored.size
            self._access.run(self._fetch(key, stored))

    async def _fetch(self, key: bytes, stored: Stored) -> None:
        """A file that can never be stored again is given up, so that it is passed on instead."""
        why, request = "the file could not be fetched again: see the server's log", stored.request
        try:
            resolution, passing = await self._resolver.resolve(request, 0.0, lost=key)
            if passing:
                passing.close()
            if (status := resolution.head.status) in (429, *FAILURES):
                why = f"the origin {quoted(request.origin)} answered {status}"
            elif passing and passing.why and stored.size <= self._room.limit_bytes:
                why = passing.why
            elif key not in self._store.bodies.by_key:
                why = _CHANGED
                self._feed.forget(key)
        except RefusalError as error:
            why = str(error)
        finally:
            self._access.post(functools.partial(self._on_fetched, key, why))

    def _on_fetched(self, key: bytes, why: str) -> None:
        del self._fetching[key]
        if key not in self._store.bodies.by_key:
            self._failures.put(key, (why, self._node.now + _RETRY_S))
