"""Requests below `/files/ORIGIN/`, which are answered as that origin answered."""

import contextlib
import re
import time
from collections.abc import AsyncGenerator, Collection
from dataclasses import replace
from urllib.parse import quote, unquote_to_bytes

from srds.common.http.messages import Request, Response, origin_form, text
from srds.common.http.sending import take
from srds.common.model.origins import URL_CHARACTERS
from srds.common.model.text import quoted
from srds.common.net.loop import Loop
from srds.common.origin.caching import may_transform
from srds.common.origin.fields import from_client
from srds.common.origin.head import OriginRequest
from srds.common.origin.urls import MAX_TARGET_CHARACTERS, without_query
from srds.common.store.catalogue import Catalogue
from srds.common.store.digest import NO_DIGEST
from srds.common.wire.origin_messages import Resolution
from srds.user.errors import NoSuchFileError, OriginFailedError
from srds.user.gateway.content import CacheStatus, Content
from srds.user.gateway.fetching import ServerAsk
from srds.user.gateway.file_response import Description
from srds.user.gateway.links import LinkRewriter
from srds.user.gateway.origin_fields import describe_response
from srds.user.node import User
from srds.user.origin.known import Found

_PAGE_TYPES = ("text/html", "application/xhtml+xml", "application/vnd.pypi.simple.")
_WHOLE_PAGE_BYTES = 256 << 10  # A page up to this size is sent with its length.
_PLAIN_PART = rb"[\w%+~-][\w%+~.-]*"  # As most are: it needs no quoting, and is not `.` or `..`.
_PLAIN_TARGET = re.compile(rb"/files/([^/]+)/((?:%s/)*(?:%s)?)" % (_PLAIN_PART, _PLAIN_PART))
_AS_SPELT = URL_CHARACTERS + '"<>\\^`{|}'


class OriginRoutes:
    def __init__(self, loop: Loop, user: User, content: Content) -> None:
        self._loop, self._user, self._content = loop, user, content

    async def respond(self, request: Request, origin: bytes) -> Response:
        """Raises FetchError."""
        if len(target := _target(request, origin)) > MAX_TARGET_CHARACTERS:
            return text(f"a URL may have at most {MAX_TARGET_CHARACTERS:,} characters", 414)
        self._check_access(request, origin)
        asked = OriginRequest(origin, target, from_client(request.headers))
        if known := self._user.origins.known(asked, time.monotonic()):
            return await self._response(request, asked, known, None)
        with contextlib.ExitStack() as cleanup:
            ask = cleanup.enter_context(
                contextlib.closing(ServerAsk(self._loop, self._user, asked))
            )
            found = await ask.found()
            self._check_access(request, origin)  # A newer catalogue may have come meanwhile.
            response = await self._response(request, asked, found, ask)
            if found.passing and response.rest:
                cleanup.pop_all()  # The body ends the ask.
            return response

    def _check_access(self, request: Request, origin: bytes) -> None:
        if origin in closed_origins(self._user.replica.catalogue, request):
            raise OriginFailedError(
                f"the origin {quoted(origin)} has credentials, and anyone can reach this gateway: "
                "give the gateway --http-password-file, or the server --open-origin",
                403,
            )

    async def _response(
        self, request: Request, asked: OriginRequest, found: Found, ask: ServerAsk | None
    ) -> Response:
        resolution = found.resolution
        if resolution.head.location:
            return _to_folder(asked.target, resolution.head.status)
        now_s = self._user.origins.clock.time_s(time.monotonic())
        about, status = describe_response(resolution, found.entry, now_s), resolution.head.status
        if rewriter := self._rewriter(request, asked, resolution, about):
            conditions = {n: value for n, value in request.headers.items() if n != "range"}
            request = replace(request, method="GET", headers=conditions)
        elif status != 200:
            request = replace(request, headers={})  # No condition or range applies.
        if found.entry:
            response = await self._content.response(request, found.entry, about, checked=bool(ask))
            response.status = response.status if status == 200 else status
        elif found.passing and ask:
            response = await _passing(resolution, about.headers | about.of_the_body, ask.chunks())
        else:
            response = Response(status, about.headers | about.of_the_body)
            response.headers["Cache-Status"] = CacheStatus.MISS if ask else CacheStatus.HIT
        return await _rewritten(response, rewriter) if rewriter else response

    def _rewriter(
        self, request: Request, asked: OriginRequest, resolution: Resolution, about: Description
    ) -> LinkRewriter | None:
        """A file may be named in an index with its hash. So apart from a folder's page, a page is
        changed only for a client that says that it wants a page."""
        kind, fields = about.of_the_body.get("Content-Type", "").lower(), about.headers
        if resolution.head.status != 200 or not kind.startswith(_PAGE_TYPES):
            return None
        if "Content-Encoding" in about.of_the_body or not may_transform(resolution.head.fields):
            return None
        if not without_query(f"/{asked.target}").endswith("/"):
            fields["Vary"] = f"{fields['Vary']}, Accept" if "Vary" in fields else "Accept"
            if not any(one in request.headers.get("accept", "") for one in _PAGE_TYPES):
                return None
        origins = self._user.replica.catalogue.origins
        if asked.origin not in origins:
            return None
        roots = {name.decode(): origin.root for name, origin in origins.items()}
        place = f"{asked.origin.decode()}/{asked.target}"
        return LinkRewriter(resolution.path, place, roots, is_json="json" in kind)


