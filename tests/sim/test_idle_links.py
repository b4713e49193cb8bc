"""What a link carries when nobody asks for anything, and how soon a client learns that it is
down."""

import pytest

from srds.common.model.network import Network
from srds.sim.memory_network import Shape
from support.commands import make_library
from support.memory_mirror import HOUR, Mirror, data
from support.simulated import finish, sent, simulated

DIRECT = Network.from_links({}, {"ann": "10 Mbit/s"})
HUB = Network.from_links({"hub": ["ann", "bob", "cy"]})
each_network = pytest.mark.parametrize("network", [DIRECT, HUB], ids=["direct", "a relay"])


def idle(library, network):
    contents = make_library(library, [5000] * 2)
    net = simulated(library, network, cache="0")
    net.wait(30)
    return net, contents


@each_network
def test_each_end_says_one_word_in_ten_seconds_and_the_link_stays_up(library, network, caplog):
    net, messages = idle(library, network)[0], []
    net.taps.append(
        lambda *ends: messages.append(len(ends[2][0])) if "server" in ends[:2] else None
    )
    net.wait(300)
    assert 50 <= len(messages) <= 62 and max(messages) < 25
    assert net.server.status().ready and "is down" not in caplog.text


@each_network
@pytest.mark.parametrize("cut_for_s", [0, 3, 8, 20])
def test_a_client_waits_one_timeout_at_most_to_learn_of_a_cut(library, network, cut_for_s):
    net, _ = idle(library, network)
    net.cut.add(frozenset(network.named_links[0]))
    net.wait(cut_for_s)
    finish(net, [fetch := net.fetch("ann", "file-1")])
    assert "reaches the server" in str(fetch.result)
    assert fetch.total_s < (1 if cut_for_s == 20 else 7.5)


@each_network
def test_a_server_that_restarts_hears_from_every_idle_node_again(library, network):
    net, contents = idle(library, network)
    net.start("server")
    net.run_until(lambda: net.server.status().ready, limit_s=3)
    assert finish(net, [net.fetch("ann", "file-2")]) == {"ann": contents["file-2"]}


def test_a_small_file_of_an_origin_costs_little_beside_its_bytes(tmp_path):
    mirror = Mirror(tmp_path, cache="1GB")
    before = sent(mirror.net, "total")
    for number in range(100):
        name, body = f"pool/package-{number}.deb", data(6000, number)
        assert mirror.put(name, body, cache_control=HOUR, date=mirror.date()) == mirror.get(name)
    mirror.net.wait(3)
    assert sent(mirror.net, "total") - before < 1.2 * 100 * 6000
    assert len(mirror.net.user("bob").replica.catalogue.heads) == 100


def test_a_miss_does_not_wait_long_behind_filling(tmp_path, library):
    mirror = Mirror(tmp_path / "state", cache="100MB", library=library, window_frames=4)
    mirror.net.shapes["server", "relay"] = Shape(250_000)
    make_library(library, [5_000_000] * 2)
    mirror.net.wait(8)
    before, began = sent(mirror.net, "placement"), mirror.net.now
    for number in range(10):
        body = mirror.put(f"{number}", data(6000, number))
        assert mirror.finish(fetch := mirror.begin(f"{number}")) == [body] and fetch.total_s < 0.25
        mirror.net.wait(0.37)
    assert sent(mirror.net, "placement") - before > 0.8 * 250_000 * (mirror.net.now - began)


def test_a_busy_relay_is_not_filled_in_ever_shorter_frames(library):
    """It takes a message in a twentieth of a second, however long, so it looks like a slow link."""
    make_library(library, [200_000] * 100)
    frames = {"frame_bytes": 32 << 10, "window_frames": 4}
    net = simulated(library, HUB, frames, full=False, cache="100%")
    net.slow["hub"] = 5
    net.run_until(lambda: sent(net, "placement") > 10_000_000)
    assert sent(net, "placement") / net.server.links["hub"].frames_out > 16 << 10
