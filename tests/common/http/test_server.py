"""Clients that pause, leave, linger or crowd in."""

import asyncio
import contextlib
import re
import socket
import threading

import pytest

from srds.common.http import connection
from srds.common.http import server as http_server
from srds.common.http.messages import Response, streamed, text
from srds.common.http.parsing import RequestParser
from support.commands import KIB, MIB, wait_until
from support.pages import paused_client, serving
from support.service import http


class Pages:
    """`open` counts the handlers that have begun and not ended."""

    def __init__(self):
        self.open = self.taken_bytes = 0
        self.released = threading.Event()

    async def __call__(self, request):
        if request.path == b"/endless":
            return Response(200, {"Content-Length": str(1 << 40)}, b"", self._chunks())
        if request.path == b"/never":
            with self._counted():
                await asyncio.Event().wait()
        if request.path.startswith(b"/held"):
            with self._counted():
                while not self.released.is_set():
                    await asyncio.sleep(0.01)
            return text(request.path.decode(), 503)
        if request.path == b"/unmeasured":
            return streamed({}, iter("a" * 1000))
        if request.path == b"/broken":
            raise KeyError("a secret")
        return text(request.path.decode())

    async def _chunks(self):
        with self._counted():
            while True:
                self.taken_bytes += 64 * KIB
                yield bytes(64 * KIB)

    @contextlib.contextmanager
    def _counted(self):
        self.open += 1
        try:
            yield
        finally:
            self.open -= 1


@pytest.fixture
def pages():
    return Pages()


def everything_from(client):
    with client, client.makefile("rb") as stream, contextlib.suppress(ConnectionResetError):
        return stream.read()
    return b""


def test_paused_clients_hold_no_thread_and_little_data(pages):
    with serving(pages) as url, contextlib.ExitStack() as clients:
        threads = threading.active_count()
        for _ in range(200):
            clients.enter_context(paused_client(url, "/endless"))
        wait_until(lambda: pages.open == 200)
        wait_until(lambda: pages.taken_bytes == (http(url + "/a") and pages.taken_bytes))
        assert pages.taken_bytes < 200 * MIB // 2 and threading.active_count() <= threads
        clients.close()
        wait_until(lambda: pages.open == 0)


@pytest.mark.parametrize("pipelined", [0, 3])
def test_a_client_that_leaves_before_the_first_byte_cancels_its_handler(pages, pipelined):
    with serving(pages) as url:
        with paused_client(url, "/never", "/never") as client:
            wait_until(lambda: pages.open)
            client.sendall(b"GET /a HTTP/1.1\r\nHost: a\r\n\r\n" * pipelined)
        wait_until(lambda: not pages.open)


def test_pipelined_requests_start_together_and_are_answered_in_order(pages):
    paths = [f"/held-{n}" if n < 20 else f"/{n}" for n in range(2000)]
    with serving(pages) as url:
        (client := paused_client(url, *paths)).shutdown(socket.SHUT_WR)
        wait_until(lambda: pages.open == connection.PIPELINE_DEPTH)
        assert http(url + "/a").status == 200 and pages.open == connection.PIPELINE_DEPTH
        pages.released.set()
        answers = everything_from(client).decode()
    assert [word for word in answers.split() if word[0] == "/"] == paths


def test_all_connections_together_start_only_so_many_requests_early(pages, monkeypatch):
    monkeypatch.setattr(http_server, "MAX_CONNECTIONS", 24)
    with serving(pages) as url, contextlib.ExitStack() as clients:
        for _ in range(3):
            clients.enter_context(paused_client(url, *["/never"] * 10))
        wait_until(lambda: pages.open >= 3 + 4)
        assert http(url + "/a").status == 200 and pages.open == 3 + 4


def test_a_waiting_client_hears_something_and_still_gets_a_true_status(pages, monkeypatch):
    monkeypatch.setattr(connection, "SILENCE_S", 0.01)
    with serving(pages) as url, paused_client(url, "/held", "/a") as client:
        heard = client.recv(1) + client.recv(1)
        pages.released.set()
        client.shutdown(socket.SHUT_WR)
        assert re.findall(rb"HTTP/1.1 (...) ", heard + everything_from(client)) == [b"503", b"200"]


