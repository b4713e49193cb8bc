"""An origin on loopback, whose files and faults a test sets."""

import contextlib
import ssl
import threading
from collections import namedtuple
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote

from blake3 import blake3

Asked = namedtuple("Asked", "path headers")


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self):
        with contextlib.suppress(ConnectionError):  # A node that is stopped hangs up abruptly.
            super().handle()

    def do_GET(self):
        origin, path = self.server.origin, unquote(self.path)
        origin.asked.append(Asked(path, self.headers))
        answer = origin.files.get(path)
        if callable(answer):
            answer(self)
        elif answer is None:
            self.reply(origin.missing_status)
        else:
            self.serve(*answer)

    def serve(self, body, headers):
        headers = {"ETag": f'"{blake3(body).hexdigest(8)}"'} | headers
        if headers["ETag"] and self.headers["If-None-Match"] == headers["ETag"]:
            self.reply(304, headers=headers)
        else:
            self.reply(200, body, headers)

    def reply(self, status, body=b"", headers=()):
        """A header of None is left out. Without a right length, the connection is closed."""
        headers = {"Content-Length": len(body)} | dict(headers)
        self.close_connection = headers["Content-Length"] != len(body)
        self.send_response(status)
        for name, value in headers.items():
            if value is not None:
                self.send_header(name, value)
        self.end_headers()
        with contextlib.suppress(OSError):
            self.wfile.write(body)

    def log_message(self, *_):
        """Tests read `asked` instead."""


class Origin:
    """`files` has, by path, a body with its headers, or a function that answers by itself."""

    def __init__(self, certificate=None):
        self.files, self.asked = {}, []
        self.missing_status = 404
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self._server.origin = self
        self.url = f"http{'s' * bool(certificate)}://127.0.0.1:{self._server.server_port}"
        if certificate:
            tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            tls.load_cert_chain(*certificate)
            self._server.socket = tls.wrap_socket(self._server.socket, server_side=True)
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()

    def put(self, path, body, **headers):
        self.files[path] = body, {name.replace("_", "-"): v for name, v in headers.items()}
        return body

    def put_dated(self, path, body, modified_s, headers=()):
        """As a plain web server has it: with Last-Modified, and no ETag or Cache-Control."""
        date = formatdate(modified_s, usegmt=True)

        def answer(one):
            if one.headers["If-Modified-Since"] == date:
                one.reply(304, headers={"Last-Modified": date})
            else:
                one.reply(200, body, {"Last-Modified": date, **dict(headers)})

        self.files[path] = answer

    def count(self, path):
        return sum(asked.path == path for asked in self.asked)

    def close(self):
        """Connections that are open fail from now on, and new ones are refused."""
        self.files = dict.fromkeys(self.files, lambda one: setattr(one, "close_connection", True))
        self._server.shutdown()
        self._server.server_close()
