"""A user is named as slow for as long as that is true, and no longer."""

import pytest

from srds.common.model.network import Network
from srds.server.status.findings import with_findings
from srds.sim.memory_network import Shape
from support.commands import MIB, make_library
from support.simulated import finish, simulated

FAST = Shape(93e6 / 8)


def slow_links(net):
    return {user.name: user.links for user in with_findings(net.server.status()).slow_users}


@pytest.fixture
def net(library):
    """Ann has had a file at full speed."""
    make_library(library, {"a": 2 * MIB, "b": 5 * MIB})
    network = Network.from_links({"r": ["ann"], "s": ["bob"]})
    net = simulated(library, network, {"frame_bytes": 1 << 18}, cache="0")
    net.shapes["server", "r"] = net.shapes["server", "s"] = FAST
    finish(net, [net.fetch("ann", "a")])
    return net


@pytest.mark.parametrize("other_end", ["server", "bob"])
def test_a_link_that_was_down_is_not_called_slow(net, other_end):
    fetch = net.fetch("bob", "b")
    net.run_until(lambda: fetch.data)
    net.cut.add(frozenset(("s", other_end)))
    net.wait(12)
    net.cut.clear()
    assert len(finish(net, [fetch])["bob"]) == 5 * MIB
    for _ in range(6):
        net.wait(1)
        assert slow_links(net) == {}


def test_a_slow_link_is_named_until_it_recovers(net):
    net.shapes["server", "s"] = Shape(2e5)
    fetch = net.fetch("bob", "b")
    net.wait(8)
    assert slow_links(net) == {"bob": [("server", "s")]}
    net.shapes["server", "s"] = FAST
    finish(net, [fetch])
    net.wait(5)  # The links' rates are means over a few seconds.
    assert slow_links(net) == {}
