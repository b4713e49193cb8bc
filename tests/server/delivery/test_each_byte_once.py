"""What crosses the server's links when users want the same bytes: to read, or to cache."""

import random

import pytest

from srds.common.model.network import Network
from srds.common.model.settings import Ranking
from srds.common.wire.envelope import decode
from srds.common.wire.messages import Data
from srds.sim.memory_network import Shape
from support.commands import MIB, make_library
from support.networks import PAPER
from support.simulated import fetch_together, finish, sent, simulated

ONE_RELAY = Network.from_links({"relay": [f"u{n}" for n in range(8)]})
THREE = Network.from_links({"relay": ["ann", "bob", "cy"]})
DEFAULTS = {"frame_bytes": 512 << 10, "window_frames": 4}
RATE = 2.5e6


def shaped(library, network, rate=RATE, tuning=None, **options):
    net = simulated(library, network, DEFAULTS | (tuning or {}), **options)
    net.shapes |= {("server", relay): Shape(rate) for relay in network.relays}
    return net


def fetch_by_all(net, name, content, gap_s=0.0):
    fetches = []
    for user in net.network.users:
        fetches.append(net.fetch(user, name))
        net.wait(gap_s)
    assert all(result == content for result in finish(net, fetches).values())


def cache_bytes(net, node):
    return sum(len(blob.data) for blob in net.disks[node].cache.files.values())


@pytest.mark.parametrize(
    ("network", "cache", "scheme", "files"),
    [
        (ONE_RELAY, "0", "srds", 1),
        (ONE_RELAY, "25%", "srds", 1),
        (ONE_RELAY, "25%", "routing", 1),
        (PAPER, "0", "srds", 2),
    ],
)
def test_equal_requests_are_merged(library, network, cache, scheme, files):
    content = make_library(library, [MIB])["file-1"]
    net = shaped(library, network, cache=cache, scheme=scheme)
    fetch_by_all(net, "file-1", content)
    assert sent(net, "wire") < 1.03 * files * MIB


def test_a_user_who_starts_alone_is_joined_by_those_on_other_relays(library):
    content = make_library(library, [16 * MIB])["file-1"]
    net = shaped(library, PAPER, cache="0")
    fetches = [net.fetch("user-1", "file-1")]
    net.run_until(lambda: sent(net, "payload"))
    fetches += [net.fetch(user, "file-1") for user in PAPER.users[1:]]
    assert all(result == content for result in finish(net, fetches).values())
    assert sent(net, "payload") <= 2 * 16 * MIB + 2 * MIB


def test_a_party_shows_the_scheme_as_it_is(library):
    content = make_library(library, [100_000])["file-1"]
    net = shaped(library, THREE, cache="0")
    assert set(fetch_together(net, dict.fromkeys(THREE.users, "file-1")).values()) == {content}
    assert sent(net, "payload") == 3 * len(content)


def test_a_later_download_fetches_only_the_head_that_it_missed(library):
    content = make_library(library, [16 * MIB])["file-1"]
    net = shaped(library, THREE, cache="0")
    fetch_by_all(net, "file-1", content, gap_s=0.5)
    assert sent(net, "payload") <= 22 * MIB


@pytest.mark.parametrize(
    ("network", "cache", "libraries"),
    [(ONE_RELAY, "25%", 1), (ONE_RELAY, "100%", 1), (PAPER, "100/3%", 1.2), (PAPER, "100%", 2)],
)
def test_a_piece_crosses_a_link_once_for_all_its_holders(library, network, cache, libraries):
    make_library(library, [300_000] * 3)
    net = shaped(library, network, cache=cache, full=False)
    net.settle()
    assert sent(net, "placement") == pytest.approx(libraries * 900_000, rel=0.03)


@pytest.mark.parametrize("trouble", ["slow", "full", "dead"])
def test_a_troubled_node_holds_up_no_other_and_catches_up(library, trouble):
    contents = make_library(library, [3 * MIB] * 5)
    net = shaped(library, THREE, cache="100%", full=False)
    if trouble == "slow":
        net.shapes["relay", "ann"] = Shape(RATE / 40)
    net.disks["ann"].full = trouble == "full"
    if trouble == "dead":
        net.kill("ann")
    net.run_until(lambda: all(len(net.nodes[u].store.cache.held) == 5 for u in ("bob", "cy")))
    assert net.now < 15 * MIB / RATE + 7 and sent(net, "placement") < 1.2 * 15 * MIB
    del net.shapes["server", "relay"]
    net.shapes.pop(("relay", "ann"), None)
    net.disks["ann"].full = False
    if trouble == "dead":
        net.start("ann")
    net.settle()
    assert fetch_together(net, {"ann": "file-5"}) == {"ann": contents["file-5"]}
    assert not sent(net, "payload")


