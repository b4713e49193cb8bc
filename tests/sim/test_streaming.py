"""Ordinary traffic on files of several stripes, over links with rates, in simulated time."""

import random

import pytest

from srds.coding.schemes import SCHEMES
from srds.common.model.network import Network
from srds.sim.memory_network import Shape
from srds.user.errors import FileChangedError
from support.commands import MIB, make_library
from support.networks import PAPER
from support.simulated import finish, pass_time, sent, simulated

SIZE = 12 * MIB
RATE = 2.5e6
DEFAULTS = {"frame_bytes": 512 << 10, "window_frames": 4}


@pytest.fixture
def contents(library):
    return make_library(library, [SIZE] * 2 + [20_000])


def shaped(library, network=PAPER, tuning=None, **settings):
    net = simulated(library, network, DEFAULTS | (tuning or {}), **settings)
    shape(net, RATE)
    pass_time(net, 0.5)
    return net


def shape(net, rate):
    net.shapes |= {("server", relay): Shape(rate) for relay in net.network.relays}


def check(net, fetches, contents):
    finish(net, fetches)
    assert all(fetch.result == contents[fetch.name][fetch.start : fetch.stop] for fetch in fetches)


def everyone(net, gap_s=0.0):
    fetches = []
    for number, user in enumerate(net.network.users):
        fetches.append(net.fetch(user, f"file-{number % 2 + 1}"))
        pass_time(net, gap_s)
    return fetches


def test_late_requests_are_coded_with_those_under_way(library, contents):
    net = shaped(library)
    check(net, fetches := everyone(net, gap_s=0.2), contents)
    assert sent(net, "payload") < 2.6 * SIZE  # Uncoded is 4. The gap moves it by a tenth.
    assert max(fetch.first_byte_s for fetch in fetches) < 1.5
    pass_time(net, 1.1)
    status = net.server.status()
    assert 0 < status.first_byte_s < 1.5 and status.users_per_message > 1.5
    assert status.served_bytes == pytest.approx(4 * SIZE, rel=0.001)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_every_scheme_streams_unequal_files_for_no_more_than_routing(library, scheme):
    contents, rng = make_library(library, [5 * MIB + 1, 2 * MIB + 70_000]), random.Random(scheme)
    net = shaped(library, Network.combination(3, 2), scheme=scheme)
    fetches = everyone(net, gap_s=rng.uniform(0.1, 0.4))
    fetches.append(net.fetch("user-2", "file-1", 3 * MIB - 5, 4 * MIB + 5))
    check(net, fetches, contents)
    assert fetches[0].first_byte_s < fetches[0].total_s / 2
    assert sent(net, "payload") <= 1.001 * net.server.status().routing_bytes
    assert not any(node.problem or node.dropped_frames for node in net.nodes.values())


def test_a_range_costs_its_block_and_a_small_file_passes_a_large_one(library, contents):
    net = shaped(library)
    check(net, [net.fetch("user-1", "file-1", 5 * MIB, 5 * MIB + 1024)], contents)
    assert sent(net, "payload") <= MIB
    large = net.fetch("user-1", "file-2")
    pass_time(net, 0.6)
    check(net, [small := net.fetch("user-1", "file-3")], contents)
    assert small.total_s < 0.3 and large.result is None


def test_two_clients_share_a_delivery_that_outlives_the_first(library, contents):
    net = shaped(library)
    first, second = net.fetch("user-1", "file-1"), net.fetch("user-1", "file-1")
    net.run_until(lambda: first.data)
    first.leave()
    check(net, [second], contents)
    assert sent(net, "payload") == pytest.approx(SIZE * 2 / 3, rel=0.001)


def test_a_delivery_stops_for_a_client_that_pauses_or_leaves(library, contents):
    net = shaped(library)
    paused, gone = net.fetch("user-1", "file-1", 0, SIZE), net.fetch("user-6", "file-2")
    paused.pause_at = 2 * MIB
    net.run_until(lambda: gone.data)
    gone.leave()
    pass_time(net, 10)
    assert sent(net, "payload") <= (4 + 6) * MIB * 2 / 3 and not net.server.delivery.steps
    paused.resume()
    check(net, [paused], contents)


