"""How a link is shared, and how plans follow its rate, in simulated time."""

import pytest

from srds.common.model.network import Network
from srds.sim.memory_network import Shape
from support.commands import MIB, make_library
from support.simulated import finish, sent, simulated

DEFAULTS = {"frame_bytes": 512 << 10, "window_frames": 4}
TWO = Network.from_links({"relay": ["ann", "bob"]})
RATE = 1.25e6


@pytest.mark.parametrize("party", [0, 1])
def test_a_download_gets_its_share_beside_a_crowd_of_small_ones(library, party):
    contents = make_library(library, {"large": 2 * MIB} | {f"{n}": 50_000 for n in range(64)})
    net = simulated(library, TWO, DEFAULTS | {"downloads": "0"}, cache="0")
    net.shapes["server", "relay"] = Shape(RATE)
    crowd, large, count = [], None, 0
    while not large or large.result is None:
        crowd = [fetch for fetch in crowd if fetch.result is None]
        while len(crowd) < 16:
            crowd.append(net.fetch("bob", f"{(count := count + 1) % 64}", party=party))
        large = large or (count > 30 and net.fetch("ann", "large"))
        net.tick()
    assert large.result == contents["large"]
    assert 0.7 < large.total_s / (2 * MIB / (RATE / 2)) < 1.3


def test_filling_uses_what_a_slow_users_download_leaves_free(library):
    make_library(library, {"old": 8 * MIB})
    network = Network.from_links({"relay": ["ann", "bob"]}, caches={"ann": "0", "bob": "100%"})
    net = simulated(library, network, DEFAULTS)
    net.shapes |= {("server", "relay"): Shape(10 * RATE), ("relay", "ann"): Shape(RATE / 5)}
    slow = net.fetch("ann", "old")
    make_library(library, {"new": 8 * MIB})
    net.run_until(lambda: len(net.nodes["bob"].store.cache.held) == 2, limit_s=7)
    assert slow.result is None


@pytest.mark.parametrize("scheme", ["srds", "network-coding", "multi-server", "optimal"])
def test_a_download_goes_at_about_the_sum_of_unequal_rates(library, scheme):
    contents = make_library(library, [8 * MIB] * 2)
    net = simulated(library, Network.combination(2, 2), DEFAULTS, cache="0", scheme=scheme)
    for name, rates in zip(contents, [(12.5e6, 0.25e6), (0.25e6, 12.5e6)], strict=True):
        net.shapes |= {("server", f"relay-{n + 1}"): Shape(rate) for n, rate in enumerate(rates)}
        assert finish(net, [fetch := net.fetch("user-1", name)]) == {"user-1": contents[name]}
        assert fetch.total_s < 2.0  # An even split would take 17 s.
        net.wait(1)
    assert sent(net, "payload") < 16.1 * MIB


def test_a_step_ends_although_its_last_frame_is_followed_by_new_rates(library, monkeypatch):
    contents = make_library(library, [100_000])
    monkeypatch.setattr("srds.server.links.links.Links.work", lambda self, now: True)
    net = simulated(library, Network.combination(2, 2), DEFAULTS, cache="50%")
    assert finish(net, [net.fetch("user-1", "file-1")]) == {"user-1": contents["file-1"]}
    net.run_until(lambda: not net.server.delivery.steps, limit_s=1)


def test_stopped_users_with_many_steps_hold_up_no_other(library):
    network = Network.from_links({"relay": [f"u{n}" for n in range(70)]})
    contents = make_library(library, [400_000, 1000])
    net = simulated(library, network, {"frame_bytes": 20_000}, cache="0")
    for user in network.users[1:]:
        net.fetch(user, "file-1")
        net.run_until(lambda user=user: net.server.delivery.steps)
        net.slow[user] = 10**9
    assert finish(net, [fetch := net.fetch("u0", "file-2")]) == {"u0": contents["file-2"]}
    assert fetch.total_s < 0.5
