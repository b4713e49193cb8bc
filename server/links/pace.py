"""How fast a path takes frames, and so how much to have in flight on it.

The aim is a path that never runs dry and holds little more than a round trip of data. Whatever
is beyond that waits at the server, where it can still be coded, or passed by something small.
"""

import math
from collections import deque
from typing import NamedTuple

MIN_FRAME_BYTES = 16 << 10  # It crosses 0.1 Mbit/s well within the link timeout.
_FIRST_WINDOW_BYTES = 4 * MIN_FRAME_BYTES
# A path that has been idle may have changed. Probing it afresh costs a few round trips.
_IDLE_S, _IDLE_TRIPS = 0.02, 4
_LONG_PAUSE_S = 5.0
_MEMORY_S = 0.3  # The rate is a mean, since a shaper's bursts make any one frame look fast.
_FAR_S = 0.02  # On a longer round trip, a slow start would be felt.
# For each byte that the path takes, its window grows by this many: on a near path, and a far one.
_GROWTH, _FAR_GROWTH = 2, 15
_CAPACITY_MEMORY_S = 2.0
_CAPACITY_LASTS_S = 3.0  # Of use with no queue, after which the path may have become faster.
_STEEP = 3  # A rate that changes by this factor starts the measurement afresh.
# An origin's file takes two round trips, and each waits behind the filling that is on its way. So
# on a slow path that goes in frames this short, with about two of them queued.
_SLOW_BYTES_PER_S, _FILL_FRAME_S, _LEAST_FILL_FRAME_BYTES = 1e6, 0.015, 2048
_SLOW_PROOF_S, _KEPT_SHARE, _DISPROVED_S = 1.0, 0.75, 10.0  # See `SlowLink`.


class Meter:
    """A rate: recent bytes over the time for which they kept a path busy."""

    def __init__(self) -> None:
        self.bytes = self.busy_s = 0.0

    def add(self, size: int, busy_s: float, memory_s: float = _MEMORY_S) -> None:
        kept = math.exp(-busy_s / memory_s)
        self.bytes, self.busy_s = self.bytes * kept + size, self.busy_s * kept + busy_s

    @property
    def bytes_per_s(self) -> float:
        """0 while there are too few bytes to tell."""
        return self.bytes / max(self.busy_s, 1e-4) if self.bytes >= MIN_FRAME_BYTES else 0.0


class Capacity:
    """The most that a path carries: its rate while frames queue on it. That is 0 until they have.

    One late credit may only mean that a process was kept from running, so a queue counts from its
    second credit on. `seen_s` is about how long the rate has been watched.
    """

    def __init__(self) -> None:
        self._queued, self._free, self._all = Meter(), Meter(), Meter()
        self._last_rate = self._free_s = 0.0  # The former is 0 unless the last frames queued.

    @property
    def bytes_per_s(self) -> float:
        return self._queued.bytes_per_s

    @property
    def sustained_bytes_per_s(self) -> float:
        """The rate over all the time that frames were on the path, with every stall. It is no
        more than the capacity, which is the first to show that a path has become slower."""
        return min(self._all.bytes_per_s, self.bytes_per_s or math.inf)

    @property
    def carried_bytes_per_s(self) -> float:
        """The rate over that same time, however few the bytes and whatever the capacity."""
        return self._all.bytes / max(self._all.busy_s, 1e-4)

    @property
    def seen_s(self) -> float:
        return self._queued.busy_s

    def note(self, size: int, busy_s: float, *, queued: bool) -> None:
        known, rate = self.bytes_per_s, size / max(busy_s, 1e-4)
        self._all.add(size, busy_s, _CAPACITY_MEMORY_S)
        if queued and self._last_rate:
            if _STEEP * max(rate, self._last_rate) < known:
                self._queued = Meter()
            self._queued.add(size, busy_s, _CAPACITY_MEMORY_S)
            self._free, self._free_s = Meter(), 0.0
        elif not queued:
            self._free.add(size, busy_s)
            self._free_s += busy_s
            # A shaper's first burst passes at any speed, so only a lasting rate disproves it.
            faster = (
                self._free.bytes > known * _MEMORY_S and self._free.bytes_per_s > _STEEP * known
            )
            if faster or self._free_s > _CAPACITY_LASTS_S:
                self._queued = Meter()
        self._last_rate = max(rate, 1.0) * queued


