"""The server's HTTP pages."""

from collections.abc import Callable

from werkzeug.wrappers import Request, Response

from srds.common.status import Status
from srds.common.web import as_json


class ServerPages:
    def __init__(self, status: Callable[[], Status]) -> None:
        self._status = status

    def __call__(self, request: Request) -> Response | None:
        return as_json(self._status()) if request.path == "/status" else None
