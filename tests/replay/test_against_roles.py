"""The model behind `estimate`, held to the real roles: both get the same requests and links."""

import numpy as np
import pytest

from srds.coding.schemes import SCHEMES
from srds.common.model.network import SERVER, Network
from srds.common.model.settings import Ranking, Settings, Tuning
from srds.replay.links import Requests, replay
from srds.replay.ranked import ReplaySetup, SrdsCaching
from srds.sim.memory_network import Shape
from support.commands import MIB, make_library
from support.networks import PAPER
from support.simulated import finish, pass_time, sent, simulated

FILE_BYTES = 8 * MIB  # Four stripes.
FRAMES = {key: getattr(Tuning(), key) for key in ("frame_bytes", "window_frames")}
ONE_RELAY = Network.from_links({"relay": ["a", "b", "c", "d"]})
HELPERS = ONE_RELAY.with_defaults(upload="256Kibyte/s")

# A network, each user's cache, and the requests as (seconds, user, file).
CASES = {
    "a round": (PAPER, "100/3%", [(0, user, user) for user in range(6)]),
    "one at a time": (PAPER, "100/3%", [(10 * user, user, user) for user in range(3)]),
    "overlapping": (ONE_RELAY, "50%", [(1.5 * user, user, user) for user in range(4)]),
    "one file together": (ONE_RELAY, "0", [(0, user, 0) for user in range(4)]),
    "one file, one user late": (ONE_RELAY, "0", [(0, 0, 0), (0, 1, 0), (3, 2, 0)]),
    "neighbours upload": (HELPERS, "50%", [(0, user, user) for user in range(4)]),
}


def by_the_model(network, cache, names, rows):
    """The bytes on the server's links, and the mean wait."""
    sizes = [FILE_BYTES] * len(names)
    setup = ReplaySetup(
        network, SCHEMES["srds"], Settings(cache=cache), Ranking(), [*map(str.encode, names)], sizes
    )
    no_disks = [0] * len(network.users)
    caching = SrdsCaching(setup, no_disks, no_disks, [], ahead=True)
    times, users, files = map(list, zip(*rows, strict=True))
    requests = Requests(times, users, files, [FILE_BYTES] * len(rows), [0] * len(rows))
    replayed = replay(requests, network, caching)
    return replayed.sent_bytes.sum(), replayed.wait_s.mean()


def by_the_roles(library, network, cache, contents, rows):
    """The same, in memory, on links of the network's rates."""
    net = simulated(library, network, FRAMES, full=False, cache=cache)
    for relay, rate in zip(network.relays, network.server_rates, strict=True):
        net.shapes[SERVER, relay] = Shape(rate)
    for user, rate in zip(network.users, network.upload_rates, strict=True):
        if rate:
            net.uplinks[user] = rate
    net.settle()  # Over the shaped links, since the server measures them as it fills the caches.
    names, began, fetches = list(contents), net.now, []
    for at, user, file in rows:
        pass_time(net, began + at - net.now)
        fetches.append(net.fetch(network.users[user], names[file]))
    finish(net, fetches)
    assert all(fetch.result == contents[fetch.name] for fetch in fetches)
    return sent(net, "payload"), np.mean([fetch.total_s for fetch in fetches])


def model_over_roles(library, network, cache, rows):
    """The ratios of the bytes and of the mean waits, on links of 1 MiB/s."""
    network = network.with_defaults(rate="1Mibyte/s")
    contents = make_library(library, [FILE_BYTES] * (1 + max(file for *_, file in rows)))
    modelled = by_the_model(network, cache, list(contents), rows)
    return np.divide(modelled, by_the_roles(library, network, cache, contents, rows))


@pytest.mark.parametrize("case", CASES)
def test_the_model_sends_what_the_roles_send(library, case):
    """Its waits are shorter: it has no round trips, and no request in it waits for others."""
    bytes_ratio, wait_ratio = model_over_roles(library, *CASES[case])
    assert bytes_ratio == pytest.approx(1, abs=0.05)
    assert 0.75 < wait_ratio < 1.05


def test_the_model_is_optimistic_when_each_user_has_two_downloads(library):
    """The model codes every stripe here, and the roles send some alone."""
    rows = [(0, file % 2, file) for file in range(4)]
    for ratio in model_over_roles(library, ONE_RELAY, "50%", rows):
        assert 0.7 < ratio < 1.05


def test_a_copy_from_a_neighbour_needs_room_in_the_model_too(library):
    """Both disks are full when the first user reads the other's file, and so loses one."""
    network = Network.from_links({"relay": ["a", "b"]}).with_defaults(upload="1Gbit/s")
    names, cache = list(make_library(library, [MIB] * 12)), f"{2 * MIB}B"
    asked, ranking = [(0, 0), (1, 2), (0, 1), (1, 3), (0, 2), (0, 0)], Ranking(popularity="learn")
    net = simulated(library, network, FRAMES | {"downloads": "0"}, ranking=ranking, cache=cache)
    for user, file in asked:
        finish(net, [net.fetch(network.users[user], names[file])])
        pass_time(net, 2)
    files = [*map(str.encode, names)], [MIB] * len(names)
    setup = ReplaySetup(network, SCHEMES["srds"], Settings(cache=cache), ranking, *files)
    caching = SrdsCaching(setup, [2 * MIB] * 2, [0, 0], [], ahead=True)
    rows = [(2.0 * turn, user, file, MIB, 0) for turn, (user, file) in enumerate(asked)]
    replayed = replay(Requests(*map(list, zip(*rows, strict=True))), network, caching)
    assert replayed.sent_bytes.sum() == sent(net, "payload") == 5 * MIB
