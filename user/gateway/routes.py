"""The library over HTTP: which file, folder or listing a request means."""

import asyncio
import contextlib
import functools
import re
from urllib.parse import quote, unquote_to_bytes

from srds.common.http.messages import Request, Response, text
from srds.common.http.routes import ask
from srds.common.http.tier_listing import tier_listing
from srds.common.model.text import quoted
from srds.common.net.loop import Loop
from srds.user.errors import (
    DiskFullError,
    FetchError,
    FileChangedError,
    FolderError,
    NoSuchFileError,
    OriginFailedError,
)
from srds.user.gateway.conditions import CONDITIONS, Version, evaluate
from srds.user.gateway.content import CacheStatus, Content
from srds.user.gateway.fetching import look_up
from srds.user.gateway.file_response import file_response, whole_response
from srds.user.gateway.listings import FILES, folder_page, has_folder, json_listing
from srds.user.node import User

_INDEX = b"index.html"
# By the start of their User-Agent. These read only pages of links, but do not say so in Accept.
_CRAWLERS = ("Wget/",)
# These copy a folder's files, so they get its true listing even where it has an index.html.
_COPIERS = ("rclone/", "lftp/")
_STATUS_OF = {OriginFailedError: 502, DiskFullError: 507}
_MAX_VERSIONS = 3
_MAX_PARTY = 5000
_QUALITY = re.compile(r";\s*q=([01](?:\.[0-9]*)?)")


