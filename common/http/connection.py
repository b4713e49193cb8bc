"""One client's connection: its requests are started together, and answered in order."""

import asyncio
import contextlib
import logging
import socket
import ssl
import struct
import time
from collections import deque
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import cast

from srds.common.http.access_log import CLIENT_LEFT, AccessLog
from srds.common.http.messages import Request, Response, text
from srds.common.http.parsing import MAX_HEAD_BYTES, BadRequestError, RequestParser
from srds.common.http.sending import Sender
from srds.common.http.tls import Certificate, Session, is_handshake
from srds.common.model.errors import SrdsError

Handler = Callable[[Request], Awaitable[Response]]

REQUEST_WAIT_S = 60.0
PAUSE_LIMIT_S = 900.0
SILENCE_S = 10.0  # pip gives up after 15.
PIPELINE_DEPTH = 16  # apt sends 10 requests ahead.
_LINGER_S = 5.0  # For the client to read the last response, and close its own half.
_PROBE_AFTER_S = 0.2  # Most responses are ready by then, and need no probe.
_UNSENT_BYTES = 128 << 10  # Otherwise the kernel takes megabytes for a paused player.
_RESET_ON_CLOSE = struct.pack("ii", 1, 0)

_log = logging.getLogger(__name__)


@dataclass
class Port:
    """What the connections of one listening socket share.

    `waiting` has the deadline of each connection that waits for its client, to ask or to read,
    with the longest wait first. `ahead` has the answers that were started before their turn.
    """

    handler: Handler
    max_connections: int
    certificate: Certificate | None
    access_log: AccessLog | None
    connections: set["Connection"] = field(default_factory=set)
    waiting: dict["Connection", float] = field(default_factory=dict)
    ahead: set[asyncio.Task[None]] = field(default_factory=set)

    @property
    def may_start_ahead(self) -> bool:
        """Each such answer may hold a chunk and an open file, as a connection does."""
        return len(self.ahead) <= self.max_connections // 8


