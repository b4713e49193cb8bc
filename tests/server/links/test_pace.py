"""A window on a model link: a queue that drains at a rate, and a round trip."""

from collections import deque

import pytest

from srds.server.links.pace import MIN_FRAME_BYTES, Pace


class Link:
    def __init__(self):
        self.pace, self.now, self.free_at, self.credits = Pace(0.08, 16 << 20), 0.0, 0.0, deque()

    def flood(self, bytes_per_s, round_trip_s, seconds):
        """The share of the rate that was used, and the queue at the end, in seconds."""
        until, taken = self.now + seconds, 0
        while self.now < until:
            while self.pace.has_room():
                size = min(self.pace.bytes_in(0.04, self.now), 512 << 10)
                self.pace.on_sent(size, self.now)
                self.free_at = max(self.free_at, self.now) + size / bytes_per_s
                self.credits.append((self.free_at + round_trip_s, size))
            queue_s = self.free_at - self.now
            at, size = self.credits.popleft()
            self.now, taken = max(self.now, at), taken + size
            self.pace.on_taken(1, self.now)
        return taken / seconds / bytes_per_s, queue_s

    def fill(self, bytes_per_s, round_trip_s, seconds):
        """As `flood`, in frames of filling, and with the queue's longest."""
        until, taken, queue_s, pace = self.now + seconds, 0, 0.0, self.pace
        while self.now < until:
            while pace.has_room() and (limit := pace.fill_frame_bytes(is_owed=False)):
                size = int(min(limit, pace.bytes_in(0.04, self.now, filling=True)))
                pace.on_sent(size, self.now)
                self.free_at = max(self.free_at, self.now) + size / bytes_per_s
                self.credits.append((self.free_at + round_trip_s, size))
            queue_s = max(queue_s, self.free_at - self.now)
            at, size = self.credits.popleft()
            self.now, taken = max(self.now, at), taken + size
            pace.on_taken(1, self.now)
        return taken / seconds / bytes_per_s, queue_s


def longest_queue_s(bytes_per_s, round_trip_s):
    return 0.2 + 1.5 * round_trip_s + 4 * MIN_FRAME_BYTES / bytes_per_s


@pytest.mark.parametrize("round_trip_s", [0.001, 0.02, 0.15])
@pytest.mark.parametrize("bytes_per_s", [62_500, 2.5e6, 25e6])
def test_a_link_is_kept_full_with_a_short_queue(bytes_per_s, round_trip_s):
    link = Link()
    link.flood(bytes_per_s, round_trip_s, 5)
    used, queue_s = link.flood(bytes_per_s, round_trip_s, 20)
    assert used > 0.97 and queue_s < longest_queue_s(bytes_per_s, round_trip_s)


@pytest.mark.parametrize(
    ("bytes_per_s", "round_trip_s"), [(25e6, 0.001), (25e4, 0.001), (2.5e6, 0.3)]
)
def test_the_window_follows_a_link_that_changes(bytes_per_s, round_trip_s):
    link = Link()
    link.flood(2.5e6, 0.001, 5)
    link.flood(bytes_per_s, round_trip_s, 15)
    used, queue_s = link.flood(bytes_per_s, round_trip_s, 20)
    assert used > 0.95 and queue_s < longest_queue_s(bytes_per_s, round_trip_s)


def test_an_idle_link_is_probed_afresh():
    link = Link()
    link.flood(100e6, 0.001, 1)
    link.pace.on_taken(len(link.credits), link.now)
    assert link.pace.bytes_in(1, link.now) > 1 << 20
    assert link.pace.bytes_in(1, link.now + 0.1) == MIN_FRAME_BYTES


@pytest.mark.parametrize(("pause_s", "grows"), [(0.05, True), (1.0, True), (10.0, False)])
def test_frames_of_filling_grow_on_a_quick_path_that_only_waits_for_the_processor(pause_s, grows):
    pace, now = Pace(0.08, 16 << 20), 0.0
    for _ in range(40):
        pace.on_sent(size := min(pace.bytes_in(1, now, filling=True), 512 << 10), now)
        pace.on_taken(1, now + 0.001)
        now += pause_s
    assert size == (512 << 10 if grows else MIN_FRAME_BYTES)


@pytest.mark.parametrize("read_late", [False, True])
def test_credits_that_the_server_reads_late_do_not_make_a_link_slow(read_late):
    pace = Pace(0.08, 16 << 20)
    pace.on_sent(MIN_FRAME_BYTES, 0.0)
    pace.on_taken(1, 0.001)
    for _ in range(10):
        pace.on_sent(MIN_FRAME_BYTES, 0.001)
    for number in range(1, 11):
        pace.on_taken(1, number / 10, read_late=read_late)
    assert pace.capacity.bytes_per_s == pytest.approx(0 if read_late else 10 * MIN_FRAME_BYTES)


@pytest.mark.parametrize("round_trip_s", [0.001, 0.05, 0.6])
def test_filling_follows_a_slow_link_whose_rate_changes(round_trip_s):
    link = Link()
    for bytes_per_s in (250_000, 62_500, 800_000):
        link.fill(bytes_per_s, round_trip_s, 60)
        used, queue_s = link.fill(bytes_per_s, round_trip_s, 20)
        assert used > 0.95 and queue_s < 0.12 + round_trip_s / 2
        assert link.pace.capacity.bytes_per_s == pytest.approx(bytes_per_s, rel=0.1)
