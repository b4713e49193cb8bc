"""The server's time at a user, also after a restart while the server is away."""

import contextlib
from collections.abc import Callable
from typing import Literal

from msgspec import Struct

from srds.common.model.packing import FormatError, pack, unpack
from srds.common.model.text import human_duration
from srds.common.net.node import Node
from srds.common.store.storage import Folder, load
from srds.common.sync.server_clock import ServerClock

_FILE, _SUBJECT = "clock", "/clock"
_STORED_WITHIN_S, _WRONG_S = 2.0, 300.0


class _Stored(Struct):
    format: Literal[1]
    ahead_s: float  # By how much the server's clock was ahead of this host's.


class Clock:
    """Until the server has been heard, this host's clock is used, with its last known error."""

    def __init__(
        self, node: Node, server: ServerClock, state: Folder, wall_s: Callable[[], float]
    ) -> None:
        self._node, self._server, self._state, self._wall_s = node, server, state, wall_s
        self._ahead_s = 0.0
        with contextlib.suppress(FormatError):
            self._ahead_s = unpack(load(state, _FILE), _Stored).ahead_s

    def time_s(self, now: float) -> float:
        """`now` is by the node's steady clock. Any thread may ask."""
        return self._server.time_s(now) or self._wall_s() + self._ahead_s

    def compare(self) -> None:
        ahead_s = self.time_s(self._node.now) - self._wall_s()
        if abs(ahead_s) > _WRONG_S:
            gap = f"{human_duration(abs(ahead_s))} {'behind' if ahead_s > 0 else 'ahead of'}"
            self._node.complain(f"this host's clock is {gap} the server's clock", _SUBJECT)
        else:
            self._node.withdraw_complaint(_SUBJECT)
        if abs(ahead_s - self._ahead_s) > _STORED_WITHIN_S:
            self._ahead_s = ahead_s
            with contextlib.suppress(OSError):  # The catalogue's own writes report a bad disk.
                self._state.save(_FILE, pack(_Stored(1, ahead_s)))
