"""The server's time, as a node learns it from heartbeats. The ages of responses go by it."""

# A heartbeat that waited in a queue shows an earlier time, so the latest time counts. A step back
# of more than this is believed, and so is a drift of this much at each heartbeat.
_LONGEST_QUEUE_S, _DRIFT_S = 30.0, 0.01


class ServerClock:
    """`now` is the node's own steady clock. Any thread may read the time."""

    def __init__(self) -> None:
        self._ahead_s: float | None = None

    def on_heard(self, server_s: float, now: float) -> None:
        ahead_s, known_s = server_s - now, self._ahead_s
        if known_s is not None and known_s - ahead_s < _LONGEST_QUEUE_S:
            ahead_s = max(ahead_s, known_s - _DRIFT_S)
        if server_s:
            self._ahead_s = ahead_s

    def time_s(self, now: float) -> float | None:
        """None until the server has been heard."""
        return None if self._ahead_s is None else now + self._ahead_s
