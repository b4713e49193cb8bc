"""Let the pages of chosen sites read a node's responses (the CORS protocol of the Fetch standard).

A site is named by its web origin, such as `https://player.example.org`. `*` is every site.
"""

import re
from collections.abc import Collection

from srds.common.http.messages import Request, Response
from srds.common.model.errors import InputError
from srds.common.model.text import quoted

_ORIGIN = re.compile(r"([a-z][a-z0-9+.-]*)://([a-z0-9._-]+|\[[0-9a-f:]+\])(:[0-9]+)?/?")
_DEFAULT_PORTS = {"http": ":80", "https": ":443"}
_EXPOSED = "Accept-Ranges, Cache-Status, Content-Disposition, Content-Range, Date, ETag"
_REMEMBER_S = 3600  # So that a player does not ask for permission before each range.


def parse_origin(typed: str) -> str:
    """The form in which a browser sends it."""
    if typed == "*":
        return typed
    if not (match := _ORIGIN.fullmatch(typed.lower())):
        raise InputError(
            f"--http-allow-origin: {quoted(typed)} is not a site: "
            "write it as https://HOST or https://HOST:PORT, or * for every site"
        )
    scheme, host, port = match.groups("")
    return f"{scheme}://{host}{'' if port == _DEFAULT_PORTS.get(scheme) else port}"


def preflight(request: Request) -> Response:
    """The answer to `OPTIONS`. A browser sends no password with it."""
    headers = {
        "Allow": "GET, HEAD, OPTIONS",
        "Access-Control-Allow-Methods": "GET, HEAD",
        "Access-Control-Max-Age": str(_REMEMBER_S),
    }
    if asked := request.headers.get("access-control-request-headers"):
        headers["Access-Control-Allow-Headers"] = asked
    return Response(204, headers)


def allow(origins: Collection[str], request: Request, response: Response) -> None:
    """Only a site that is named may use the password that a browser remembers."""
    headers, origin = response.headers, request.headers.get("origin", "")
    headers["Vary"] = f"{headers['Vary']}, Origin" if "Vary" in headers else "Origin"
    if origin in origins:
        headers["Access-Control-Allow-Origin"] = origin
        headers["Access-Control-Allow-Credentials"] = "true"
    elif "*" in origins:
        headers["Access-Control-Allow-Origin"] = "*"
    else:
        return
    headers["Access-Control-Expose-Headers"] = _EXPOSED