def test_a_file_larger_than_the_downloads_limit_streams_within_it(library, contents):
    net = shaped(library, tuning={"downloads": "5MiB"})
    fetch, files = net.fetch("user-1", "file-1"), net.disks["user-1"].downloads.files
    while fetch.result is None:
        net.tick()
        assert sum(len(blob.data) for blob in files.values()) <= 5 * MIB
    assert fetch.result == contents["file-1"] and sent(net, "payload") < SIZE * 0.67


def test_a_response_never_mixes_two_versions(library, contents):
    net = shaped(library)
    fetch = net.fetch("user-1", "file-1")
    net.run_until(lambda: fetch.data)
    (library / "file-1").write_bytes(contents["file-2"][::-1])
    finish(net, [fetch])
    assert isinstance(fetch.result, FileChangedError) and contents["file-1"].startswith(fetch.data)


@pytest.mark.parametrize("trouble", ["slow", "stopped", "flapping"])
def test_a_troubled_user_holds_up_nobody_else(library, contents, trouble):
    net = shaped(library)
    if trouble == "slow":
        net.shapes |= {(relay, "user-1"): Shape(62_500) for relay in PAPER.above("user-1")}
    troubled, *others = everyone(net)
    while any(fetch.result is None for fetch in others):
        pass_time(net, 0.1)
        if trouble == "flapping":
            net.garble.add("user-1")
        elif trouble == "stopped":
            net.slow["user-1"] = 10**9
    # Five users need the links for at least as long as six do, and here for a fifth longer.
    assert max(fetch.total_s for fetch in others) < 1.35 * SIZE * 7 / 15 / RATE
    net.slow.clear()
    net.shapes.clear()
    check(net, [troubled, *others], contents)


def test_a_slow_link_holds_up_nobody_who_has_another(library, contents):
    net = shaped(library)
    net.shapes["server", "relay-1"] = Shape(62_500)
    check(net, fetches := everyone(net), contents)
    assert max(fetch.total_s for fetch in fetches) < 4 / 3 * SIZE / RATE  # Uncoded, on three links.


@pytest.mark.parametrize("fault", ["a relay dies", "the rate falls"])
def test_a_fault_in_mid_stream_is_a_pause(library, contents, fault):
    net = shaped(library)
    shape(net, 25e6)
    fetches = everyone(net)
    net.run_until(lambda: fetches[0].data)
    if fault == "a relay dies":
        net.kill("relay-1")
    else:
        shape(net, 62_500)
        pass_time(net, 30)
        shape(net, 25e6)
    check(net, fetches, contents)


def test_users_who_fetch_one_small_file_after_another_are_coded_together(library):
    contents = make_library(library, [200_000] * 18)
    net = shaped(library, Network.from_links({"relay": [f"u{n}" for n in range(6)]}), cache="50%")
    fetches, left = {}, {f"u{n}": [*contents][n:][:12] for n in range(6)}
    while any(left.values()) or any(fetch.result is None for fetch in fetches.values()):
        for place, (user, names) in enumerate(left.items()):
            free = user not in fetches or fetches[user].result is not None
            if names and free and sent(net, "payload") >= place * 50_000:  # One after another.
                fetches[user] = net.fetch(user, names.pop())
        net.tick()
    status = net.server.status()
    assert status.routing_bytes > 3 * status.payload_bytes  # All six at once gives 4.


@pytest.mark.parametrize("dead_for_s", [0, 10])
def test_a_file_that_is_cached_whole_needs_no_server(library, contents, dead_for_s):
    net = shaped(library, cache="100%")
    net.kill("server")
    pass_time(net, dead_for_s)
    check(net, [net.fetch("user-1", "file-1"), net.fetch("user-2", "file-2", MIB + 5)], contents)
