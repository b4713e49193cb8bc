"""What the server is given to reach origins: an HTTP client, and an asyncio loop beside its own."""

import asyncio
from collections import deque
from collections.abc import Callable, Coroutine, Mapping
from concurrent.futures import Future

from srds.server.origin.replies import Client


class OriginAccess:
    """Whoever makes this runs the `loop`. `wake` makes the server's own loop take a turn.
    `credentials` has the Authorization field of each origin that needs one."""

    def __init__(
        self,
        client: Client,
        credentials: Mapping[str, str],
        loop: asyncio.AbstractEventLoop,
        wake: Callable[[], object],
    ) -> None:
        self.client, self.credentials, self.loop = client, credentials, loop
        self._wake = wake
        self._posted = deque[Callable[[], object]]()

    def run(self, work: Coroutine[None, None, None]) -> Future[None]:
        """From the server's loop: start this on the other."""
        return asyncio.run_coroutine_threadsafe(work, self.loop)

    def post(self, function: Callable[[], object]) -> None:
        """From the other loop: have the server's call this."""
        self._posted.append(function)
        self._wake()

    def call_posted(self) -> None:
        for _ in range(len(self._posted)):
            self._posted.popleft()()
