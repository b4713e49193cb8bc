"""Finds the response to a request: in the store, or by a fetch that requests share.

This runs on an asyncio loop beside the server's own. A fetch goes on when its clients leave.
"""

import asyncio
import contextlib
import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from srds.common.model.text import quoted
from srds.common.origin import caching, urls
from srds.common.origin.head import Head, OriginRequest
from srds.common.wire.origin_messages import Resolution, Use
from srds.server.origin.feed import OriginFeed
from srds.server.origin.fetcher import OriginFetcher, Unstored
from srds.server.origin.hop import Hop
from srds.server.origin.pauses import Pauses
from srds.server.origin.replies import OriginError, RefusalError
from srds.server.origin.stored import Stored

_PATIENCE_S = 8.0  # Then a stale response stands in, well before pip gives up at 15 s.
_LEAST_PATIENCE_S = 1.0  # For a client that has waited for the link.
# At each origin. A fetch gives up its turn after a while, so that slow ones hold up no others.
_TURNS, _TURN_S, _MAX_FETCHES = 32, 2.0, 256
_MAX_JOINS = 2  # If others' fetches bring other variants, a request then makes its own.


class Resolved(NamedTuple):
    """`passing` is the response whose body is to follow. Whoever gets it must close it."""

    resolution: Resolution
    passing: Unstored | None


@dataclass
class _Fetch:
    """`progress_at` is when its body last made good progress."""

    task: asyncio.Task[Stored | Unstored]
    progress_at: float = -math.inf


