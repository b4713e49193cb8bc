"""A site while the server is away, in the in-memory network. Seeded stories cover the rest."""

import random
from types import SimpleNamespace

import pytest
from msgspec.structs import replace

from srds.common.model.network import Network
from srds.common.store.changes import sealed_pages, unseal, whole_pages
from srds.sim.memory_network import Shape
from srds.sim.stories.helpers import BadHelper
from srds.user.errors import FetchError, NoSuchFileError
from support.commands import MIB, make_library
from support.memory_mirror import HOUR, Mirror, data
from support.simulated import finish, sent, simulated

USERS = ["ann", "bob", "cy", "di"]
FRAMES = {"frame_bytes": 512 << 10, "window_frames": 4}


def site(library, sizes, cache="25%", uploaders=USERS, **options):
    contents = make_library(library, sizes)
    network = Network.from_links({"relay": USERS}, uploads=dict.fromkeys(uploaders, "80 Mbit/s"))
    return simulated(library, network, FRAMES, cache=cache, **options), contents


def stop_server(net):
    net.kill("server")
    net.run_until(lambda: cut_off(net) and cut_off(net).servable_files is not None)


def cut_off(net, user="ann"):
    return net.nodes[user].own_status().cut_off


def fetched(net, name, *span, user="ann"):
    finish(net, [fetch := net.fetch(user, name, *span)])
    return fetch


def test_each_byte_that_a_site_lacks_comes_from_a_neighbour_once(library):
    net, contents = site(library, [9 * MIB + 1], "50%")
    stop_server(net)
    assert fetched(net, "file-1").result == contents["file-1"]
    uploaded = [net.nodes[user].links["relay"].sent.payload for user in USERS]
    assert sum(uploaded) == pytest.approx(4.5 * MIB, abs=10) and min(uploaded[1:]) > MIB


def test_what_cannot_be_had_is_refused_before_any_byte_moves(library):
    net, contents = site(library, [6 * MIB], "0")
    assert fetched(net, "file-1", 0, 2 * MIB, user="bob").data
    stop_server(net)
    whole = fetched(net, "file-1")
    assert "do not hold all of it" in str(whole.result) and "reaches the server" in str(
        whole.result
    )
    assert whole.total_s < 0.2 and not net.nodes["bob"].links["relay"].sent.payload
    assert fetched(net, "file-1", 5, MIB + 5).result == contents["file-1"][5 : MIB + 5]
    assert isinstance(fetched(net, "unknown").result, NoSuchFileError)


def test_a_link_that_ends_and_is_back_within_its_timeout_is_no_outage(library):
    net, contents = site(library, [MIB], "0")
    relay = net.nodes["relay"]
    net.cut.add(frozenset(("server", "relay")))
    relay.on_unreachable(relay.links["server"].route)
    fetch = net.fetch("ann", "file-1")
    net.wait(relay.tuning.link_timeout_s * 0.7)
    assert not relay.links["server"].up and not cut_off(net) and fetch.result is None
    net.cut.clear()
    finish(net, [fetch])
    assert fetch.result == contents["file-1"]


@pytest.mark.parametrize("returns", [True, False])
def test_a_download_that_is_cut_in_its_first_block_waits_for_the_server(library, returns):
    net, contents = site(library, [3 * MIB], "0")
    net.shapes["server", "relay"] = Shape(1e6)
    fetch = net.fetch("ann", "file-1")
    net.run_until(lambda: net.nodes["ann"].links["relay"].received.payload)
    net.cut.add(frozenset(("server", "relay")))
    net.run_until(lambda: cut_off(net))
    latecomer = fetched(net, "file-1")
    assert isinstance(latecomer.result, FetchError) and latecomer.total_s < 2
    assert fetch.result is None
    if returns:
        net.cut.clear()
    finish(net, [fetch])
    if returns:
        assert fetch.result == contents["file-1"]
    else:
        assert "do not hold all of it" in str(fetch.result) and not fetch.data
        assert fetch.total_s < net.tuning.link_timeout_s + net.tuning.request_timeout_s + 3


def test_a_relay_whose_first_greeting_is_lost_dials_again_before_it_calls_an_outage(library):
    net, contents = site(library, [MIB], "0")
    net.kill("relay")
    net.cut.add(frozenset(("server", "relay")))
    net.start("relay")
    relay = net.nodes["relay"]
    net.wait(relay.tuning.link_timeout_s / 2)
    net.cut.clear()
    net.run_until(lambda: relay.replica.outage.linked or relay.replica.outage.has_begun)
    assert relay.replica.outage.linked
    assert fetched(net, "file-1").result == contents["file-1"]


def test_a_frozen_neighbour_delays_an_answer_by_less_than_two_seconds(library):
    net, contents = site(library, [MIB, MIB], "25%")
    fetched(net, "file-1", user="cy")
    stop_server(net)
    net.wait(1)
    net.cut.add(frozenset(("relay", "bob")))
    had, lacking = net.fetch("ann", "file-1"), net.fetch("ann", "file-2")
    finish(net, [had, lacking])
    assert had.result == contents["file-1"] and isinstance(lacking.result, FetchError)
    assert max(had.total_s, lacking.total_s) < 2


