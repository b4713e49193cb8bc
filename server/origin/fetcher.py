"""One exchange with an origin, whose response is stored if it may be, and else passed on."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable, Mapping
from dataclasses import dataclass
from urllib.parse import quote, urljoin, urlsplit

from blake3 import blake3
from msgspec.structs import replace

from srds.common.model.errors import with_cure
from srds.common.model.origins import URL_CHARACTERS
from srds.common.model.text import quoted
from srds.common.origin import caching, urls
from srds.common.origin.fields import Fields
from srds.common.origin.head import Head, OriginRequest
from srds.server.origin.bodies import BodyDraft
from srds.server.origin.feed import OriginFeed
from srds.server.origin.hop import Hop
from srds.server.origin.receiving import for_clients
from srds.server.origin.replies import Client, OriginError, Reply
from srds.server.origin.signed_links import SignedLinks
from srds.server.origin.stored import Stored

_CHUNK_BYTES, _PROGRESS_BYTES = 256 << 10, 64 << 10
_WHOLE = "bytes=0-"
_NOT_SENT_AT_FIRST = ("cache-control", "pragma", "range", "if-range")


@dataclass
class Unstored:
    """A response for one client, who must close it. `why` tells the operator if it could have
    been stored but for want of room."""

    head: Head
    location: str
    length: int | None
    chunks: AsyncIterator[bytes]
    close: Callable[[], object]
    why: str = ""


class OriginFetcher:
    """`credentials` has the Authorization field of each origin that needs one."""

    def __init__(self, feed: OriginFeed, client: Client, credentials: Mapping[str, str]) -> None:
        self._store, self._room, self._client = feed.store, feed.room, client
        self._credentials = {name.encode(): value for name, value in credentials.items()}
        self._signed = SignedLinks(feed.store)

    def latest(self, hop: Hop) -> Stored | None:
        """The newest stored response that suits the request, fresh or not."""
        return next(iter(self._stored_for(hop)), None)

    def _stored_for(self, hop: Hop) -> list[Stored]:
        resources = [hop.resource]
        if hop.target is not None:
            resources.append(urls.former_resource(self._root(hop), hop.target))
        return self._store.matching(resources, hop.request.fields)

    async def fetch(
        self, hop: Hop, on_progress: Callable[[], None], *, conditional: bool = True
    ) -> Stored | Unstored:
        """Raises OriginError. `on_progress` hears that a body is coming at a fair pace."""
        asked_s, old = self._store.now_s(), self.latest(hop)
        if not conditional or "authorization" in hop.request.fields:
            checked, conditions = None, {}
        elif old:
            checked, conditions = old, caching.conditions(old.head)
        else:
            checked, conditions = self._signed.earlier(hop)
        reply = await self._get(hop, conditions)
        if reply.status == 304:
            reply.close()
            if not (checked and conditions):
                raise OriginError("answered 304 to a request that had no condition")
            renewed = self._confirm(hop, checked, reply.fields, asked_s, is_its_own=bool(old))
            return renewed or await self.fetch(hop, on_progress, conditional=False)
        with contextlib.ExitStack() as held:
            held.callback(reply.close)
            head, location = self._head(hop, reply.status, reply.fields, asked_s)
            new = Stored(head, _kept(hop.request, head), self._root(hop), b"", location)
            if not self._may_store(hop, head, reply.fields, old):
                self._withdraw_outdated(hop, head)
            elif head.status >= 400 and head.guessed:
                # Only the fact is worth keeping. Its text would be one more file for every cache.
                self._put(hop, replace(new, head=replace(head, lines="")), None)
            elif location or (reply.length == 0 and reply.status != 200):
                return self._put(hop, new, None)
            else:
                return await self._store_body(hop, new, reply, on_progress, held)
            return await self._passing(hop, reply, head, location, held)

    async def _get(self, hop: Hop, more: Fields) -> Reply:
        request, root = hop.request, self._root(hop)
        sent = {n: value for n, value in request.fields.items() if n not in _NOT_SENT_AT_FIRST}
        if caching.insists(request.fields):
            sent["cache-control"] = "max-age=0"  # So that any cache on the way checks too.
        if hop.target is None:
            sent.pop("authorization", None)
        elif request.origin in self._credentials:
            sent["authorization"] = self._credentials[request.origin]
        roots = self._store.roots.values()
        is_configured = any(urls.target_below(one, hop.url) is not None for one in roots)
        led_from = "" if is_configured else root

        async def get(extra: Fields) -> Reply:
            return await self._client.get(hop.url, {**sent, **extra}, led_from=led_from)

        return for_clients(await get(more), urls.without_query(hop.url), get)

    def _head(self, hop: Hop, status: int, fields: Fields, asked_s: float) -> tuple[Head, str]:
        """With the whole URL that it redirects to, if it does."""
        request, path, location = hop.request, urls.without_query(hop.url), ""
        head = caching.head_of(path, request.fields, status, fields, asked_s, self._store.now_s())
        if status in caching.REDIRECTS and "location" in fields:
            location = _redirected(hop.url, fields["location"])
            head = replace(
                head,
                lines="",
                location=urls.without_query(location),
                next_resource=urls.resource_of(request.origin, location),
            )
        return replace(head, resource=hop.resource), location

    def _confirm(
        self, hop: Hop, old: Stored, news: Fields, asked_s: float, *, is_its_own: bool
    ) -> Stored | None:
        """None if the whole response must be asked for after all."""
        fields, status = caching.confirmed(old.head, news), old.head.status
        if fields is None or not caching.may_store(hop.request.fields, status, fields):
            return None
        head = self._head(hop, status, fields, asked_s)[0]
        if is_its_own:
            head = replace(head, resource=old.head.resource)
            return self._store.confirm(old, head) if head.id == old.head.id else None
        with self._store.lock:
            if old.head.key not in self._store.bodies.by_key:
                return None
            return self._put(hop, replace(old, head=replace(head, key=old.head.key)), None)

    def _may_store(self, hop: Hop, head: Head, fields: Fields, old: Stored | None) -> bool:
        if old and old.head.status < 400 and not _tells_of_the_resource(head.status):
            return False
        if hop.personal and head.guessed:
            return False  # It is likely to be that client's own, though it does not say so.
        return caching.may_store(hop.request.fields, head.status, fields)

    def _withdraw_outdated(self, hop: Hop, head: Head) -> None:
        """What is stored must not outlive a newer response, unless that is so for one client."""
        request = hop.request.fields
        is_own = "authorization" in request or "no-store" in caching.wishes(request)
        if _tells_of_the_resource(head.status) and not is_own:
            self._store.withdraw(self._stored_for(hop), head.asked_s)

    async def _passing(
        self, hop: Hop, reply: Reply, head: Head, location: str, held: contextlib.ExitStack
    ) -> Unstored:
        """A range of what is not stored can only come from the origin. If that gives none, as
        for a link that works only once, the client gets the whole."""
        wanted = {n: value for n, value in hop.request.fields.items() if n in ("range", "if-range")}
        has_ranges = reply.status == 200 and "bytes" in reply.fields.get("accept-ranges", "")
        if has_ranges and wanted.get("range", _WHOLE) != _WHOLE:
            part = await self._get(hop, wanted)
            if part.status in (206, 416):
                held.close()
                reply, head = part, self._head(hop, part.status, part.fields, head.asked_s)[0]
                held.callback(part.close)
            else:
                part.close()
        return Unstored(head, location, reply.length, reply.chunks, held.pop_all().close)

    async def _store_body(
        self,
        hop: Hop,
        new: Stored,
        reply: Reply,
        on_progress: Callable[[], None],
        held: contextlib.ExitStack,
    ) -> Stored | Unstored:
        """If there is no room for it, what has come so far is passed on, and then the rest."""
        bodies, draft, chunk = self._store.bodies, None, b""
        try:
            if not (why := self._room.make_for(0, 0, reply.length)):
                with self._store.lock:
                    draft = bodies.begin()
                held.callback(self._discard, draft)
            on_progress()
            while draft and not why:
                if not (chunk := await anext(reply.chunks, b"")):
                    return self._put(hop, new, draft)
                if not (why := self._room.make_for(draft.size, len(chunk), reply.length)):
                    draft.write(chunk)
                    if draft.size % _PROGRESS_BYTES < len(chunk):
                        on_progress()
                    await asyncio.sleep(0)  # A quick origin must not keep the thread to itself.
        except OSError as error:
            why = with_cure(error, "--origin-disk")
        if any(_differs(old, new.head, reply.length) for old in self._stored_for(hop)):
            self._withdraw_outdated(hop, new.head)
        reply.chunks = self._from_the_start(draft, chunk, reply.chunks)
        passing = await self._passing(hop, reply, new.head, "", held)
        name = quoted(urls.path_of(hop.request.origin, hop.request.target))
        passing.why = f"{name} is passed on and not stored, since {why}: see --origin-disk"
        return passing

    async def _from_the_start(
        self, draft: BodyDraft | None, chunk: bytes, rest: AsyncIterator[bytes]
    ) -> AsyncIterator[bytes]:
        if draft:
            for offset in range(0, draft.size, _CHUNK_BYTES):
                yield draft.blob.read(offset, min(_CHUNK_BYTES, draft.size - offset))
            self._discard(draft)
        if chunk:
            yield chunk
        async for later in rest:
            yield later

    def _discard(self, draft: BodyDraft) -> None:
        with self._store.lock:
            self._store.bodies.discard(draft)

    def _put(self, hop: Hop, new: Stored, draft: BodyDraft | None) -> Stored:
        """A body is named after its own URL if clients can ask for that, and else after the
        request. So it is where that request is pinned."""
        origin, target, olds = hop.request.origin, hop.request.target, self._stored_for(hop)
        if olds and new.head.asked_s < olds[0].head.asked_s <= self._store.now_s():
            return olds[0]  # A later fetch has overtaken this one.
        is_pinned = urls.path_of(origin, target) in self._room.pins
        if hop.target is not None and not (hop.personal or is_pinned):
            target = hop.target
        lineage = blake3(target.encode() + new.head.variant).digest(16)
        is_public = new.head.status == 200 and not hop.personal
        listed = urls.listed_name(origin, target) if is_public else b""
        unlisted = urls.unlisted_name(urls.path_of(origin, target), lineage)
        names = (listed, unlisted) if draft or new.head.key else (b"", b"")
        stored = self._store.put(replace(new, lineage=lineage), draft, olds, *names)
        self._signed.note(hop, stored)
        return stored

    def _root(self, hop: Hop) -> str:
        return self._store.roots[hop.request.origin]


def _tells_of_the_resource(status: int) -> bool:
    """Other statuses tell of one request, or of the origin's health."""
    return status < 400 or status in (*caching.MISSING, *caching.REFUSALS)


def _differs(old: Stored, new: Head, length: int | None) -> bool:
    """Whether a head alone shows that the stored body is outdated."""
    if old.head.status != new.status or length not in (None, old.size):
        return True
    return caching.confirmed(old.head, new.fields) is None


def _kept(request: OriginRequest, head: Head) -> OriginRequest:
    """With only those of the client's fields that choose this variant."""
    return replace(request, fields={n: v for n, v in request.fields.items() if n in head.vary})


def _redirected(url: str, location: str) -> str:
    try:
        spelt = quote(location.partition("#")[0], safe=URL_CHARACTERS, encoding="latin-1")
        parts = urlsplit(target := urljoin(url, spelt))
        usable = parts.scheme in ("https", urlsplit(url).scheme) and "@" not in parts.netloc
    except ValueError:
        usable = False
    if not usable or len(target) > urls.MAX_TARGET_CHARACTERS:
        raise OriginError("redirects to an address that is not HTTP, or from HTTPS to HTTP")
    return target
