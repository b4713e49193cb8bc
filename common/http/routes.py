"""The HTTP side of a node: who may ask, and the routes that every role has."""

import asyncio
import functools
import ipaddress
import socket
from collections.abc import Awaitable, Callable
from typing import TypeVar
from urllib.parse import urlsplit

from srds.common.http import cors
from srds.common.http import server as http_server
from srds.common.http.messages import Request, Response, as_json, text
from srds.common.http.options import HttpOptions
from srds.common.http.password import CHALLENGE, is_authorized
from srds.common.net.addresses import is_ip_address
from srds.common.net.loop import CALL_TIMEOUT_S, Loop
from srds.common.net.node import Node

T = TypeVar("T")
Pages = Callable[[Request], Awaitable[Response | None]]
"""A role's own pages. None means that the path is not one of them."""


async def ask(loop: Loop, function: Callable[[], T]) -> T:
    """Run a function in the node's thread, and serve other clients meanwhile."""
    async with asyncio.timeout(CALL_TIMEOUT_S):
        return await asyncio.wrap_future(loop.submit(function))


def serve(
    listener: socket.socket, loop: Loop, node: Node, pages: Pages | None, options: HttpOptions
) -> Callable[[], None]:
    """Serve `pages`, then `/status` and `/health`. Returns a function that stops the serving."""
    password, origins = options.password(), options.allowed_origins
    is_loopback = ipaddress.ip_address(listener.getsockname()[0]).is_loopback
    if is_open := not password and not is_loopback:
        node.log.warning(
            "HTTP listens beyond loopback with no password, so anyone who reaches its port is "
            "answered: see --http-password-file"
        )

    async def route(request: Request) -> Response:
        if not password and not _is_expected(request.headers.get("host", ""), options.names):
            # Otherwise any web page could reach this port by rebinding its own host name.
            return text("this node was not given that host name with --http-name", 403)
        if origins and request.method == "OPTIONS":
            return cors.preflight(request)
        given = request.headers.get("authorization", "")
        if password and request.path != b"/health" and not is_authorized(given, password):
            why = "the password is wrong" if given else "this node asks for a password"
            return text(why, 401, {"WWW-Authenticate": CHALLENGE})
        if password:
            request.headers.pop("authorization", None)  # It must never reach an origin.
        request.is_from_anyone = is_open
        if request.method not in ("GET", "HEAD"):
            return text("this node is read-only", 405, {"Allow": "GET, HEAD"})
        if pages and (response := await pages(request)) is not None:
            return response
        if request.path == b"/status":
            return as_json(await ask(loop, node.own_status))
        if request.path == b"/health":
            ready = (await ask(loop, node.summary)).ready
            return text("ready") if ready else text("not ready", 503)
        return text("there is no such page", 404)

    async def respond(request: Request) -> Response:
        try:
            response = await route(request)
        except TimeoutError:
            response = text("the node is not answering", 503)
        response.headers["X-Content-Type-Options"] = "nosniff"
        if origins:
            cors.allow(origins, request, response)
        return response

    return http_server.start(
        listener, respond, options.certificate(), options.access_log(node.name)
    )


@functools.lru_cache(64)
def _is_expected(header: str, names: tuple[str, ...]) -> bool:
    """A name with no dot, such as a container's, is not one that a web site can own."""
    try:
        host = urlsplit(f"//{header}").hostname or ""
    except ValueError:
        return False
    return "." not in host or host.endswith(".localhost") or is_ip_address(host) or host in names
