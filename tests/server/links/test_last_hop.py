import pytest

from srds.server.links.last_hop import LastHop


def limit_after(waits_s, above_s, *, uploading=False, frame_bytes=50_000):
    """A frame is taken every tenth of a second. The first finds the way empty."""
    hop = LastHop()
    hop.on_taken(frame_bytes, 0.0, 0.0, 0.01)
    for number in range(10, 110):
        now = number / 10
        if uploading:
            hop.on_uploading(now - waits_s)
        hop.on_taken(frame_bytes, now - waits_s, above_s, now)
    return hop.limit_bytes_per_s


def test_it_is_the_limit_only_if_frames_wait_far_longer_there_than_above():
    assert limit_after(0.3, 0.01) == pytest.approx(500_000, rel=0.05)
    assert limit_after(0.3, 0.1) is None
    assert limit_after(0.02, 0.1) == 0


def test_a_busy_processor_or_uplink_does_not_pass_for_a_slow_link():
    assert limit_after(0.3, 0.01, frame_bytes=5_000_000) == 0
    assert limit_after(0.3, 0.01, uploading=True) is None
