"""Count hits in the HTTP thread, and pass them to the node's thread in batches."""

import asyncio
from collections.abc import Callable

from srds.common.net.loop import Loop
from srds.common.wire.fields import StripeId
from srds.user.node import HitCounts, User

_BATCH_S = 0.1  # So even a flood of hits wakes the node only ten times a second.


class HitCounter:
    def __init__(self, loop: Loop, user: User) -> None:
        self._loop, self._user = loop, user
        self._batch: HitCounts | None = None

    def on_first_byte(self, waited_s: float) -> None:
        self._counts().first_byte_s.append(waited_s)

    def on_handed(self, name: bytes, length: int, requests: float) -> None:
        handed = self._counts().handed
        length_before, requests_before = handed.get(name, (0, 0.0))
        handed[name] = length_before + length, requests_before + requests

    def on_used(self, stripe: StripeId) -> None:
        self._counts().stripes[stripe] = None

    def take(self) -> Callable[[], None]:
        """The function that gives the node the counts so far. It is to run in the node's thread."""
        batch, self._batch = self._batch, None
        return lambda: self._user.count_hits(batch) if batch else None

    def _counts(self) -> HitCounts:
        if not self._batch:
            self._batch = HitCounts({}, [], {})
            asyncio.get_running_loop().call_later(_BATCH_S, lambda: self._loop.submit(self.take()))
        return self._batch