def closed_origins(catalogue: Catalogue, request: Request) -> Collection[bytes]:
    """Those that this client may not read."""
    if not request.is_from_anyone:
        return ()
    return [name for name, origin in catalogue.origins.items() if origin.guarded]


def _target(request: Request, origin: bytes) -> str:
    """The path and query below the origin, as they were spelt, but for `.` and `..`."""
    if (plain := _PLAIN_TARGET.fullmatch(request.target)) and plain[1] == origin:
        return plain[2].decode()
    spelt = quote(origin_form(request.target), safe=_AS_SPELT)
    path, mark, query = spelt.partition("?")
    parts: list[str] = []
    for part in (*path.split("/"), *([""] if path.endswith(("/.", "/..")) else [])):
        if part == ".." and parts:
            parts.pop()
        elif part != "." and (part or len(parts) >= 2):
            parts.append(part)
    if [*map(unquote_to_bytes, parts[:2])] != [b"files", origin]:
        raise NoSuchFileError("the name of an origin must be followed by a plain slash")
    return "/".join(parts[2:]) + mark + query


def _to_folder(target: str, status: int) -> Response:
    path, mark, query = target.partition("?")
    fields = {"Location": f"./{path.rpartition('/')[2]}/{mark}{query}", "Cache-Control": "no-cache"}
    return text("this is a folder: add a slash to its name", status, fields)


async def _passing(
    resolution: Resolution, fields: dict[str, str], chunks: AsyncGenerator[bytes, None]
) -> Response:
    """Waits for the first bytes, so that an early failure can still be a true status."""
    fields["Cache-Status"] = CacheStatus.PASSED
    if not (first := await anext(chunks, b"")):
        return Response(resolution.head.status, fields)
    if resolution.length is not None:
        fields["Content-Length"] = str(resolution.length)
    return Response(resolution.head.status, fields, first, chunks)


async def _rewritten(response: Response, rewriter: LinkRewriter) -> Response:
    fields, first, rest = response.headers, response.body, response.rest
    fields["Srds-Digest"] = NO_DIGEST
    if "ETag" in fields:
        fields["ETag"] = "W/" + fields["ETag"].removeprefix("W/")
    if response.status != 200:
        return response
    length = int(fields.get("Content-Length", -1))
    for name in ("Content-Length", "Content-Md5", "Content-Digest", "Accept-Ranges"):
        fields.pop(name, None)

    async def pieces() -> AsyncGenerator[bytes, None]:
        try:
            yield rewriter.feed(first)
            while rest and (chunk := await anext(rest, None)) is not None:
                yield rewriter.feed(take(chunk))
            yield rewriter.feed(b"")
        finally:
            if rest:
                await rest.aclose()

    page = pieces()
    if not rest or 0 <= length <= _WHOLE_PAGE_BYTES:
        return Response(200, fields, b"".join([piece async for piece in page]))
    return Response(200, fields, await anext(page), page)
