"""With quick uplinks and small caches, a file crosses the server's link once."""

from srds.common.model.network import Network
from srds.common.model.settings import Ranking
from support.commands import make_library
from support.simulated import finish, pass_time, sent, simulated

SIZE = 60_000
NETWORK = Network.from_links({"relay": ["ann", "bob", "cat", "dan"]})


def test_the_first_download_fills_the_caches_of_all_neighbours(library):
    contents = make_library(library, [SIZE] * 40)
    network, tuning = (
        NETWORK.with_defaults(rate="1Mbit/s", upload="1Gbit/s"),
        {"frame_bytes": 1 << 18},
    )
    net = simulated(library, network, tuning, ranking=Ranking(popularity="learn"), cache="10%")
    assert not sent(net, "placement")
    for name in list(contents)[:15]:
        assert finish(net, [net.fetch("ann", name)]) == {"ann": contents[name]}
    net.wall_ns += 3600 * 10**9
    pass_time(net, 5)
    net.settle()
    assert all(len(net.nodes[user].store.cache.held) == 15 for user in network.users)
    assert sent(net, "placement") + sent(net, "payload") < 1.05 * 15 * SIZE