def test_a_download_goes_on_through_an_outage_and_its_end_with_no_byte_twice(library):
    net, contents = site(library, [24 * MIB])
    net.shapes["relay", "ann"] = Shape(1e6)
    fetch = net.fetch("ann", "file-1")
    net.run_until(lambda: len(fetch.data) > 2 * MIB)
    net.cut.add(frozenset(("server", "relay")))
    net.run_until(lambda: net.nodes["bob"].links["relay"].sent.payload > 2 * MIB)
    net.cut.clear()
    before = sent(net, "payload")
    assert finish(net, [fetch]) == {"ann": contents["file-1"]} and sent(net, "payload") > before
    assert net.nodes["ann"].links["relay"].received.payload < 20 * MIB


@pytest.mark.parametrize("fault", ["rot", "lie"])
def test_a_bad_neighbour_is_found_and_passed_over(library, fault):
    net, contents = site(library, [3 * MIB] * 2, "50%")
    stop_server(net)
    if fault == "lie":
        BadHelper(SimpleNamespace(net=net, rng=random.Random(0)), "cy").lie()
    for blob in net.disks["cy"].cache.files.values() if fault == "rot" else ():
        blob.data[1000:] = bytes(len(blob.data) - 1000)
    assert fetched(net, "file-1").result == contents["file-1"]
    before = net.nodes["cy"].links["relay"].sent.payload
    assert fetched(net, "file-2").result == contents["file-2"]
    assert net.nodes["cy"].links["relay"].sent.payload == before


def test_helpers_whose_caches_were_filled_before_they_uploaded_get_only_the_remainders(library):
    net, contents = site(library, [3 * MIB + 1, 20_000, 13], "50%", uploaders=())
    entries = dict(net.disks["bob"].cache.files)
    net.change_network(net.network.with_defaults(upload="80 Mbit/s"))
    net.settle()
    assert net.disks["bob"].cache.files == entries and not sent(net, "placement")
    stop_server(net)
    assert {name: fetched(net, name).result for name in contents} == contents


def test_users_who_do_not_upload_give_nothing_and_still_get(library):
    net, contents = site(library, [MIB], uploaders=USERS[1:])
    stop_server(net)
    assert fetched(net, "file-1").result == contents["file-1"]
    assert isinstance(fetched(net, "file-1", user="bob").result, FetchError)
    assert not net.nodes["ann"].links["relay"].sent.payload


@pytest.mark.parametrize("forged", [False, True])
def test_a_relay_that_lost_its_disk_takes_only_a_signed_catalogue_from_a_user(library, forged):
    net, contents = site(library, [2 * MIB], uploaders=["bob"], cache="100%")
    stop_server(net)
    replica = net.nodes["bob"].replica
    if forged:
        (page,) = whole_pages(replica.catalogue)
        page = replace(page, entries=(replace(page.entries[0], name=b"other"),))
        replica.pages_for = lambda _: sealed_pages([page], None)
        assert (
            unseal(next(sealed_pages([page], None)), None)[0].signature
            == replica.catalogue.signature
        )
    for node in ("relay", "ann"):
        for folder in (net.disks[node].state, net.disks[node].cache, net.disks[node].hashes):
            folder.files.clear()
        net.start(node)
    net.wait(8)
    assert net.nodes["ann"].replica.catalogue.names == ([] if forged else [b"file-1"])
    assert (fetched(net, "file-1").result == contents["file-1"]) != forged


def test_the_status_keeps_its_date_over_a_restart_and_samples_a_large_library(library):
    net, _ = site(library, [100] * 1500, "0")
    finish(net, [net.fetch("bob", f"file-{number}") for number in range(1, 501)])
    stopped_s = net.wall_ns / 1e9 + net.now
    stop_server(net)
    net.wait(60)
    net.start("ann")
    net.wait(10)
    status = cut_off(net)
    assert stopped_s < status.since_s < stopped_s + 7 and status.estimated
    assert status.servable_files == pytest.approx(500, abs=60)
    assert status.servable_bytes == pytest.approx(100 * status.servable_files, abs=100)


def test_a_file_that_was_being_rewritten_is_served_as_it_was(library):
    net, contents = site(library, [1000], "100%")
    with open(library / "file-1", "r+b") as file:
        file.write(b"new")
        file.flush()
        net.run_until(lambda: net.nodes["ann"].replica.catalogue.unsettled)
        stop_server(net)
    fetch = fetched(net, "file-1")
    assert fetch.result == contents["file-1"] and fetch.total_s < 0.1


def test_an_origins_names_are_answered_at_once(tmp_path):
    mirror = Mirror(tmp_path)
    body = mirror.put("held", data(1000), cache_control=HOUR)
    assert (mirror.get("held"), mirror.get("missing")) == (body, 404)
    mirror.net.wait(4000)
    stop_server(mirror.net)
    fetches = [mirror.begin(name) for name in ("held", "missing", "unknown")]
    held, missing, unknown = mirror.finish(*fetches)
    assert (held, missing, unknown.status) == (body, 404, 503)
    assert max(fetch.total_s for fetch in fetches) < 0.1


def test_a_404_outlasts_a_restart_of_everything_while_the_origin_is_down(tmp_path):
    mirror = Mirror(tmp_path)
    assert mirror.get("missing") == 404
    mirror.put("missing", b"down", 503)
    mirror.net.wait(4000)
    mirror.restart("server", "relay", "ann")
    mirror.net.settle()
    assert mirror.get("missing") == 404
