"""Origins with no sockets, and an asyncio loop that goes by the simulated clock."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import NamedTuple

from srds.common.origin.fields import Fields
from srds.server.origin.replies import Reply

_TURNS_AT_ONCE = 12  # A request takes about this many, when nothing makes it wait.
_CHUNK_BYTES = 256 << 10

Handler = Callable[[str, Fields], Awaitable[Reply]]
"""Answers a request for a URL. It may sleep, or raise OriginError."""


class Asked(NamedTuple):
    url: str
    fields: Fields


class MemoryOrigins:
    """An HTTP client, and all that it reaches. A URL with no handler gets 404."""

    def __init__(self) -> None:
        self.handlers: dict[str, Handler] = {}
        self.asked: list[Asked] = []

    async def get(self, url: str, fields: Fields, *, led_from: str = "") -> Reply:
        self.asked.append(Asked(url, fields))
        handler = self.handlers.get(url)
        return await handler(url, fields) if handler else reply(404)


def reply(status: int, body: bytes = b"", fields: Fields | None = None) -> Reply:
    async def chunks() -> AsyncIterator[bytes]:
        for start in range(0, len(body), _CHUNK_BYTES):
            yield body[start : start + _CHUNK_BYTES]

    return Reply(status, dict(fields or {}), len(body), chunks(), lambda: None)


class SteppedLoop(asyncio.SelectorEventLoop):
    """It runs only when it is told to."""

    def __init__(self, now: Callable[[], float]) -> None:
        self._now = now
        super().__init__()

    def time(self) -> float:
        return self._now()

    def take_turns(self) -> None:
        for _ in range(_TURNS_AT_ONCE):
            self.stop()
            self.run_forever()
            if not asyncio.all_tasks(self):
                return

    def end(self) -> None:
        self.take_turns()
        while tasks := asyncio.all_tasks(self):
            for task in tasks:
                task.cancel()
            self.take_turns()
        self.run_until_complete(self.shutdown_asyncgens())
        self.close()