def test_idle_and_paused_clients_are_dropped_in_time(pages, monkeypatch):
    monkeypatch.setattr(connection, "REQUEST_WAIT_S", 0.2)
    monkeypatch.setattr(connection, "PAUSE_LIMIT_S", 0.2)
    with serving(pages) as url, paused_client(url, "/endless"), paused_client(url) as halting:
        halting.sendall(b"GET /a HT")
        assert everything_from(halting) == everything_from(paused_client(url)) == b""
        wait_until(lambda: pages.taken_bytes and not pages.open)


def test_at_the_limit_the_longest_idle_client_makes_room(pages, monkeypatch):
    monkeypatch.setattr(http_server, "MAX_CONNECTIONS", 2)
    with serving(pages) as url, paused_client(url, "/never"):
        wait_until(lambda: pages.open)
        with paused_client(url) as idle:
            assert http(url + "/a").body == b"/a\n"
            assert everything_from(idle) == b"" and pages.open == 1


def test_bad_requests_and_failing_handlers_get_a_status(pages, caplog):
    with serving(pages) as url:
        reply = http(url + "/broken")
        assert reply.status == 500 and b"secret" not in reply.body and "a secret" in caplog.text
        for junk in (b"\x16\x03\x01\r\n\r\n", b"GET /" + b"a" * 40 * KIB, b"GET / HTTP/1.1\n\n"):
            (client := paused_client(url)).sendall(junk)
            assert everything_from(client).startswith(b"HTTP/1.1 400")


def test_a_client_that_closes_its_half_gets_the_whole_answer_however_late(pages):
    with serving(pages) as url:
        (client := paused_client(url, "/held")).shutdown(socket.SHUT_WR)
        probe = client.recv(1)
        pages.released.set()
        answer = probe + everything_from(client)
        assert answer.startswith(b"HTTP/1.1 503 ") and answer.endswith(b"\r\n\r\n/held\n")


def test_a_request_may_arrive_byte_by_byte():
    parser = RequestParser("::1")
    for byte in b"GET /a%20b?c HTTP/1.1\r\nHost: a\nRange: x \r\nrange: y\r\n\r\n":
        assert parser.next_request() is None
        parser.add(bytes([byte]))
    request = parser.next_request()
    assert (request.path, request.headers) == (b"/a b", {"host": "a", "range": "x, y"})


_NEXT = b"GET /next HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n"


@pytest.mark.parametrize(
    ("first", "ending"),
    [
        (b"GET /a HTTP/1.0\n\n", b"/a\n"),
        (b"GET /a HTTP/1.0\r\nConnection: keep-alive\r\n\r\n", b"/next\n"),
        (b"GET /unmeasured HTTP/1.0\r\nConnection: keep-alive\r\n\r\n", b"\n" + b"a" * 1000),
        (b"GET /a HTTP/1.1\r\nHost: a\r\nConnection: Upgrade\r\nUpgrade: h2c\r\n\r\n", b"/next\n"),
        (b"PUT /a HTTP/1.1\r\nHost: a\r\nContent-Length: 3\r\n\r\nabc", b"/a\n"),
        (b"HEAD /unmeasured HTTP/1.1\r\nHost: a\r\n\r\n", b"/next\n"),
        (b"GET /a HTTP/1.1\r\nHost: a\r\n\r\n?", b"Invalid method encountered\n"),
    ],
    ids=["1.0", "kept alive", "no length", "upgrade", "body", "head", "junk"],
)
def test_which_requests_end_a_connection(pages, first, ending):
    with serving(pages) as url:
        (client := paused_client(url)).sendall(first + _NEXT)
        answers = everything_from(client)
    assert answers.startswith(b"HTTP/1.1 200") and answers.endswith(ending)