class SlowLink:
    """`bytes_per_s` is a path's rate while it is known to be a slow link, and otherwise 0.

    Busy processors look like a slow link too. But they spend their time by the frame, so shorter
    frames lower the rate, and would then be made shorter still. A link keeps most of its rate. So
    a path that does not is taken to be no slow link for a while, and is then measured afresh.
    """

    def __init__(self) -> None:
        self.bytes_per_s = 0.0
        self._disproved_until = -math.inf

    def follow(self, capacity: Capacity, now: float) -> None:
        rate = capacity.carried_bytes_per_s
        if rate > _SLOW_BYTES_PER_S:
            self.bytes_per_s = 0.0
        elif rate < _KEPT_SHARE * self.bytes_per_s:
            self.bytes_per_s, self._disproved_until = 0.0, now + _DISPROVED_S
        elif self.bytes_per_s or (
            capacity.seen_s >= _SLOW_PROOF_S and now >= self._disproved_until
        ):
            self.bytes_per_s = max(self.bytes_per_s, rate)


class _SentFrame(NamedTuple):
    size: int
    sent_at: float
    ahead: int  # Bytes in flight before it.
    forced: bool  # It went beyond the window, as the second in flight.


class Pace:
    """One path's measured rate and round trip.

    The window holds two round trips and `slack_s` at the measured rate. It starts small, and grows
    with what the path takes. A far path grows faster, until frames begin to queue on it.

    `bytes_per_s` is what the path carried of late, which may be only what it was offered.
    """

    def __init__(self, slack_s: float, max_window: int) -> None:
        self.in_flight = 0
        self.bytes_per_s = self.round_trip_s = 0.0
        self.queued_s = 0.0  # By how much the last trip was longer than an empty path's.
        self.capacity = Capacity()
        self._slow_link = SlowLink()
        self._bare_trip = (0.0, 0)  # The last on an empty path, or a shorter: its time, and bytes.
        self.taken_at = -math.inf
        self._slack_s, self._max_window = slack_s, max_window
        self._frames: deque[_SentFrame] = deque()
        self._since_long_pause = 0  # Bytes taken.
        self._probe()

    def _probe(self) -> None:
        self.window = self._grown = min(_FIRST_WINDOW_BYTES, self._max_window)
        self._taken, self._queued, self._meter = 0, False, Meter()

    @property
    def drain_s(self) -> float:
        """How long the bytes in flight keep the path busy."""
        return self.in_flight / self.bytes_per_s if self.bytes_per_s else 0.0

    @property
    def shown_bytes_per_s(self) -> float:
        """The sustained rate, unless the frames that are on the path now go more slowly."""
        present = self.bytes_per_s if self._frames else math.inf
        return min(self.capacity.sustained_bytes_per_s, present)

    def has_room(self, spare_bytes: int = 0) -> bool:
        """With one frame at a time, the path would idle while each credit came back."""
        return len(self._frames) < 2 or self.in_flight < self.window + spare_bytes

    def bytes_in(self, seconds: float, now: float, *, filling: bool = False) -> int:
        """What the path can be trusted to carry in this time. After a pause that is at most a
        quarter of what it has carried since, in case it has become slower. While `filling`, a path
        pauses whenever the processors work for others, so only a long pause counts, and a frame
        may be as large as all that went before it."""
        self._wake(now)
        proven = self._since_long_pause if filling else self._taken / 4
        return max(int(min(self.bytes_per_s * seconds, proven)), MIN_FRAME_BYTES)

    def fill_frame_bytes(self, *, is_owed: bool) -> float:
        """The longest frame of filling that may go now, or 0. What `is_owed` to filling does not
        wait for the path to be nearly empty."""
        if not (rate := self._slow_link.bytes_per_s):
            return math.inf
        frame_bytes = max(rate * _FILL_FRAME_S, _LEAST_FILL_FRAME_BYTES)
        trip_s, size = self._bare_trip
        on_the_way = 1.25 * max(0, trip_s * rate - size)  # A little more, to find any new room.
        return frame_bytes if is_owed or self.in_flight < on_the_way + 1.5 * frame_bytes else 0

    def _wake(self, now: float) -> None:
        pause_s = 0.0 if self._frames else now - self.taken_at
        if pause_s > _IDLE_S + _IDLE_TRIPS * self.round_trip_s:
            self._probe()
        if pause_s > _LONG_PAUSE_S:
            self._since_long_pause = 0

    def on_sent(self, size: int, now: float) -> None:
        self._wake(now)
        forced = len(self._frames) == 1 and self.in_flight >= self.window
        self._frames.append(_SentFrame(size, now, self.in_flight, forced))
        self.in_flight += size

    def on_taken(self, count: int, now: float, *, read_late: bool = False) -> None:
        """The oldest `count` frames have left the path. If the news was `read_late`, their long
        trip says nothing about the path's capacity."""
        if not (count := min(count, len(self._frames))):
            return
        first, last, size = self._frames[0], self._frames[count - 1], 0
        for _ in range(count):
            size += self._frames.popleft().size
        trip_s, busy_s = now - last.sent_at, now - max(self.taken_at, first.sent_at)
        if not self._taken:
            self.round_trip_s = trip_s
        elif not first.ahead:  # Only an empty path can show that the round trip has grown.
            unexplained_s = trip_s - size / (self.bytes_per_s or math.inf)
            self.round_trip_s = max(self.round_trip_s, unexplained_s)
        elif last.forced:
            # If the latency rose, we mistook it for queueing: raise the estimate of the round trip.
            self.round_trip_s = max(self.round_trip_s, trip_s / 2)
        self.round_trip_s = min(self.round_trip_s, trip_s)
        self.queued_s = trip_s - self.round_trip_s
        self._meter.add(size, busy_s, max(_MEMORY_S, 2 * self.round_trip_s))
        self.bytes_per_s = self._meter.bytes_per_s or self.bytes_per_s
        queued = trip_s > self.round_trip_s + self._slack_s / 2
        # Filling keeps a slow link full with a queue too short to see, and its rate must not lapse.
        queued |= bool(self._slow_link.bytes_per_s and first.ahead)
        self.capacity.note(size, busy_s, queued=queued and not read_late)
        self._slow_link.follow(self.capacity, now)
        if not first.ahead or trip_s < self._bare_trip[0]:
            self._bare_trip = trip_s, size
        self.in_flight -= size
        self._since_long_pause += size
        self._taken, self.taken_at = self._taken + size, now
        self._queued |= trip_s > self.round_trip_s + self._slack_s
        # By its first frame alone, a slow path looks far too.
        far = self.round_trip_s > _FAR_S and not self._queued and self._taken > MIN_FRAME_BYTES
        window_s = 2 * self.round_trip_s + self._slack_s
        if 2 * (last.ahead + last.size) >= self.window:  # An unused window does not grow.
            # Frames that left together and are taken far apart show a slow path, however far.
            spaced = first.ahead and size * window_s < self._grown * busy_s
            growth = size * (_FAR_GROWTH if far and not spaced else _GROWTH)
            self._grown = min(self._grown + growth, self._max_window)
        needed = int(self.bytes_per_s * window_s)
        self.window = self._grown if far else min(self._grown, max(needed, MIN_FRAME_BYTES))
