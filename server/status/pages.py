"""The server's HTTP pages: the dashboard, `/status`, `/tiers` and `/metrics`."""

import asyncio
from collections.abc import Callable
from importlib.resources import files
from pathlib import PurePath

from srds.common.http.messages import Request, Response, as_json
from srds.common.wire.status import Status
from srds.server.status.metrics import exposition

_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'"
)


class ServerPages:
    def __init__(
        self, status: Callable[[], Status], tiers: Callable[[], Response] | None = None
    ) -> None:
        self._status, self._tiers = status, tiers
        # Read once, so that no request's path ever reaches the file system.
        self._assets = {
            f"/assets/{asset.name}".encode(): (asset.read_bytes(), f"{kind}; charset=utf-8")
            for package in ("srds.common", "srds.server.status")
            for asset in files(package).joinpath("assets").iterdir()
            if (kind := _TYPES.get(PurePath(asset.name).suffix))
        }
        self._assets[b"/"] = self._assets.pop(b"/assets/dashboard.html")

    async def __call__(self, request: Request) -> Response | None:
        # A large network's status is long work, and `/health` must not wait for it.
        if request.path == b"/status":
            response = await asyncio.to_thread(lambda: as_json(self._status()))
        elif request.path == b"/tiers" and self._tiers:
            response = await asyncio.to_thread(self._tiers)
        elif request.path == b"/metrics":
            accept = request.headers.get("accept", "")
            body, kind = await asyncio.to_thread(lambda: exposition(self._status(), accept))
            response = Response(200, {"Content-Type": kind}, body)
        elif request.path in self._assets:
            body, kind = self._assets[request.path]
            response = Response(200, {"Content-Type": kind}, body)
        else:
            return None
        response.headers["Cache-Control"] = "no-store"
        response.headers["Content-Security-Policy"] = _POLICY
        return response
