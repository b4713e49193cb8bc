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
from srds.server.origin.resolver import Resolver
from srds.server.origin.stored import Stored

_MAX_AT_ONCE = 32
_RETRY_S, _MAX_FAILURES = 2.0, 1000
_FILLING_S = 600.0  # The longest that a body is kept beyond the store's size for a slow cache.


class LostBodies:
    """Nodes that are refused ask again by themselves, so nothing waits here."""

    def __init__(
        self, node: Node, feed: OriginFeed, access: OriginAccess, resolver: Resolver
    ) -> None:
        self._node, self._feed, self._access, self._resolver = node, feed, access, resolver
        self._store = feed.store
        self._fetching: dict[bytes, int] = {}  # The size of each.
        self._failures = Lru[bytes, tuple[str, float]](_MAX_FAILURES)  # Why, and until when.
        self._kept_until: dict[bytes, float] = {}

    def need(self, source: Source, *, for_client: bool) -> Refusal | None:
        """Why this body cannot be read now, if that is so."""
        key, bodies = source.digest[:16], self._store.bodies
        bodies.on_used([key])
        coming = Refusal(f"{quoted(source.name)} is being fetched again", coming=True)
        if body := bodies.by_key.get(key):
            return None if body.fingerprint == source.fingerprint else coming
        why, until = self._failures.get(key) or ("", 0.0)
        if self._node.now < until:
            return Refusal(why)
        if not (responses := list(filter(self._store.is_served, self._store.with_body(key)))):
            if for_client:  # It was replaced. Once it leaves the catalogue, clients ask anew.
                self._store.drop_body(key)
            return Refusal("the file has changed at its origin")
        if key not in self._fetching and self._may_start(source.size, for_client=for_client):
            self._fetching[key] = source.size
            self._access.run(self._fetch(key, responses[-1]))
        return coming

    def keep_while(self, is_being_filled: Callable[[bytes], bool]) -> None:
        """Otherwise a body could be dropped again before the caches have come to it."""
        kept, now = self._kept_until.items(), self._node.now
        self._kept_until = {key: at for key, at in kept if now < at and is_being_filled(key)}
        self._store.bodies.on_used(self._kept_until)

    def _may_start(self, size: int, *, for_client: bool) -> bool:
        """Nodes may need more than the store holds, so they take turns. Filling goes last."""
        room = self._feed.room
        if not for_client:
            return not self._fetching and not room.is_full and size <= room.limit_bytes
        fits = sum(self._fetching.values()) + size <= room.spare_bytes
        return not self._fetching or (fits and len(self._fetching) < _MAX_AT_ONCE)

    async def _fetch(self, key: bytes, stored: Stored) -> None:
        """A file that can never be stored again is given up, so that it is passed on instead."""
        why, request = "the file could not be fetched again: see the server's log", stored.request
        try:
            resolution, passing = await self._resolver.resolve(request, 0.0, lost=key)
            if passing:
                passing.close()
            if (status := resolution.head.status) in (429, *FAILURES):
                why = f"the origin {quoted(request.origin)} answered {status}"
            elif passing and passing.why and stored.size <= self._feed.room.limit_bytes:
                why = passing.why
            elif key not in self._store.bodies.by_key:
                why = "the file has changed at its origin"
                self._feed.forget(key)
        except RefusalError as error:
            why = str(error)
        finally:
            self._access.post(functools.partial(self._on_fetched, key, why))

    def _on_fetched(self, key: bytes, why: str) -> None:
        del self._fetching[key]
        if key in self._store.bodies.by_key:
            self._kept_until[key] = self._node.now + _FILLING_S
        else:
            self._failures.put(key, (why, self._node.now + _RETRY_S))
