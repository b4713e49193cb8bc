"""The users who upload for their neighbours: what each owes, how fast it is, and its record.

The server asks a helper for one frame at a time, each with an id. A helper that keeps failing,
stalls or sends wrong bytes is given a rest, which doubles each time. Plans then do without it.
"""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

from srds.common.model.settings import Tuning
from srds.common.wire.upload_messages import MAX_OPEN_UPLOADS, upload_frame_bytes
from srds.server.links.pace import MIN_FRAME_BYTES, Meter
from srds.server.links.queue import LinkQueue

# An ask for an upload waits in the server link's queue, so a helper is asked this far ahead.
_AHEAD_S = 0.25
# A helper is taken at its cap, unless it stays below this part of it for this long.
_SLOWER, _PROOF_S = 0.75, 0.2
_JOURNEY_S = 0.02  # From the relay to an idle helper and back, with both nodes' turns.
_STALLED_S = 1.5  # With no answer for this long beyond what its frame needs.
_FIRST_REST_S, _LONGEST_REST_S = 1.0, 60.0
# A helper may just have evicted the download that it is asked for. So it may fail this many frames
# in a row, and each frame that it sends makes up for this part of one.
_FORGIVEN_FRAMES, _AMENDS = 16, 0.25
_BLAME_S = 5.0  # Complaints within this time are about one fault.
_STRIKES, _LEFT_OUT_S = 3, 3600.0  # After so many such faults, it is left out for this long.


class OwedUpload(NamedTuple):
    """A frame that a helper owes. `recipients` has its bytes for each node, and `arrives_at` is
    when the ask should reach the helper. `settle` is told whether the frame was forwarded."""

    relay: int
    size: int
    recipients: Mapping[int, int]
    asked_at: float
    arrives_at: float
    settle: Callable[[bool], None]


class Helper:
    """`cap` is the most that the user may upload, and `bytes_per_s` what it is planned at. It is
    not used while it rests, or while it has `overdue` uploads: its uplink is still busy with those.
    """

    def __init__(self, cap: float, tuning: Tuning) -> None:
        self.cap = self.bytes_per_s = cap
        self.queue = LinkQueue(self)
        self.owed: dict[int, OwedUpload] = {}  # By id, which is the `ticket` of `AskUpload`.
        self.overdue: dict[int, int] = {}  # The relay of each upload that was given up on.
        self.strikes = 0
        self.rests_until = -math.inf
        self._frame_bytes = tuning.frame_bytes
        self._most_owed_bytes = 4 * tuning.window_frames * tuning.frame_bytes
        self._owed_bytes = 0
        self._meter = Meter()
        self._failures = 0.0  # Those that it has yet to make up for.
        self._rest_s = _FIRST_REST_S
        self._answered_at = self._blamed_at = -math.inf
        self._ahead_s = _AHEAD_S

    @property
    def frame_bytes(self) -> int:
        """Small until the helper has shown its speed, since its heartbeat waits behind a frame."""
        proven = max(self._meter.bytes / 2, 2 * MIN_FRAME_BYTES)
        return int(min(upload_frame_bytes(self.bytes_per_s), proven, self._frame_bytes))

    def is_usable(self, now: float) -> bool:
        return now >= self.rests_until and not self.overdue

    def is_left_out(self, now: float) -> bool:
        return self.strikes >= _STRIKES and now < self.rests_until

    def has_room(self, *, overdrawn: bool = False) -> bool:
        """It may always owe two frames, and more as far as it has shown that it can send them."""
        proven = max(2 * self._meter.bytes, 16 * MIN_FRAME_BYTES)
        window = min(self.bytes_per_s * self._ahead_s, proven, self._most_owed_bytes)
        return len(self.owed) < 2 or (
            self._owed_bytes < window and len(self.owed) < MAX_OPEN_UPLOADS
        )

    def on_asked(self, number: int, upload: OwedUpload) -> None:
        self.owed[number] = upload
        self._owed_bytes += upload.size
        self._ahead_s = _AHEAD_S + upload.arrives_at - upload.asked_at

    def take(self, number: int) -> OwedUpload:
        upload = self.owed.pop(number)
        self._owed_bytes -= upload.size
        return upload

    def on_forwarded(self, upload: OwedUpload, now: float) -> None:
        meter, since = self._meter, max(self._answered_at, upload.arrives_at)
        busy_s = max(now - since, 0.0)
        if upload.arrives_at >= self._answered_at:  # A lone frame's time is partly its journey.
            busy_s = max(busy_s - _JOURNEY_S, min(busy_s, upload.size / self.cap))
        meter.add(upload.size, busy_s, memory_s=2.0)
        self._answered_at = now
        slower = meter.busy_s >= _PROOF_S and meter.bytes < _SLOWER * self.cap * meter.busy_s
        self.bytes_per_s = max(meter.bytes / meter.busy_s, 1000.0) if slower else self.cap
        self._failures = max(self._failures - _AMENDS, 0.0)
        if now > self.rests_until + self._rest_s:
            self._rest_s = _FIRST_REST_S

    def on_failed(self, now: float) -> None:
        self._failures = min(self._failures + 1, _FORGIVEN_FRAMES)
        if self._failures == _FORGIVEN_FRAMES:
            self.rest(now)

    def has_stalled(self, now: float) -> bool:
        if not (oldest := next(iter(self.owed.values()), None)):
            return False
        since = max(self._answered_at, oldest.arrives_at)
        return now > since + _STALLED_S + oldest.size / self.bytes_per_s

    def rest(self, now: float) -> None:
        if now >= self.rests_until:
            self.rests_until = now + self._rest_s
            self._rest_s = min(2 * self._rest_s, _LONGEST_REST_S)

    def on_blamed(self, now: float) -> bool:
        """Whether this is a new fault. A helper whose disk was damaged mends it, and returns."""
        if now < self._blamed_at + _BLAME_S:
            return False
        self.strikes = 1 + self.strikes * (now < self._blamed_at + 2 * _LEFT_OUT_S)
        self._blamed_at = now
        rest_s = _LEFT_OUT_S if self.strikes >= _STRIKES else _BLAME_S
        self.rests_until = max(self.rests_until, now + rest_s)
        return True
