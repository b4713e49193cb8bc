"""With quick uplinks and small caches, a file crosses the server's link once."""

from srds.common.model.network import Network
from srds.common.model.settings import Ranking
from support.commands import make_library
from support.simulated import finish, pass_time, sent, simulated

SIZE = 60_000
NETWORK = Network.from_links({"relay": ["ann", "bob", "cat", "dan"]})


def test_each_user_keeps_what_it_was_first_to_fetch_and_serves_the_others(library):
    contents = make_library(library, [SIZE] * 40)
    network = NETWORK.with_defaults(rate="1Mbit/s", upload="1Gbit/s")
    tuning, ranking = {"frame_bytes": 1 << 18, "downloads": "70kB"}, Ranking(popularity="learn")
    net = simulated(library, network, tuning, ranking=ranking, cache="11%")
    names = list(contents)[:16]
    for turn in range(4):
        for place, name in enumerate(names):
            user = network.users[(place + turn) % 4]
            assert finish(net, [net.fetch(user, name)]) == {user: contents[name]}
            pass_time(net, 0.2)
    assert sent(net, "placement") + sent(net, "payload") < 1.05 * 16 * SIZE


def test_what_one_user_fetches_beyond_its_room_is_kept_by_the_others(library):
    contents = make_library(library, [SIZE] * 40)
    network = NETWORK.with_defaults(rate="1Mbit/s", upload="1Gbit/s")
    tuning, ranking = {"frame_bytes": 1 << 18, "downloads": "70kB"}, Ranking(popularity="learn")
    net = simulated(library, network, tuning, ranking=ranking, cache="11%")
    for name in 2 * list(contents)[:14]:
        assert finish(net, [net.fetch("ann", name)]) == {"ann": contents[name]}
        pass_time(net, 0.3)
    assert sent(net, "placement") + sent(net, "payload") < 1.05 * 14 * SIZE
