"""Sends a body to a user as it comes from the origin, no faster than the client reads it."""

import asyncio
import functools
from collections.abc import AsyncIterator, Collection, Sequence

from msgspec.structs import replace

from srds.common.wire.origin_messages import (
    FIRST_PASSING_BYTES,
    MAX_PASSING_BYTES,
    AskPassing,
    Passing,
)
from srds.common.wire.signing import sign
from srds.server.links.links import Links
from srds.server.links.queue import LinkQueue, Sent, Urgency
from srds.server.origin.access import OriginAccess


class PassingBody:
    """It keeps what the user has not confirmed, so that a lost link loses nothing."""

    def __init__(
        self, access: OriginAccess, user: str, ask: int, signing_key: bytes | None
    ) -> None:
        self.user = user
        self._access, self._ask, self._signing_key = access, ask, signing_key
        self._unconfirmed = bytearray()
        self._received = self._sent = self._attempt = 0
        self._stop = FIRST_PASSING_BYTES
        self._has_ended = self._last_is_sent = self._is_closed = False
        self._wanted = asyncio.Event()

    async def take(self, chunks: AsyncIterator[bytes]) -> None:
        """For the loop beside the server's. Raises what the chunks do."""
        taken = 0
        async for chunk in chunks:
            self._access.post(functools.partial(self._on_chunk, chunk))
            taken += len(chunk)
            while taken > self._stop:
                self._wanted.clear()
                await self._wanted.wait()
        self._access.post(self._on_end)

    def on_ask(self, ask: AskPassing) -> None:
        if not self._received <= ask.received <= self._received + len(self._unconfirmed):
            return
        del self._unconfirmed[: ask.received - self._received]
        self._received, self._sent = ask.received, max(self._sent, ask.received)
        if ask.attempt > self._attempt:
            self._attempt, self._sent, self._last_is_sent = ask.attempt, ask.received, False
        self._stop = max(self._stop, min(ask.stop, ask.received + MAX_PASSING_BYTES))
        self._access.loop.call_soon_threadsafe(self._wanted.set)

    def close(self) -> None:
        self._is_closed = True
        self._unconfirmed.clear()

    @property
    def has_frame(self) -> bool:
        if self._sent < self._taken:
            return self._sent < self._stop
        return self._has_ended and not self._last_is_sent

    def next_frame(self, limit: int) -> tuple[Passing, bytes]:
        offset, self._sent = self._sent, min(self._sent + limit, self._stop, self._taken)
        payload = bytes(self._unconfirmed[offset - self._received : self._sent - self._received])
        self._last_is_sent = self._has_ended and self._sent == self._taken
        frame = Passing(self.user, self._ask, offset, len(payload), self._last_is_sent)
        return replace(
            frame, signature=sign(frame.signed_part(payload), self._signing_key)
        ), payload

    @property
    def _taken(self) -> int:
        return self._received + len(self._unconfirmed)

    def _on_chunk(self, chunk: bytes) -> None:
        if not self._is_closed:
            self._unconfirmed += chunk

    def _on_end(self) -> None:
        self._has_ended = True


class PassingSender:
    """A passing body as a link's queue sees it. It shares its user's turns with downloads."""

    priority = Urgency.DOWNLOAD
    size_class = -1

    def __init__(self, body: PassingBody, links: Links, relay: int) -> None:
        self._body, self._links, self._relay = body, links, relay
        self._user = links.numbers[body.user]
        self.nodes: Collection[int] = (self._user,)
        self.queues: Sequence[LinkQueue] = [links.queues[relay]]

    def send(self, now: float) -> Sent | None:
        window = self._links.windows[self._relay]
        if not self._body.has_frame or window.is_full(self._user, alone=True):
            return None
        frame, payload = self._body.next_frame(min(window.frame_limit(self.nodes, now)))
        size = self._links.send(self._relay, frame, payload, {self._user: len(payload)}, now)
        return Sent(size, size)
