"""A role's HTTP pages served by themselves, and a client that does not read."""

import contextlib
import socket
from urllib.parse import urlsplit

from srds.common.http import server as http_server
from srds.common.http.messages import text
from support.commands import run


@contextlib.contextmanager
def serving(pages, **options):
    """Yields the URL."""

    async def respond(request):
        return await pages(request) or text("there is no such page", 404)

    listener = socket.create_server(("127.0.0.1", 0))
    url = f"http://127.0.0.1:{listener.getsockname()[1]}"
    stop = http_server.start(listener, respond, **options)
    try:
        yield url
    finally:
        stop()


def make_certificate(folder, name="mirror.example"):
    """The files of a self-signed certificate for that host name, and of its key."""
    cert, key = folder / f"{name}.pem", folder / f"{name}.key"
    kind = "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes"
    about = "-subj", f"/CN={name}", "-addext", f"subjectAltName=DNS:{name}"
    run("openssl", "req", "-x509", *kind, *about, "-out", cert, "-keyout", key)
    return cert, key


def paused_client(url, *paths):
    """A socket that has asked for these paths, and read nothing."""
    client = socket.socket()
    client.settimeout(60)
    client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 32 << 10)
    client.connect(("127.0.0.1", urlsplit(url).port))
    client.sendall("".join(f"GET {path} HTTP/1.1\r\nHost: a\r\n\r\n" for path in paths).encode())
    return client
