"""A body that comes from the server as it comes from the origin, for one client. It is never
on the disk, and only a little of it is asked for ahead of the client. There is no I/O here."""

from collections import deque
from collections.abc import Callable

from srds.common.wire.origin_messages import (
    FIRST_PASSING_BYTES,
    MAX_PASSING_BYTES,
    AskPassing,
    Passing,
)
from srds.user.errors import FetchError

_KEEP_ALIVE_S = 1.0
_STALL_S = 5.0  # Then whatever the server has sent is taken to be lost.

Callback = Callable[[bytes | FetchError], None]


class PassingReader:
    """It `has_ended` once all of the body has come, or no more of it will."""

    def __init__(self, node: str, ask: int, now: float) -> None:
        self.id, self.has_ended, self.progress_at = ask, False, now
        self._node = node
        self._chunks = deque[bytes]()
        self._received = self._taken = self._attempt = 0
        self._stop = FIRST_PASSING_BYTES
        self._asked_at = self._attempt_at = now
        self._error: FetchError | None = None
        self._callback: Callback | None = None

    def read(self, callback: Callback) -> None:
        """The next bytes, or none at the end of a whole body."""
        self._callback = callback
        self._hand_over()

    def on_frame(self, frame: Passing, payload: memoryview, now: float) -> None:
        """The frame must bear the server's signature. Part of it may have come before."""
        if self.has_ended or not frame.offset <= self._received <= frame.offset + len(payload):
            return
        if new := bytes(payload[self._received - frame.offset :]):
            self._chunks.append(new)
        self._received, self.progress_at = self._received + len(new), now
        self.has_ended = frame.last
        self._hand_over()

    def fail(self, error: FetchError) -> None:
        if not self.has_ended:
            self.has_ended, self._error = True, error
            self._hand_over()

    def ask_again(self) -> None:
        """A link has failed, so frames may be lost."""
        self._attempt, self._asked_at = self._attempt + 1, 0.0

    def due(self, now: float) -> AskPassing | None:
        ahead = min(max(2 * self._taken, 4 * FIRST_PASSING_BYTES), MAX_PASSING_BYTES)
        if self._received >= self._stop:
            self.progress_at = now  # It is the client that is being waited for.
        if now > max(self.progress_at, self._attempt_at) + _STALL_S:
            self._attempt, self._attempt_at = self._attempt + 1, now
        if self._taken + ahead < self._stop + ahead // 4 and now < self._asked_at + _KEEP_ALIVE_S:
            return None
        self._stop, self._asked_at = self._taken + ahead, now
        return AskPassing(self._node, self.id, self._received, self._stop, self._attempt)

    def _hand_over(self) -> None:
        if (callback := self._callback) and (self._chunks or self.has_ended):
            self._callback, chunk = None, self._chunks.popleft() if self._chunks else b""
            self._taken += len(chunk)
            callback(chunk or self._error or b"")
