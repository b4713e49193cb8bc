"""The library over HTTP: which file, folder or listing a request means."""

import asyncio
import contextlib
import re
from collections.abc import Sequence
from urllib.parse import quote, unquote_to_bytes

from srds.common.http.messages import Request, Response, text
from srds.common.http.routes import ask
from srds.common.http.tier_listing import tier_listing
from srds.common.model.settings import TierName
from srds.common.model.text import quoted
from srds.common.net.loop import Loop
from srds.common.store.catalogue import Entry
from srds.user.errors import FetchError, FileChangedError, NoSuchFileError
from srds.user.gateway.conditions import Version, evaluate
from srds.user.gateway.content import CacheStatus, Content
from srds.user.gateway.fetching import look_up
from srds.user.gateway.file_response import describe
from srds.user.gateway.listings import FILES, folder_page, has_folder, json_listing
from srds.user.gateway.origin_routes import OriginRoutes, closed_origins
from srds.user.node import User

_INDEX = b"index.html"
# By the start of their User-Agent. These read only pages of links, but do not say so in Accept.
_CRAWLERS = ("Wget/",)
# These copy a folder's files, so they get its true listing even where it has an index.html.
_COPIERS = ("rclone/", "lftp/")
_MAX_VERSIONS = 3
_QUALITY = re.compile(r";\s*q=([01](?:\.[0-9]*)?)")


class Gateway:
    def __init__(self, loop: Loop, user: User, content: Content) -> None:
        self._loop, self._user, self._content = loop, user, content
        self._origins = OriginRoutes(loop, user, content)

    async def __call__(self, request: Request) -> Response | None:
        if request.path in (b"/status", b"/tiers"):  # Their figures must have the latest hits.
            await ask(self._loop, self._content.counter.take())
            is_tiers = request.path == b"/tiers"
            return await asyncio.to_thread(self._tiers, request) if is_tiers else None
        try:
            if request.path in (b"/", FILES, FILES[:-1]):
                response = await self._top(request)
                response.headers["Vary"] = "Accept, User-Agent"
            elif request.path.startswith(FILES):
                response = await self._named(request, request.path[len(FILES) :])
            else:
                return None
        except FetchError as error:
            response = text(str(error), error.status)
            if error.status >= 500:
                response.headers["Cache-Status"] = CacheStatus.MISS
            if error.retry_after_s:
                response.headers["Retry-After"] = str(error.retry_after_s)
        response.headers.setdefault("Cache-Status", CacheStatus.NO_FILE)
        return response

    def _listed(self, request: Request) -> Sequence[Entry]:
        catalogue = self._user.replica.catalogue
        if not (closed := tuple(name + b"/" for name in closed_origins(catalogue, request))):
            return catalogue.entries
        return [entry for entry in catalogue.entries if not entry.name.startswith(closed)]

    def _tiers(self, request: Request) -> Response:
        entries, user = self._listed(request), self._user
        requests = user.tally.totals([entry.name for entry in entries])
        return tier_listing(entries, self._held_tier, requests, user.name)

    def _held_tier(self, entry: Entry) -> TierName:
        """What this cache has of the file now, whatever it is still to get. A lone user keeps
        what it asks for among its downloads."""
        user = self._user
        if user.replica.catalogue.is_lone(user.name) and user.store.has(entry, 0, entry.size):
            return "whole"
        held = user.store.cache.held.get(entry.key)
        return "none" if held is None else "whole" if held >= entry.size else "coded"

    async def _top(self, request: Request) -> Response:
        """Programs get JSON here, unless they ask for a page or are known to need one."""
        catalogue = self._user.replica.catalogue
        if not catalogue.serial:
            raise FetchError("this node has no catalogue yet")
        accept = request.headers.get("accept", "*/*")
        as_page, as_json = _liking(accept, "text/html"), _liking(accept, "application/json")
        is_copier = _is_one_of(_COPIERS, request) and request.path != b"/"
        is_crawler = _is_one_of(_CRAWLERS, request) and request.path == FILES
        if as_page < as_json or (as_page == as_json and not (is_copier or is_crawler)):
            return _unversioned(request, json_listing(self._listed(request)))
        if request.path == FILES:
            return await self._named(request, b"")
        return _to_folder(request) if is_copier else self._page(request, b"", base="files/")

    async def _named(self, request: Request, name: bytes) -> Response:
        if not self._user.replica.catalogue.serial:  # Wait for one: it says what is at an origin.
            with contextlib.suppress(NoSuchFileError):
                await look_up(self._loop, self._user, name)
        catalogue = self._user.replica.catalogue
        name = catalogue.resolve(name)
        if catalogue.origin_of(name) or catalogue.current(name):
            return await self._file(request, name)
        if name in catalogue.origins:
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
        page = folder_page(lambda: user.replica.catalogue, folder, user.name, base)
        return _unversioned(request, page)

    def _has(self, folder: bytes) -> bool:
        catalogue = self._user.replica.catalogue
        return has_folder(catalogue.names, folder) if folder else bool(catalogue.serial)

    async def _file(self, request: Request, name: bytes) -> Response:
        for _ in range(_MAX_VERSIONS):
            # If it changes, nothing has been sent, and the conditions may then say otherwise.
            with contextlib.suppress(FileChangedError):
                if origin := self._user.replica.catalogue.origin_of(name):
                    return await self._origins.respond(request, origin.name)
                entry = await look_up(self._loop, self._user, name)
                return await self._content.response(request, entry, describe(entry))
        raise FetchError(f"the file {quoted(name)} keeps changing")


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
