"""When, how fast and in which order caches fill, and how they change."""

import time

import pytest

from srds.coding.schemes import SCHEMES
from srds.coding.tiers.loads import tier_name
from srds.common.model.network import Network
from srds.common.model.settings import Ranking
from support.commands import MIB, make_library
from support.networks import PAPER
from support.simulated import fetch_together, pass_time, sent, simulated

SIZE = 24_000
NETWORK = Network.from_links({"relay": ["ann", "bob"]})
FRAMES = {"frame_bytes": 1 << 18}


def held(net, node):
    places = net.server.edition.catalogue.by_key
    return {places[key].name.decode() for key in net.nodes[node].store.cache.held}


def tier_of(net, name):
    edition = net.server.edition
    return tier_name(edition.budget(edition.catalogue.by_name[name.encode()].key))


def ask_for(net, requests):
    for name, count in requests.items():
        net.server.library.publisher.tiering.counts.count(name.encode(), count)


def test_outside_the_hours_files_are_served_and_nothing_is_filled(library):
    contents = make_library(library, [SIZE] * 2)
    net = simulated(library, NETWORK, FRAMES | {"fill_hours": "23:30-01:00"}, full=False)
    net.wall_ns = int(time.mktime((2100, 1, 1, 23, 29, 30, 0, 0, -1))) * 10**9
    assert fetch_together(net, {"ann": "file-1"}) == {"ann": contents["file-1"]}
    pass_time(net, 20)
    assert not sent(net, "placement") and "23:30" in net.server.status().activity
    assert net.server.holders.bytes_to_come() == pytest.approx(2 * 2 * SIZE / 3, abs=4)
    net.settle()
    assert 30 <= net.now < 35 and not net.server.holders.bytes_to_come()


def test_the_fill_rate_bounds_each_link_and_pinned_files_come_first(library):
    make_library(library, [10 * SIZE] * 6)
    tuning, ranking = FRAMES | {"fill_rate": "400kbit/s"}, Ranking(pin=("file-5",))
    net = simulated(library, NETWORK, tuning, ranking=ranking, full=False, cache="50%")
    net.run_until(lambda: sent(net, "placement"))
    began = net.now
    net.run_until(lambda: net.nodes["ann"].store.cache.held)
    assert held(net, "ann") == {"file-5"}
    net.settle()
    assert 0.85 < sent(net, "placement") / (net.now - began) / 50_000 < 1.01


@pytest.mark.parametrize("cache", ["300kB", "12.5"])
def test_a_little_growth_sends_little_again(library, cache):
    make_library(library, [SIZE // 2] * 50)
    net = simulated(library, NETWORK, FRAMES, cache=cache)
    whole, added = sent(net, "placement"), make_library(library, {"added": SIZE // 2})
    pass_time(net, 5)
    net.settle()
    assert sent(net, "placement") < 1.05 * whole
    assert fetch_together(net, {"ann": "added"}) == {"ann": added["added"]}


def test_caches_follow_demand_within_their_size_and_then_rest(library):
    contents = make_library(library, [SIZE] * 12)
    net = simulated(library, NETWORK, FRAMES, ranking=Ranking(popularity="learn"), cache="25%")

    def within_size():
        on_disk = sum(len(blob.data) - 64 for blob in net.disks["ann"].cache.files.values())
        assert on_disk <= 3 * SIZE
        return held(net, "ann") == top and net.server.status().ready

    for top in ({"file-1", "file-2", "file-3"}, {"file-7", "file-8", "file-9"}):
        ask_for(net, dict.fromkeys(top, 3000))
        net.run_until(within_size)
        assert {tier_of(net, name) for name in top} == {"whole"}
    placed = sent(net, "placement")
    for _ in range(3):
        ask_for(net, dict.fromkeys(top, 1000) | {"file-1": 20})
        pass_time(net, 3)
    assert fetch_together(net, {"ann": "file-7"}) == {"ann": contents["file-7"]}
    assert (sent(net, "placement"), sent(net, "payload")) == (placed, 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"relay_cache": "10%"},
        {"placement": "grouped"},
        {"placement": "decentralized"},
        *({"scheme": scheme} for scheme in SCHEMES),
    ],
    ids=str,
)
def test_files_of_all_tiers_are_delivered_together(library, options):
    contents = make_library(library, [SIZE] * 12)
    ranking = Ranking(popularity="learn", busy=1, pin=("file-1",))
    net = simulated(library, PAPER, FRAMES, ranking=ranking, cache="25%", **options)
    ask_for(net, {f"file-{n}": 1000 for n in range(1, 7)})
    net.run_until(lambda: tier_of(net, "file-12") == "none")
    pass_time(net, 10)
    net.settle()
    wants = dict(zip(PAPER.users, [f"file-{n}" for n in (1, 2, 3, 6, 11, 12)], strict=True))
    assert len({tier_of(net, name) for name in wants.values()}) > 1
    assert fetch_together(net, wants) == {user: contents[name] for user, name in wants.items()}
    assert not any(node.problem or node.dropped_frames for node in net.server.status().nodes)


def test_files_that_were_stored_whole_are_cut_into_stripes_once(library, monkeypatch):
    contents = make_library(library, [2 * MIB + 5000] * 4)
    with monkeypatch.context() as patch:
        patch.setattr("srds.server.library.placements.stripe_bytes_for", lambda _: 0)
        net = simulated(library, NETWORK, FRAMES, cache="50%")

    def stripes():
        return {entry.stripe_bytes for entry in net.nodes["ann"].replica.catalogue.entries}

    assert stripes() == {0}
    net.start("server")
    net.run_until(lambda: sent(net, "placement"))
    net.start("server")
    assert fetch_together(net, {"ann": "file-4"}) == {"ann": contents["file-4"]}
    net.settle()
    assert stripes() == {2 * MIB} and len(net.nodes["ann"].store.cache.held) == 4
    net.start("server")
    net.settle()
    assert not sent(net, "placement")
    assert fetch_together(net, {"ann": "file-1"}) == {"ann": contents["file-1"]}
    assert sent(net, "payload") == pytest.approx(len(contents["file-1"]) / 2, rel=0.01)
