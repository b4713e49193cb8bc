"""Asks the server for the responses that this user cannot give by itself."""

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from srds.common.model.packing import FormatError, unpack
from srds.common.model.text import printable, quoted
from srds.common.net.node import Node
from srds.common.origin.head import OriginRequest
from srds.common.origin.urls import path_of
from srds.common.store.changes import Change
from srds.common.sync.replica import Replica
from srds.common.wire.origin_messages import (
    MAX_READING,
    Answer,
    AskOrigin,
    EndAsk,
    NoAnswer,
    OriginReply,
    Reading,
    Resolution,
    Use,
)
from srds.common.wire.signing import is_signed
from srds.common.wire.squeezing import expand
from srds.user.errors import FetchError, FileChangedError, OriginFailedError
from srds.user.origin.clock import Clock
from srds.user.origin.known import Found, known_response
from srds.user.origin.passing import PassingReader

_ASK_AGAIN_S = 1.0  # This makes good any lost message, and keeps the ask open at the server.
_LINKING_S = 2.0  # For this long after a start or a lost link, the server may be about to appear.
_PATIENCE_FOR_A_CATALOGUE = 3  # In request timeouts.
_PASSING_SILENCE_S = 120.0  # The server gives up on a silent origin well before.
_MAX_PASSING = 256


@dataclass(eq=False)
class OpenAsk:
    """`callback` is None once the client has its answer, and only a passing body is left."""

    request: OriginRequest
    callback: Callable[[Found | FetchError], None] | None
    id: int
    since: float
    progress_at: float
    ask_at: float = 0.0
    answer: Resolution | None = None
    serial: int = 0  # Of the catalogue that the answer needs.
    passing: PassingReader | None = None