class Connection(asyncio.Protocol):
    """Each request has a task, and all are cancelled when the client leaves."""

    def __init__(self, port: Port) -> None:
        self._port = port
        self._answers: deque[asyncio.Task[None]] = deque()
        self._writable = asyncio.Event()
        self._silent_since: float | None = None  # While the client waits for a status line.
        self._taking_requests = True
        self._half_closed = self._probed = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._transport.set_write_buffer_limits(0)
        self._socket = transport.get_extra_info("socket")
        with contextlib.suppress(OSError):  # The client may have left already.
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if unsent := getattr(socket, "TCP_NOTSENT_LOWAT", None):
                self._socket.setsockopt(socket.IPPROTO_TCP, unsent, _UNSENT_BYTES)
        self._client = (transport.get_extra_info("peername") or ("",))[0].removeprefix("::ffff:")
        self._parser = RequestParser(self._client)
        self._sender = Sender(self._transport, self._drain)
        self._port.connections.add(self)
        self._wait_for_client(REQUEST_WAIT_S)
        if len(self._port.connections) > self._port.max_connections:
            next(iter(self._port.waiting)).drop()

    def data_received(self, data: bytes) -> None:
        if not self._taking_requests:
            return
        if not (certificate := self._port.certificate):
            self._parser.add(data)
            self._start_answers()
        elif self._sender.session or is_handshake(data):
            self._sender.session = self._sender.session or Session(certificate)
            self._records_received(self._sender.session, data)
        else:
            self._refuse("this port speaks HTTPS: use https:// in its address")

    def _records_received(self, session: Session, records: bytes) -> None:
        try:
            self._parser.add(session.decrypt(records))
        except ssl.SSLError:
            self._sender.flush()  # The alert that tells the client why.
            self.drop()
            return
        self._sender.flush()
        self._start_answers()
        if session.ended_by_client and not self.eof_received():
            self._close()

    def eof_received(self) -> bool:
        """The client may have left, or may still be reading (RFC 9112, 9.6). `watch` finds out."""
        self._half_closed = True
        return bool(self._answers)

    def resume_writing(self) -> None:
        self._writable.set()

    def connection_lost(self, exc: Exception | None) -> None:
        self.drop()

    def drop(self) -> None:
        self._port.connections.discard(self)
        self._port.waiting.pop(self, None)
        self._cancel_answers()
        self._transport.abort()

    def watch(self, now: float) -> None:
        """Keep the time limits. This is called a few times a second."""
        if now > self._port.waiting.get(self, now) or self._has_left():
            self.drop()
        elif self._silent_since is not None:
            # A client that has left answers any byte with a reset.
            probing = self._half_closed and not self._probed
            if now - self._silent_since >= (_PROBE_AFTER_S if probing else SILENCE_S):
                self._silent_since, self._probed = now, self._half_closed
                self._sender.show_life()

    def _has_left(self) -> bool:
        """The transport no longer reads from a half-closed socket, so it would miss a reset."""
        return self._half_closed and self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR) > 0

    def _start_answers(self) -> None:
        answers, port = self._answers, self._port
        while self._taking_requests and (
            not answers or (len(answers) < PIPELINE_DEPTH and port.may_start_ahead)
        ):
            try:
                if not (request := self._parser.next_request()):
                    break
                self._start(request, port.handler)
            except BadRequestError as error:
                self._refuse(str(error))
        if self._taking_requests and len(self._parser.unparsed) > MAX_HEAD_BYTES:
            self._transport.pause_reading()
        elif not self._half_closed:
            self._transport.resume_reading()

    def _refuse(self, why: str) -> None:
        async def refusal(_: Request) -> Response:
            return text(why, 400)

        self._start(Request("", b"", {}, client=self._client), refusal)

    def _start(self, request: Request, handler: Handler) -> None:
        before = self._answers[-1] if self._answers else None
        self._answers.append(asyncio.create_task(self._answer(request, handler, before)))
        self._taking_requests = request.keep_alive
        if before:
            self._port.ahead.add(self._answers[-1])
        else:
            self._begin_turn()

    def _begin_turn(self) -> None:
        self._port.ahead.discard(self._answers[0])
        self._port.waiting.pop(self, None)
        self._silent_since, self._probed = time.monotonic(), False

    async def _answer(
        self, request: Request, handler: Handler, before: asyncio.Task[None] | None
    ) -> None:
        try:
            response = await handler(request)
        except asyncio.CancelledError:
            self._log_access(request, CLIENT_LEFT, 0)
            raise
        except Exception:
            _log.exception("a request failed")
            response = text("the node could not answer: see its log", 500)
        try:
            if before:
                await before
            reusable = await self._send(request, response)
        finally:
            if response.rest:
                await response.rest.aclose()
        if self._answers:  # Otherwise the connection was dropped meanwhile.
            self._answers.popleft()
            self._go_on() if reusable else self._close()

    async def _send(self, request: Request, response: Response) -> bool:
        """A failure ends the connection short of the response's length, which the client sees."""
        self._silent_since = None
        try:
            return await self._sender.send(request, response)
        except (SrdsError, OSError) as error:
            _log.warning("a response was cut short: %s", error)
        except Exception:
            _log.exception("a response was cut short")
        finally:
            self._log_access(request, response.status, self._sender.body_bytes)
        if request.version == "1.0" and "Content-Length" not in response.headers:
            # To this client an orderly close is the body's end, so only a reset shows the cut.
            with contextlib.suppress(OSError):
                self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
            self.drop()
        return False

    def _log_access(self, request: Request, status: int, body_bytes: int) -> None:
        if self._port.access_log:
            self._port.access_log.add(request, status, body_bytes)

    def _go_on(self) -> None:
        if self._answers:
            self._begin_turn()
        self._start_answers()
        if self._half_closed and not self._answers:
            self._close()
        elif not self._answers:
            self._wait_for_client(REQUEST_WAIT_S)

    def _close(self) -> None:
        """Only this half at first. To close with input unread would reset the connection, and the
        client could lose the end of its response."""
        self._cancel_answers()
        self._wait_for_client(_LINGER_S)
        if self._sender.session:
            self._sender.session.end()
            self._sender.flush()
        if self._half_closed:
            self._transport.close()
        else:
            self._transport.resume_reading()
            with contextlib.suppress(OSError):
                self._transport.write_eof()

    def _cancel_answers(self) -> None:
        self._taking_requests, self._silent_since = False, None
        self._port.ahead.difference_update(self._answers)
        while self._answers:
            self._answers.pop().cancel()

    async def _drain(self) -> None:
        if self._transport.is_closing():
            raise asyncio.CancelledError  # As `connection_lost` is about to do.
        if self._transport.get_write_buffer_size():
            self._wait_for_client(PAUSE_LIMIT_S)
            self._writable.clear()
            await self._writable.wait()
            self._port.waiting.pop(self, None)

    def _wait_for_client(self, limit_s: float) -> None:
        self._port.waiting.pop(self, None)
        self._port.waiting[self] = time.monotonic() + limit_s