def test_nothing_is_sent_for_an_entry_that_does_not_fit_on_the_disk(library):
    make_library(library, [100_000])
    net = shaped(library, Network.from_links({"relay": ["ann"]}), cache="100%", full=False)
    net.disks["ann"].full = True
    net.wait(30)
    assert not sent(net, "placement") and "No space left" in net.nodes["ann"].problem


def test_a_change_of_tier_sends_the_difference_and_the_file_stays_usable(library):
    contents = make_library(library, [5 * MIB] * 2)
    alone = Network.from_links({"relay": ["ann"]})
    net = shaped(library, alone, cache="50%", tuning={"fill_rate": "1Mbit/s", "downloads": "0"})
    net.ranking = Ranking(pin=("file-1",))
    net.start("server")
    net.run_until(lambda: sent(net, "placement") > 100_000)
    assert fetch_together(net, {"ann": "file-1"}) == {"ann": contents["file-1"]}
    assert sent(net, "payload") <= 2.5 * MIB
    net.checks.append(lambda: cache_bytes(net, "ann") <= 5 * MIB + 200 or pytest.fail("too large"))
    net.settle()
    assert sent(net, "placement") < 2.55 * MIB
    net.ranking = Ranking()
    net.start("server")
    net.wait(3)
    net.settle()  # Half of the one is dropped, and half of the other is sent.
    assert sent(net, "placement") < 2.55 * MIB and len(net.nodes["ann"].store.cache.held) == 2


def test_what_was_downloaded_is_not_sent_again_as_filling(library):
    net = shaped(library, THREE, cache="100%")
    content = make_library(library, [12 * MIB])["file-1"]
    net.run_until(lambda: b"file-1" in net.nodes["cy"].replica.catalogue.by_name)
    fetch_by_all(net, "file-1", content)
    net.settle()
    assert sent(net, "wire") + sent(net, "placement") < 14.1 * MIB


def test_a_download_is_cached_even_while_the_link_is_never_free(library):
    contents = make_library(library, {"a": 30 * MIB, "b": 30 * MIB, "c": 30 * MIB, "z": 100_000})
    net = shaped(library, THREE, rate=RATE / 10, cache="100%", full=False)
    net.fetch("bob", "b")
    net.wait(4)
    assert fetch_together(net, {"ann": "z"}) == {"ann": contents["z"]}
    before, key = sent(net, "placement"), net.nodes["ann"].replica.catalogue.by_name[b"z"].key
    net.wait(10)
    assert key in net.nodes["ann"].store.cache.held
    assert 0.01 < (sent(net, "placement") - before) / RATE < 0.06  # A trickle.


def test_a_killed_node_resumes_a_long_entry(library):
    make_library(library, [10 * MIB])
    net = shaped(library, Network.from_links({"relay": ["ann"]}), cache="100%", full=False)
    net.run_until(lambda: sent(net, "placement") > 6.5 * MIB)
    net.start("ann")
    net.settle()
    assert sent(net, "placement") < 11.5 * MIB


@pytest.mark.parametrize("seed", range(3))
def test_files_that_rise_during_a_busy_fill_cross_the_link_once(library, seed):
    """Users hear of the new tiers at different times, in the middle of their earlier asks."""
    names, rng = list(make_library(library, [300_000] * 200)), random.Random(seed)
    ranking = Ranking(popularity="learn", busy=1e-6)
    net = shaped(library, ONE_RELAY, cache="5%", ranking=ranking, full=False)

    def download_for(seconds):
        for _ in range(2 * seconds):
            net.fetch(rng.choice(ONE_RELAY.users), rng.choice(names[-30:]))
            net.wait(0.5)

    download_for(3)
    for name in names[-10:]:
        net.server.library.publisher.tiering.counts.count(name.encode(), 500)
    serial = net.server.edition.catalogue.serial
    net.run_until(lambda: net.server.edition.catalogue.serial > serial)
    risen = {net.server.edition.catalogue.by_name[name.encode()].key for name in names[-10:]}
    filled = []

    def count_filling(source, _, frames):
        frame = decode(frames)[0].message
        if source == "server" and isinstance(frame, Data) and frame.fill:
            own = (item for item in frame.items if frame.stripes[item.terms[0].stripe].key in risen)
            filled.extend(item.length for item in own)

    net.taps.append(count_filling)
    download_for(12)
    net.settle()
    assert all(len(net.nodes[user].store.cache.held) == 10 for user in ONE_RELAY.users)
    assert 0 < sum(filled) < 1.05 * 10 * 300_000