class OriginAsks:
    def __init__(
        self, node: Node, replica: Replica, clock: Clock, verify_key: bytes | None
    ) -> None:
        self.clock = clock
        self._node, self._replica, self._verify_key = node, replica, verify_key
        self._asks: dict[int, OpenAsk] = {}
        self._hits: dict[object, bytes] = {}  # The key that each is reading.
        self._linked_at: float | None = None

    @property
    def is_asking(self) -> bool:
        return bool(self._asks)

    def known(self, request: OriginRequest, now: float) -> Found | None:
        """A fresh response, with no word to the server. Any thread may ask."""
        return known_response(self._replica.catalogue, request, self.clock.time_s(now))

    def ask(
        self, request: OriginRequest, callback: Callable[[Found | FetchError], None]
    ) -> OpenAsk:
        """The caller must `end` the ask, however it goes."""
        now, number = self._node.now, next(self._replica.fetcher.ids)
        self._asks[number] = OpenAsk(request, callback, number, now, now)
        return self._asks[number]

    def end(self, ask: OpenAsk) -> None:
        """The server is told only if it is still at work."""
        if self._asks.pop(ask.id, None) and (ask.passing or not ask.answer) and self._path:
            self._node.send(self._path, EndAsk(self._node.name, ask.id))

    def on_message(self, message: OriginReply, payload: memoryview) -> None:
        if not (ask := self._asks.get(message.id)):
            return
        if isinstance(message, Answer):
            self._verify(message.signed_part(ask.request), message.signature)
            self._on_answer(ask, message)
        elif not isinstance(message, NoAnswer):
            self._verify(message.signed_part(payload), message.signature)
            if ask.passing:
                ask.passing.on_frame(message, payload, self._node.now)
        elif message.status:
            status = message.status if message.status >= 400 else 502
            error = OriginFailedError(printable(message.reason), status, message.retry_after_s)
            self._fail(ask, error)
        else:
            ask.progress_at = self._node.now

    def on_path_lost(self) -> None:
        for ask in self._asks.values():
            ask.ask_at = 0.0
            if ask.passing:
                ask.passing.ask_again()

    def work(self) -> float:
        """Returns the seconds until more is due."""
        now = self._node.now
        if self._replica.server_paths or self._linked_at is None or self._replica.behind:
            self._linked_at = now
        for ask in list(self._asks.values()):
            if ask.callback:
                self._await_answer(ask, unlinked_s=now - self._linked_at)
            if ask.passing and ask.id in self._asks:
                self._await_body(ask, ask.passing, unlinked_s=now - self._linked_at)
        return _ASK_AGAIN_S / 4 if self._asks else math.inf

    @contextlib.contextmanager
    def reading(self, key: bytes) -> Iterator[None]:
        """For the gateway's thread, while it serves this file from the disk with no transfer."""
        self._hits[token := object()] = key
        try:
            yield
        finally:
            del self._hits[token]

    def tell_reading(self, transfers: Iterable[bytes]) -> None:
        """Keep the server from dropping what this user's clients are in the middle of."""
        awaited = (ask.answer.head.key for ask in self._asks.values() if ask.answer)
        keys = {*transfers, *self._hits.copy().values(), *filter(None, awaited)}
        if self._path and keys and self._replica.catalogue.origins:
            self._node.send(self._path, Reading(self._node.name, tuple(keys)[:MAX_READING]))

    @property
    def _path(self) -> str:
        """Always the same while it lives, so that the frames of a passing body stay in order."""
        return min(self._replica.server_paths, default="")

    def _verify(self, data: bytes, signature: bytes) -> None:
        if not is_signed(data, signature, self._verify_key):
            raise FormatError("an origin's response does not bear the server's signature")

    def _on_answer(self, ask: OpenAsk, answer: Answer) -> None:
        if ask.answer:
            return
        ask.answer, changes = unpack(expand(answer.resolution), tuple[Resolution, list[Change]])
        ask.serial = answer.serial
        self._replica.on_answered(answer.serial, changes)
        ask.progress_at = self._node.now
        if ask.answer.use is Use.PASSING:
            ask.passing = PassingReader(self._node.name, ask.id, self._node.now)
            if sum(bool(one.passing) for one in self._asks.values()) > _MAX_PASSING:
                self._fail(ask, FetchError("too many responses are passing through this user"))

    def _await_answer(self, ask: OpenAsk, unlinked_s: float) -> None:
        node, catalogue, answer = self._node, self._replica.catalogue, ask.answer
        limit_s = node.tuning.request_timeout_s * (_PATIENCE_FOR_A_CATALOGUE if answer else 1)
        found, is_cut_off = None, self._replica.expects_no_news
        if answer and catalogue.serial >= ask.serial:
            head = answer.head
            if (entry := catalogue.body_of(head)) or not head.key:
                found = Found(answer, entry, ask.passing)
            else:
                self._fail(ask, FileChangedError("the file has changed at its origin"))
        elif (is_cut_off or unlinked_s > _LINKING_S) and not ask.passing:
            found = known_response(catalogue, ask.request, self.clock.time_s(node.now), stale=True)
        if found and (callback := ask.callback):
            ask.callback = None
            if not ask.passing:
                self.end(ask)
            callback(found)
        elif is_cut_off or node.now - ask.progress_at > limit_s:
            self._give_up(ask)
        elif not answer and node.now >= ask.ask_at and self._path:
            ask.ask_at = node.now + _ASK_AGAIN_S
            waited_s = node.now - ask.since
            node.send(
                self._path, AskOrigin(node.name, ask.id, ask.request, waited_s, catalogue.serial)
            )

    def _await_body(self, ask: OpenAsk, passing: PassingReader, unlinked_s: float) -> None:
        node = self._node
        if passing.has_ended:
            if not ask.callback:
                self.end(ask)
        elif self._path and (more := passing.due(node.now)):
            node.send(self._path, more)
        elif unlinked_s > node.tuning.request_timeout_s or (
            self._path and node.now > passing.progress_at + _PASSING_SILENCE_S
        ):
            self._give_up(ask)

    def _give_up(self, ask: OpenAsk) -> None:
        why = "the server does not answer" if self._path else self._replica.why_no_server()
        name = quoted(path_of(ask.request.origin, ask.request.target))
        self._fail(ask, FetchError(f"cannot get {name}: {why}"))

    def _fail(self, ask: OpenAsk, error: FetchError) -> None:
        self.end(ask)
        if callback := ask.callback:
            ask.callback = None
            callback(error)
        elif ask.passing:
            ask.passing.fail(error)
