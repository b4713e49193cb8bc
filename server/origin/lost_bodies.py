"""Fetches again a body that the server has dropped or lost, when a node needs bytes of it."""

import functools
from collections.abc import Callable

from srds.common.model.lru import Lru
from srds.common.model.text import quoted
from srds.common.net.node import Node
from srds.common.origin.caching import FAILURES
from srds.common.origin.head import OriginRequest
from srds.server.library.sources import Refusal, Source
from srds.server.origin.access import OriginAccess
from srds.server.origin.feed import OriginFeed
from srds.server.origin.replies import RefusalError
from srds.server.origin.resolver import Resolver

_MAX_FOR_CLIENTS, _MAX_FOR_FILLING = 32, 1
_RETRY_S, _MAX_FAILURES = 10.0, 1000
_FILLING_S = 600.0  # The longest that a body is kept beyond the store's size for a slow cache.


class LostBodies:
    """Nodes that are refused ask again by themselves, so nothing waits here."""

    def __init__(
        self, node: Node, feed: OriginFeed, access: OriginAccess, resolver: Resolver
    ) -> None:
        self._node, self._feed, self._access, self._resolver = node, feed, access, resolver
        self._store = feed.store
        self._fetching: set[bytes] = set()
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
            return Refusal("the file has changed at its origin")
        # Filling may need more than the store holds, so it takes one body at a time.
        most = _MAX_FOR_CLIENTS if for_client else _MAX_FOR_FILLING * (not self._feed.room.is_full)
        if key not in self._fetching and len(self._fetching) < most:
            self._fetching.add(key)
            self._access.run(self._fetch(key, responses[-1].request))
        return coming

    def keep_while(self, is_being_filled: Callable[[bytes], bool]) -> None:
        """Otherwise a body could be dropped again before the caches have come to it."""
        kept, now = self._kept_until.items(), self._node.now
        self._kept_until = {key: at for key, at in kept if now < at and is_being_filled(key)}
        self._store.bodies.on_used(self._kept_until)

    async def _fetch(self, key: bytes, request: OriginRequest) -> None:
        why = "the file could not be fetched again: see the server's log"
        try:
            resolution, passing = await self._resolver.resolve(request, 0.0, lost=key)
            if passing:
                passing.close()
            if (status := resolution.head.status) in (429, *FAILURES):
                why = f"the origin {quoted(request.origin)} answered {status}"
            elif key not in self._store.bodies.by_key:
                self._feed.forget(key)  # The request leads to something else now.
        except RefusalError as error:
            why = str(error)
        finally:
            self._access.post(functools.partial(self._on_fetched, key, why))

    def _on_fetched(self, key: bytes, why: str) -> None:
        self._fetching.discard(key)
        if key in self._store.bodies.by_key:
            self._kept_until[key] = self._node.now + _FILLING_S
        else:
            self._failures.put(key, (why, self._node.now + _RETRY_S))
