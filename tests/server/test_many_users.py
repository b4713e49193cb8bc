"""A server goes on publishing where the configured placement has too many subfiles to be built."""

import pytest

from srds.common.model.network import Network
from srds.common.model.settings import Ranking
from srds.server.popularity import pack_counts
from support.commands import make_library
from support.simulated import fetch_together, sent, simulated

SIZE = 96_000
CROWD = Network.from_links({"relay": [f"user-{n}" for n in range(24)]})
FEW = Network.combination(4, 2)
TUNING = {"frame_bytes": 1 << 18, "downloads": "0"}


def publish(net, library, sizes):
    """Write these files, and wait until every cache has its part of them."""
    contents = make_library(library, sizes)

    def is_listed():
        listed = net.server.edition.catalogue.by_name
        return all(name.encode() in listed for name in sizes) and all(
            listed[name.encode()].size == size for name, size in sizes.items()
        )

    net.run_until(is_listed)
    net.settle()
    return contents


def load(net, contents):
    """The files that the server sends while each of the first users fetches another one."""
    before, wants = sent(net, "payload"), dict(zip(net.network.users, contents, strict=False))
    assert fetch_together(net, wants) == {user: contents[name] for user, name in wants.items()}
    return (sent(net, "payload") - before) / SIZE


def restart_sends_nothing(net):
    net.start("server")
    net.settle()
    return not sent(net, "placement")


@pytest.mark.parametrize("popularity", ["learn", "uniform"])
def test_the_library_outgrows_the_caches_of_24_users(library, popularity):
    contents, ranking = make_library(library, [SIZE] * 3), Ranking(popularity=popularity)
    net = simulated(library, CROWD, TUNING, ranking=ranking, cache=f"{3 * SIZE}B")
    filled = sent(net, "placement")
    contents |= publish(net, library, {f"new-{n}": SIZE for n in range(3)})
    # The three old files were whole in every cache, so only the new ones are sent.
    assert sent(net, "placement") - filled < 4 * SIZE
    for user in CROWD.users:
        assert 0.95 * 3 * SIZE < net.nodes[user].store.cache.data_bytes <= 3 * SIZE
    assert load(net, contents) < 1.5  # Six halves would be 3 without coding.
    contents |= publish(net, library, {"file-1": SIZE - 1})
    assert restart_sends_nothing(net)
    load(net, contents)
    assert not any(node.problem for node in net.server.status().nodes)


@pytest.mark.parametrize(
    ("network", "settings"),
    [
        (CROWD, {}),
        (CROWD, {"placement": "decentralized"}),
        (CROWD, {"relay_cache": "10%"}),
        (CROWD, {"scheme": "zewail-yener"}),
        (CROWD, {"scheme": "multi-server"}),
        (FEW, {"max_subfiles": 10}),
        (FEW, {"max_subfiles": 1, "placement": "grouped"}),
        (FEW, {"max_subfiles": 1, "scheme": "zewail-yener"}),
        (FEW, {"max_subfiles": 1, "scheme": "best"}),
    ],
    ids=lambda value: " ".join(map(str, value.values())) if isinstance(value, dict) else "",
)
def test_a_first_start_and_a_restart(library, network, settings):
    contents = make_library(library, [SIZE] * 4)
    net = simulated(library, network, TUNING, cache="50%", **settings)
    for user in network.users:
        assert 0.9 * 2 * SIZE < net.nodes[user].store.cache.data_bytes <= 2 * SIZE
    assert restart_sends_nothing(net)
    assert load(net, contents) <= 2.01


def test_the_files_beside_a_pin_and_files_that_are_ranked(library):
    contents = make_library(library, [SIZE] * 7)
    net = simulated(library, CROWD, TUNING, ranking=Ranking(pin=("file-1",)), cache=f"{4 * SIZE}B")
    assert load(net, {"file-1": contents["file-1"]}) == 0
    counts = pack_counts({name.encode(): 1000 / n for n, name in enumerate(contents, 1)})
    net.ranking = Ranking(popularity="learn", start=counts, busy=1.0)
    net.start("server")
    net.settle()
    assert load(net, contents) < 3


def test_caches_are_kept_when_a_few_users_become_24(library):
    contents, few = make_library(library, [SIZE] * 4), CROWD.users[:4]
    learn, network = Ranking(popularity="learn"), Network.from_links({"relay": few})
    net = simulated(library, network, TUNING, ranking=learn, cache=f"{2 * SIZE}B")
    entries = {user: set(net.disks[user].cache.files) for user in few}
    net.change_network(CROWD)
    net.settle()
    assert {user: set(net.disks[user].cache.files) for user in few} == entries
    load(net, contents | publish(net, library, {"new-1": SIZE, "new-2": SIZE}))
