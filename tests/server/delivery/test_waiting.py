"""Rules that keep one node or file from delaying another, in simulated time.

Each comment gives the figure without the rule.
"""

import pytest

from srds.common.model.network import Network
from srds.common.model.settings import Ranking
from srds.sim.memory_network import Shape
from support.commands import MIB, make_library
from support.simulated import finish, sent, simulated

DEFAULTS = {"frame_bytes": 512 << 10, "window_frames": 4}
TWO_PATHS = Network.combination(2, 2)


def one_relay(users):
    return Network.from_links({"relay": [f"u{n}" for n in range(users)]})


def shaped(library, network, rate, **options):
    net = simulated(library, network, DEFAULTS, **options)
    net.shapes |= {("server", relay): Shape(rate) for relay in network.relays}
    return net


def seconds_for(net, user, name):
    finish(net, [fetch := net.fetch(user, name)])
    assert isinstance(fetch.result, bytes)
    return fetch.total_s


def test_on_a_slow_link_a_users_downloads_take_turns_block_by_block(library):
    first, *names = make_library(library, [2 * MIB] * 5)
    net = shaped(library, TWO_PATHS, 125e3, cache="100/3%")
    seconds_for(net, "user-1", first)  # So that the links are measured.
    finish(net, fetches := [net.fetch("user-1", name) for name in names])
    assert max(fetch.first_byte_s for fetch in fetches) < 17  # 23 s.


def test_uncoded_files_of_one_step_take_turns(library):
    contents = make_library(library, [2 * MIB] * 3 + [400_000])
    net = shaped(library, one_relay(4), 1e6, cache="0")
    finish(net, fetches := [net.fetch(f"u{n}", name) for n, name in enumerate(contents)])
    assert fetches[-1].total_s < 2.5  # 6.8 s.


def test_a_user_who_was_idle_goes_ahead_of_busy_ones(library):
    names = list(make_library(library, [8 * MIB] * 7 + [20_000] * 10))
    net, times = shaped(library, one_relay(8), 2.5e6, cache="0"), []
    for number, name in enumerate(names[:7]):
        net.fetch(f"u{number}", name)
    net.wait(1)
    for name in names[7:]:
        times.append(seconds_for(net, "u7", name))
        net.wait(0.3)
    assert max(times) < 0.27  # 0.31 s.


def test_a_small_file_does_not_wait_for_a_neighbours_backlog(library):
    _, *small = make_library(library, [32 * MIB] + [20_000] * 4)
    net = shaped(library, one_relay(70), 5e6, cache="0")
    net.shapes["relay", "u0"] = Shape(5e4)
    net.fetch("u0", "file-1")
    net.fetch("u1", "file-1")
    net.wait(0.5)
    for name in small:
        net.fetch("u0", name)
        assert seconds_for(net, "u2", name) < 1  # 2.2 s.


def test_a_far_slower_link_is_given_too_little_to_hold_up_a_step(library):
    contents = make_library(library, [8 * MIB] * 3)
    net = shaped(library, TWO_PATHS, 12.5e6, cache="0")
    net.shapes["server", "relay-2"] = Shape(62_500)
    times = [seconds_for(net, "user-1", name) for name in contents]
    assert max(times[1:]) < 0.9  # 1.1 s.


def test_filling_moves_off_a_far_slower_link_within_a_step(library):
    make_library(library, [8 * MIB])
    net = shaped(library, TWO_PATHS, 12.5e6, cache="100%", full=False)
    net.shapes["server", "relay-2"] = Shape(62_500)
    net.settle()
    assert net.now < 9  # 18 s.


def test_one_quick_node_does_not_wait_long_for_many_slow_ones_to_fill(library):
    make_library(library, [3 * MIB] * 3)
    net = shaped(library, one_relay(12), 2.5e6, cache="100%", full=False)
    net.shapes |= {("relay", f"u{n}"): Shape(6e4) for n in range(1, 12)}
    net.run_until(lambda: len(net.nodes["u0"].store.cache.held) == 3)
    assert net.now < 18  # 29 s.


@pytest.mark.parametrize(("delay_s", "filled"), [(0.1, MIB), (0.3, 2 * MIB)])
def test_filling_waits_for_a_node_that_has_yet_to_hear_of_an_urgent_file(library, delay_s, filled):
    make_library(library, [300_000] * 60)
    pinned = Ranking(pin=("urgent",))
    net = shaped(library, one_relay(3), 1e6, cache="100%", ranking=pinned, full=False)
    net.shapes["relay", "u0"] = Shape(delay_s=delay_s)
    net.run_until(lambda: sent(net, "placement") > filled)
    make_library(library, {"urgent": 4 * MIB})
    net.settle()
    assert sent(net, "placement") < 1.04 * (60 * 300_000 + 4 * MIB)  # 1.1 libraries.


def test_the_server_takes_over_a_long_stripe_from_a_helper_that_is_late(library, monkeypatch):
    monkeypatch.setattr("srds.server.library.placements.stripe_bytes_for", lambda _: 16 * MIB)
    make_library(library, [16 * MIB])
    net = shaped(library, one_relay(4).with_defaults(upload="80Mbit/s"), 5e6, cache="50%")
    net.uplinks["u1"] = 1e5
    assert seconds_for(net, "u0", "file-1") < 5  # 20 s.


def test_small_files_do_not_make_quick_helpers_look_slow(library):
    contents = make_library(library, [100_000] * 60)
    net = shaped(library, one_relay(4).with_defaults(upload="100Mbit/s"), 1e6, cache="50%")
    for name in contents:
        seconds_for(net, "u0", name)
    assert sent(net, "payload") < 1.1e6  # 2.3 MB.


def test_a_link_on_which_nothing_queues_any_more_is_no_longer_called_slow(library):
    large, *small = make_library(library, [8 * MIB] + [100_000] * 250)
    net = shaped(library, TWO_PATHS, 2.5e6, cache="0")
    net.shapes["server", "relay-2"] = Shape(5e5)
    seconds_for(net, "user-1", large)
    assert net.server.outlets.capacity("server", "relay-2") == pytest.approx(5e5, rel=0.1)
    net.shapes["server", "relay-2"] = Shape(2.5e6)
    for name in small:
        seconds_for(net, "user-1", name)
    assert not 0 < net.server.outlets.capacity("server", "relay-2") < 1e6  # The old rate, for good.