class OriginResolver:
    """`on_health` hears, after each fetch, its origin and what is wrong there, if anything."""

    def __init__(
        self, feed: OriginFeed, fetcher: OriginFetcher, on_health: Callable[[bytes, str], None]
    ) -> None:
        self._feed, self._store = feed, feed.store
        self._fetcher, self._on_health = fetcher, on_health
        self._shared: dict[bytes, _Fetch] = {}  # By resource.
        self._running = defaultdict[bytes, set[asyncio.Task[Stored | Unstored]]](set)  # By origin.
        self._turns = defaultdict[bytes, asyncio.Semaphore](lambda: asyncio.Semaphore(_TURNS))
        self._pauses = Pauses(feed.store.now_s)

    async def resolve(self, request: OriginRequest, waited_s: float, lost: bytes = b"") -> Resolved:
        """Follow redirects to the last response. Raises RefusalError.

        The client has waited `waited_s` already. The body with the key `lost` is fetched again,
        if the request still leads to it.
        """
        root, since_s = self._store.roots.get(request.origin, ""), self._store.now_s() - waited_s
        patience_s = max(_PATIENCE_S - waited_s, _LEAST_PATIENCE_S)
        patient_until = asyncio.get_running_loop().time() + patience_s
        hop, moved_s = Hop(request, root + request.target, request.target), None
        if not root or urls.target_below(root, hop.url) is None:
            raise RefusalError(404, "that name leads outside the origin")
        for _ in range(urls.MAX_REDIRECTS + 1):
            self._check_excludes(hop)
            response = await self._response(hop, since_s, patient_until, lost)
            head, personal = response.head, hop.personal
            if isinstance(response, Unstored) and head.location:
                response.close()
                personal = True
            if urls.is_last_hop(hop.url, head.location, is_first=moved_s is None):
                return _resolved(hop, response, since_s, moved_s)
            moved_s, url = max(moved_s or 0, head.modified_s), response.location
            hop = Hop(request, url, urls.target_below(root, url), personal)
        why = f"redirects more than {urls.MAX_REDIRECTS} times"
        raise RefusalError(502, f"the origin {quoted(request.origin)} {why}")

    def _check_excludes(self, hop: Hop) -> None:
        if hop.target is not None:
            path = urls.path_of(hop.request.origin, hop.target)
            if self._feed.excluded.cover(path):
                raise RefusalError(404, f"the library has no file {quoted(path)}")

    async def _response(
        self, hop: Hop, since_s: float, patient_until: float, lost: bytes
    ) -> Stored | Unstored:
        fields, now_s = hop.request.fields, self._store.now_s()
        stored = self._fetcher.latest(hop)
        if stored and lost and stored.head.key == lost:
            return await _result_of(self._start(hop, share=True, conditional=False))
        if stored and self._will_do(stored.head, hop, since_s):
            return stored
        if "only-if-cached" in caching.wishes(fields):
            raise RefusalError(504, "no fresh response is stored, and the client wants no other")
        if stored and caching.may_serve_while_checking(stored.head, fields, now_s):
            if hop.resource not in self._shared and "authorization" not in fields:
                with contextlib.suppress(RefusalError):
                    self._start(hop, share=True).add_done_callback(_discard)
            return stored
        if not (stored and caching.may_stand_in(stored.head, now_s)):
            return await self._fetched(hop, since_s)
        return await self._fetched_or_stale(hop, since_s, patient_until)

    def _will_do(self, head: Head, hop: Hop, since_s: float, *, just_came: bool = False) -> bool:
        fields, changed_s = hop.request.fields, self._store.changed_s.get(hop.request.origin, 0.0)
        if not caching.matches(head, fields):
            return False
        if since_s < head.asked_s <= self._store.now_s():
            return True  # The origin was asked after the client had asked.
        if just_came and head.guessed and head.asked_s >= changed_s and not caching.insists(fields):
            return True  # With no lifetime stated, it is taken to last until it has arrived.
        return caching.is_fresh(head, fields, since_s, changed_s)

    async def _fetched_or_stale(
        self, hop: Hop, since_s: float, patient_until: float
    ) -> Stored | Unstored:
        """A body that keeps coming is waited for: the origin has answered, and it has news."""
        clock, taken = asyncio.get_running_loop().time, False
        fetching = asyncio.create_task(self._fetched(hop, since_s))
        try:
            while True:
                await asyncio.wait([fetching], timeout=max(patient_until - clock(), 0))
                if fetching.done():
                    break
                shared = self._shared.get(hop.resource)
                patient_until = shared.progress_at + _PATIENCE_S if shared else -math.inf
                if clock() >= patient_until:
                    if stale := self._stand_in(hop):
                        return stale
                    patient_until = clock() + _PATIENCE_S
            if _has_failed(fetching) and (stale := self._stand_in(hop)):
                return stale
            taken = True
            return fetching.result()
        finally:
            if not taken:
                fetching.add_done_callback(_discard)
                fetching.cancel()

    def _stand_in(self, hop: Hop) -> Stored | None:
        stored = self._fetcher.latest(hop)
        return stored if stored and caching.may_stand_in(stored.head, self._store.now_s()) else None

    async def _fetched(self, hop: Hop, since_s: float) -> Stored | Unstored:
        """Another request's fetch serves this one only if its response may be reused for it."""
        origin, fields = hop.request.origin, hop.request.fields
        share = "authorization" not in fields and "no-store" not in caching.wishes(fields)
        joins = _MAX_JOINS if share else 0
        while True:
            if joins and (shared := self._shared.get(hop.resource)):
                response = await asyncio.shield(shared.task)
                if isinstance(response, Unstored):
                    share, joins = False, 0
                elif self._will_do(response.head, hop, since_s, just_came=True):
                    return response
                else:
                    joins -= 1
                continue
            async with self._turns[origin]:
                while len(self._running[origin]) >= _MAX_FETCHES:
                    await asyncio.wait(self._running[origin], return_when=asyncio.FIRST_COMPLETED)
                stored = self._fetcher.latest(hop)
                if stored and self._will_do(stored.head, hop, since_s):
                    return stored  # It came while this request waited for its turn.
                if joins and hop.resource in self._shared:
                    continue
                with _discarded_if_left(task := self._start(hop, share=share)):
                    await asyncio.wait([task], timeout=_TURN_S)
            return await _result_of(task)

    def _start(
        self, hop: Hop, *, share: bool, conditional: bool = True
    ) -> asyncio.Task[Stored | Unstored]:
        """Raises RefusalError if the origin is not to be asked now."""
        origin, clock = hop.request.origin, asyncio.get_running_loop().time
        self._pauses.check(hop)
        if len(running := self._running[origin]) >= _MAX_FETCHES:
            raise RefusalError(503, f"the origin {quoted(origin)} has too many fetches open")

        def on_progress() -> None:
            fetch.progress_at = clock()

        def on_end(task: asyncio.Task[Stored | Unstored]) -> None:
            running.discard(task)
            if self._shared.get(hop.resource) is fetch:
                del self._shared[hop.resource]

        fetch = _Fetch(asyncio.create_task(self._fetch(hop, on_progress, conditional)))
        fetch.task.add_done_callback(on_end)
        running.add(fetch.task)
        if share:
            self._shared.setdefault(hop.resource, fetch)
        return fetch.task

    async def _fetch(
        self, hop: Hop, on_progress: Callable[[], None], conditional: bool
    ) -> Stored | Unstored:
        origin, problem = hop.request.origin, ""
        try:
            response = await self._fetcher.fetch(hop, on_progress, conditional=conditional)
        except OriginError as error:
            self._on_health(origin, why := f"the origin {quoted(origin)} {error}")
            raise RefusalError(502, why) from None
        status = response.head.status
        if "authorization" not in hop.request.fields:  # Else it is about that one client.
            self._pauses.note(hop, response.head)
            if status in (401, 429, *caching.FAILURES):
                cure = ": see --origin-credentials" * (status == 401)
                problem = f"the origin {quoted(origin)} answered {status}{cure}"
        self._on_health(origin, problem or (response.why if isinstance(response, Unstored) else ""))
        return response


def _has_failed(fetching: asyncio.Task[Stored | Unstored]) -> bool:
    if error := fetching.exception():
        return isinstance(error, RefusalError) and error.status in caching.FAILURES
    return fetching.result().head.status in caching.FAILURES


async def _result_of(task: asyncio.Task[Stored | Unstored]) -> Stored | Unstored:
    with _discarded_if_left(task):
        return await asyncio.shield(task)


@contextlib.contextmanager
def _discarded_if_left(task: asyncio.Task[Stored | Unstored]) -> Iterator[None]:
    try:
        yield
    except asyncio.CancelledError:
        task.add_done_callback(_discard)
        raise


def _discard(task: asyncio.Task[Stored | Unstored]) -> None:
    """Nobody is going to take this result."""
    response = None if task.cancelled() or task.exception() else task.result()
    if isinstance(response, Unstored):
        response.close()


def _resolved(
    hop: Hop, response: Stored | Unstored, since_s: float, moved_s: int | None
) -> Resolved:
    head, path = response.head, urls.without_query(hop.url)
    if isinstance(response, Unstored) and not head.location:
        return Resolved(Resolution(head, Use.PASSING, path, moved_s, response.length), response)
    use = Use.CHECKED if head.asked_s >= since_s else Use.STORED
    return Resolved(Resolution(head, use, path, moved_s), None)