class Gateway:
    def __init__(self, loop: Loop, user: User, content: Content) -> None:
        self._loop, self._user, self._content = loop, user, content

    async def __call__(self, request: Request) -> Response | None:
        if request.path in (b"/status", b"/tiers"):  # Their figures must have the latest hits.
            await ask(self._loop, self._content.counter.take())
            return await asyncio.to_thread(self._tiers) if request.path == b"/tiers" else None
        try:
            if request.path in (b"/", FILES, FILES[:-1]):
                response = await self._top(request)
                response.headers["Vary"] = "Accept, User-Agent"
            elif request.path.startswith(FILES):
                response = await self._named(request, request.path[len(FILES) :])
            else:
                return None
        except FolderError:
            response = _to_folder(request)
        except NoSuchFileError as error:
            response = text(str(error), 404)
        except FetchError as error:
            status = _STATUS_OF.get(type(error), 503)
            response = text(str(error), status, {"Cache-Status": CacheStatus.MISS})
        response.headers.setdefault("Cache-Status", CacheStatus.NO_FILE)
        return response

    def _tiers(self) -> Response:
        catalogue = self._user.sync.catalogue
        return tier_listing(catalogue, self._user.tally.totals(catalogue.names), self._user.name)

    async def _top(self, request: Request) -> Response:
        """Programs get JSON here, unless they ask for a page or are known to need one."""
        catalogue = self._user.sync.catalogue
        if not catalogue.serial:
            raise FetchError("this node has no catalogue yet")
        accept = request.headers.get("accept", "*/*")
        as_page, as_json = _liking(accept, "text/html"), _liking(accept, "application/json")
        is_copier = _is_one_of(_COPIERS, request) and request.path != b"/"
        is_crawler = _is_one_of(_CRAWLERS, request) and request.path == FILES
        if as_page < as_json or (as_page == as_json and not (is_copier or is_crawler)):
            return _unversioned(request, json_listing(catalogue.entries))
        if request.path == FILES:
            return await self._named(request, b"")
        return _to_folder(request) if is_copier else self._page(request, b"", base="files/")

    async def _named(self, request: Request, name: bytes) -> Response:
        if not self._user.sync.catalogue.serial:  # Wait for one: it says what is at an origin.
            with contextlib.suppress(NoSuchFileError):
                await look_up(self._loop, self._user, name, request.headers)
        catalogue = self._user.sync.catalogue
        name = catalogue.resolve(name)
        if catalogue.current(name) or catalogue.is_at_origin(name):
            return await self._file(request, name)
        if name in catalogue.scope.origins:
            return _to_folder(request)
        # `/files/index.html` is the way in for any crawler. Some take it for a folder's name.
        if name.startswith(_INDEX + b"/") and not self._has(_INDEX + b"/"):
            name = name.removeprefix(_INDEX + b"/")
        elif name == _INDEX and name not in catalogue.by_name and name not in catalogue.unsettled:
            if _is_one_of(_COPIERS, request):
                return _to_folder(request)
            name = b""
        is_folder = not name or name.endswith(b"/")
        if is_folder and _is_one_of(_COPIERS, request) and self._has(name):
            return self._page(request, name)
        file, folder = (name + _INDEX, name) if is_folder else (name, name + b"/")
        folder = catalogue.resolve(folder)
        if file in catalogue.by_name or not self._has(folder) or file in catalogue.unsettled:
            try:
                return await self._file(request, file)
            except NoSuchFileError:
                if not self._has(folder):  # A newer catalogue may have come meanwhile.
                    if is_folder:
                        raise NoSuchFileError(f"the library has no folder {quoted(name)}") from None
                    raise
        return self._page(request, folder) if is_folder else _to_folder(request)

    def _page(self, request: Request, folder: bytes, base: str = "") -> Response:
        user = self._user
        page = folder_page(lambda: user.sync.catalogue, folder, user.name, base)
        return _unversioned(request, page)

    def _has(self, folder: bytes) -> bool:
        catalogue = self._user.sync.catalogue
        return has_folder(catalogue.names, folder) if folder else bool(catalogue.serial)

    async def _file(self, request: Request, name: bytes) -> Response:
        party = request.headers.get("srds-party", "0")
        if not (party.isdecimal() and len(party) < 10 and int(party) <= _MAX_PARTY):
            return text(f"Srds-Party must be a number from 0 to {_MAX_PARTY}", 400)
        plain = party == "0" and request.method == "GET" and CONDITIONS.isdisjoint(request.headers)
        for _ in range(_MAX_VERSIONS):
            statuses = [CacheStatus.HIT]  # Each stage may add one, and the last is the answer.
            on_check = functools.partial(statuses.append, CacheStatus.CHECKED)
            entry = await look_up(self._loop, self._user, name, request.headers, on_check)
            if plain and (content := self._content.short_hit(entry)):
                response = whole_response(entry, content)
                response.headers["Cache-Status"] = statuses[-1]
                return response
            read = functools.partial(
                self._content.read,
                entry,
                ranged="range" in request.headers,
                party=int(party),
                note=statuses.append,
            )
            try:
                response = await file_response(request, entry, read)
            except FileChangedError:
                continue  # Nothing has been sent, and the conditions may now say otherwise.
            response.headers["Cache-Status"] = statuses[-1]
            return response
        raise FetchError(f"the source file {quoted(name)} keeps changing")


def _is_one_of(programs: tuple[str, ...], request: Request) -> bool:
    return request.headers.get("user-agent", "").startswith(programs)


def _to_folder(request: Request) -> Response:
    """The address is relative, so that it also holds behind a proxy that adds a prefix."""
    last = request.target.partition(b"?")[0].rpartition(b"/")[2]
    headers = {
        "Location": quote(unquote_to_bytes(last), safe="") + "/",
        "Cache-Control": "no-cache",
    }
    return text("this is a folder: add a slash to its name", 301, headers)


def _unversioned(request: Request, response: Response) -> Response:
    """A listing has no tag and no date, so of all conditions only `*` can match it."""
    match evaluate(request.method, request.headers, Version("", 0, 0)).status:
        case 304:
            return Response(304, {"Cache-Control": "no-cache"})
        case 412:
            return text("a listing has no ETag", 412)
    return response


def _liking(accept: str, kind: str) -> tuple[float, int]:
    """The quality that an Accept header gives a type, then how exactly it names the type."""
    patterns = ["*/*", f"{kind.partition('/')[0]}/*", kind]
    found = (-1, 0.0)
    for item in accept.lower().split(","):
        if (named := item.partition(";")[0].strip()) in patterns:
            quality = _QUALITY.search(item)
            found = max(found, (patterns.index(named), float(quality[1]) if quality else 1.0))
    exactness, value = found
    return value, exactness if value else -1
