"""An HTTP server in one thread, for many long downloads: a paused client costs one chunk of
memory, and a client that leaves cancels its handler."""

import asyncio
import errno
import socket
import threading
import time
from collections.abc import Callable
from typing import Any

from srds.common.http.access_log import AccessLog
from srds.common.http.connection import Connection, Handler, Port
from srds.common.http.tls import Certificate
from srds.common.net.descriptors import descriptor_limit

MAX_CONNECTIONS = 4096
_BACKLOG = 1024  # A thousand clients may connect at once.
_WATCH_S = 0.25  # How exactly the connections' time limits are kept.


def start(
    listener: socket.socket,
    handler: Handler,
    certificate: Certificate | None = None,
    access_log: AccessLog | None = None,
) -> Callable[[], None]:
    """Serve in a thread that never delays the process's exit. Returns a function that stops it."""
    # Each download may hold a file as well as a socket, and the node needs descriptors too.
    port = Port(handler, min(MAX_CONNECTIONS, descriptor_limit() // 3), certificate, access_log)
    stopping = threading.Event()

    async def serve() -> None:
        loop = asyncio.get_running_loop()
        loop.set_exception_handler(_log_fault)
        server = await loop.create_server(lambda: Connection(port), sock=listener, backlog=_BACKLOG)
        while not stopping.is_set():
            await asyncio.sleep(_WATCH_S)
            now = time.monotonic()
            for connection in list(port.connections):
                connection.watch(now)
        server.close()
        for connection in list(port.connections):
            connection.drop()

    threading.Thread(target=lambda: asyncio.run(serve()), name="http", daemon=True).start()
    return stopping.set


def _log_fault(loop: asyncio.AbstractEventLoop, fault: dict[str, Any]) -> None:
    """The node reports a lack of descriptors once. asyncio would, a thousand times a second."""
    if getattr(fault.get("exception"), "errno", None) != errno.EMFILE:
        loop.default_exception_handler(fault)
