"""One client's wait for its next block, and when that ends in an error. No I/O here."""

_MAX_IDLE_S = 900.0  # Even an ask that the server keeps open is not waited for without end.


class Wait:
    """Only what happens to this client's own block counts. Other clients have their own waits.
    It `is_under_way` once some of the block's bytes have come."""

    def __init__(self, now: float) -> None:
        self.is_under_way = False
        self._progress_at = now
        self._trouble = ""
        self._troubled_at = now

    def on_progress(self, now: float) -> None:
        self.is_under_way, self._progress_at, self._trouble = True, now, ""

    def on_trouble(self, reason: str, now: float) -> None:
        """The time runs from the first trouble since any progress, and the last is reported."""
        if not self._trouble:
            self._troubled_at = now
        self._trouble = reason

    def verdict(self, now: float, limit_s: float, *, hopeful: bool) -> str | None:
        """Why the client should get an error now. It is `hopeful` while the server holds an ask
        for the block, or has news of the file to tell."""
        if self._trouble and not hopeful and now - self._troubled_at > limit_s:
            return self._trouble
        if now - self._progress_at > _MAX_IDLE_S:
            return f"nothing has arrived for {_MAX_IDLE_S:.0f} s"
        return None
