"""The service's promises about time, disk and trust, where a simulated clock can check them."""

import os

import pytest
from msgspec.structs import replace

from srds.common.model.packing import pack_ranges
from srds.common.store.catalogue import Catalogue, Entry
from srds.common.store.changes import sealed_pages, whole_pages
from srds.common.wire.fill_messages import PagePart, Pages
from srds.common.wire.messages import Ask, Data
from srds.user.errors import FetchError
from support.commands import make_library
from support.networks import PAPER
from support.simulated import fetch_together, finish, pass_time, sent, simulated

SIZE = 150_000
WANTS = {f"user-{n}": f"file-{n}" for n in range(1, 7)}


@pytest.fixture
def contents(library):
    return make_library(library, [SIZE] * 6)


@pytest.fixture
def expected(contents):
    return {user: contents[name] for user, name in WANTS.items()}


def tamper(node, change):
    """Make a node pass everything that it sends through `change`."""
    send = node.send
    node.send = lambda peer, message, payload=b"": send(peer, *change(message, payload))


def test_a_full_round_leaves_at_once_and_a_lone_request_after_a_lengthened_window(
    library, contents, expected
):
    net = simulated(library, tuning={"window_s": 30})
    began = net.now
    assert finish(net, [net.fetch(*want) for want in WANTS.items()]) == expected
    assert net.now - began < 5 and sent(net, "payload") == 4 * SIZE * 7 // 15
    assert finish(net, [net.fetch("user-1", "file-2")]) == {"user-1": contents["file-2"]}
    assert 30 < net.now - began < 40


def test_a_repeated_round_reuses_its_plan(library, contents, monkeypatch):
    net = simulated(library)
    fetch_together(net, WANTS)
    monkeypatch.delattr("srds.server.delivery.planning.deliver")
    shifted = {f"user-{n}": f"file-{n % 6 + 1}" for n in range(1, 7)}
    assert fetch_together(net, shifted) == {user: contents[name] for user, name in shifted.items()}


def test_a_slow_user_holds_up_the_others_no_longer_than_stated(library, expected):
    net = simulated(library, tuning={"slow_user_s": 2})
    net.slow["user-1"], began = 40, net.now
    slow, *others = [net.fetch(*want) for want in WANTS.items()]
    finish(net, others)
    assert net.now - began < 2 + 2 and slow.result is None
    assert finish(net, [slow, *others]) == expected


def test_a_dead_user_holds_up_the_others_no_longer_than_the_link_timeout(library, expected):
    net = simulated(library)
    _, *others = [net.fetch(*want) for want in WANTS.items()]
    net.run_until(lambda: sent(net, "payload"))
    net.kill("user-1")
    began = net.now
    assert finish(net, others).items() <= expected.items()
    assert net.now - began < 5 + 2


def test_one_user_fetches_two_files_and_one_twice_at_once(library, contents):
    net = simulated(library)
    fetches = [net.fetch("user-1", name) for name in ("file-1", "file-2", "file-1")]
    finish(net, fetches)
    assert [fetch.result for fetch in fetches] == [contents[fetch.name] for fetch in fetches]


def test_only_a_changed_file_is_placed_again(library, contents):
    net = simulated(library, cache="50%")
    before = sent(net, "placement")
    contents = make_library(library, {"new": SIZE, "file-1": SIZE // 2})
    (library / "file-2").unlink()
    pass_time(net, 3)
    net.settle()
    # Of the 20 sets of three holders, 4 share a relay and the others are reached through two.
    assert sent(net, "placement") - before == pytest.approx(36 / 20 * 1.5 * SIZE, rel=0.05)
    assert len(net.disks["user-1"].cache.names()) == 6
    results = fetch_together(net, {"user-1": "new", "user-2": "file-1", "user-3": "file-2"})
    assert "has no file 'file-2'" in str(results.pop("user-3"))
    assert results == {"user-1": contents["new"], "user-2": contents["file-1"]}


def test_an_edit_that_keeps_size_and_time_is_noticed(library, contents):
    net = simulated(library)
    path = library / "file-1"
    times = path.stat()
    path.write_bytes(edited := contents["file-1"][::-1])
    os.utime(path, ns=(times.st_atime_ns, times.st_mtime_ns))
    assert fetch_together(net, {"user-1": "file-1"}) == {"user-1": edited}


def test_a_solved_placement_outlives_the_solver(library, expected, monkeypatch):
    net = simulated(library, scheme="best")
    monkeypatch.delattr("srds.server.library.placements.place_tier")
    net.start("server")
    net.settle()
    assert fetch_together(net, WANTS) == expected
    assert sent(net, "placement") == 0


@pytest.mark.parametrize(
    "scheme",
    ["srds", "srds-ies", "network-coding", "zewail-yener", "multi-server", "optimal", "best"],
)
def test_the_rest_is_planned_again_when_a_relay_dies(library, expected, scheme):
    net = simulated(library, scheme=scheme, cache="25%")
    fetches = [net.fetch(*want) for want in WANTS.items()]
    net.run_until(lambda: sent(net, "payload") > SIZE)
    net.kill("relay-1")
    assert finish(net, fetches) == expected
    assert net.server.status().rounds_total > 1


def test_a_user_with_an_unwritable_cache_is_served_and_later_refilled(library, expected):
    net = simulated(library)
    disk = net.disks["user-1"]
    disk.cache.files.clear()
    disk.full = True
    net.start("user-1")
    pass_time(net, 3)
    assert fetch_together(net, {"user-1": "file-1"}) == {"user-1": expected["user-1"]}
    assert "No space left" in net.server.status().nodes[5].problem
    disk.full = False
    assert fetch_together(net, WANTS) == expected
    net.settle()
    assert len(disk.cache.names()) == 6


def test_downloads_stay_under_their_limit(library, contents):
    contents |= make_library(library, {"huge": 3 * SIZE})
    net = simulated(library, tuning={"downloads": str(2 * SIZE + 8192)})
    for name in ("file-1", "file-2", "file-3", "huge"):
        assert fetch_together(net, {"user-1": name}) == {"user-1": contents[name]}
    kept = [bytes(blob.data) for blob in net.disks["user-1"].downloads.files.values()]
    assert kept == [contents["file-2"], contents["file-3"]]


def test_a_finished_download_that_was_damaged_is_not_handed_over(library, contents):
    net = simulated(library)
    fetch_together(net, {"user-1": "file-1"})
    (blob,) = net.disks["user-1"].downloads.files.values()
    blob.write(5, b"rot")
    assert fetch_together(net, {"user-1": "file-1"}) == {"user-1": contents["file-1"]}


def test_a_damaged_relay_cache_is_bypassed_and_refilled(library, expected):
    net = simulated(library, relay_cache="1")
    sound = {name: bytes(blob.data) for name, blob in net.disks["relay-1"].cache.files.items()}
    for blob in net.disks["relay-1"].cache.files.values():
        blob.data[1000] ^= 1
    assert fetch_together(net, {"user-1": "file-1"}) == {"user-1": expected["user-1"]}
    pass_time(net, 3)
    assert (
        sum(sound[name] == blob.data for name, blob in net.disks["relay-1"].cache.files.items())
        == 1
    )


def test_a_user_with_no_relay_is_told_in_time(library, contents):
    net = simulated(library)
    net.kill("relay-1")
    net.kill("relay-2")
    began = net.now
    assert "no relay" in str(fetch_together(net, {"user-1": "file-1"})["user-1"])
    assert net.now - began < 5 + 20 + 1


def test_a_source_that_keeps_changing_is_reported_in_time(library, contents):
    net = simulated(library)
    fetch, began = net.fetch("user-1", "file-1"), net.now
    while fetch.result is None:
        with open(library / "file-1", "ab") as file:
            file.write(b"more")
        pass_time(net, 0.05)
    assert "'file-1'" in str(fetch.result) and "chang" in str(fetch.result)
    assert net.now - began < 20 + 2


def test_a_relay_that_alters_data_cannot_pass_off_a_wrong_file(library, contents):
    net = simulated(library)
    tamper(
        net.nodes["relay-1"], lambda m, data: (m, bytes(len(data)) if isinstance(m, Data) else data)
    )
    result = fetch_together(net, {"user-1": "file-1"})["user-1"]
    assert isinstance(result, FetchError) and "does not match" in str(result)
    assert not net.disks["user-1"].downloads.names()


@pytest.mark.parametrize("kind", ["forged", "replayed"])
def test_a_relay_cannot_give_a_user_another_catalogue(library, contents, kind):
    net = simulated(library)
    user = net.nodes["user-1"]
    forged = Catalogue(serial=1 << 60, entries=(Entry(b"forged", 0, bytes(32)),))
    false = (
        next(sealed_pages(whole_pages(forged), os.urandom(32)))
        if kind == "forged"
        else next(iter(net.server.edition.pages_since(0)))
    )

    def swap(message, payload):
        if isinstance(message, Pages) and message.node == "user-1":
            return replace(message, parts=(PagePart(len(false), len(false)),)), false
        return message, payload

    make_library(library, {"second": 1})
    net.run_until(lambda: b"second" in user.replica.catalogue.by_name)
    serial = user.replica.catalogue.serial
    for relay in ("relay-1", "relay-2"):
        tamper(net.nodes[relay], swap)
    make_library(library, {"third": 1})
    pass_time(net, 5)
    assert user.replica.behind and user.replica.catalogue.serial == serial


@pytest.mark.parametrize("name", [b"../up", b"/root", b"a//b", b"nul\0"])
def test_no_catalogue_can_name_a_file_outside_the_folder(name):
    with pytest.raises(ValueError, match="escape"):
        Entry(name, 0, bytes(32))


def test_nodes_speak_only_for_themselves_and_their_own_users(library, contents):
    net = simulated(library)
    catalogue = net.server.edition.catalogue
    ask = Ask("user-6", 1, 1, (e := catalogue.entries[0]).key, e.layout_id, 0, 1, pack_ranges([]))
    assert "user-6" not in PAPER.below("relay-1")
    net.nodes["user-1"].send("relay-1", replace(ask, node="user-2"))
    net.nodes["relay-1"].send("server", ask)
    pass_time(net, 2)
    assert (net.nodes["relay-1"].dropped_frames, net.server.dropped_frames) == (1, 1)
    assert net.server.status().rounds_total == 0


def test_a_new_file_is_served_while_a_long_placement_goes_on(library):
    make_library(library, [1000])
    net = simulated(library, tuning={"frame_bytes": 200})
    make_library(library, {f"large-{n}": 1_000_000 for n in range(4)})
    net.run_until(lambda: sent(net, "placement") > 10_000)
    added = make_library(library, {"added": 1000})
    pass_time(net, 3)
    assert fetch_together(net, {"user-1": "added"}) == {"user-1": added["added"]}
    assert net.nodes["user-1"].summary().missing_files >= 4


def test_large_files_that_sort_together_are_placed_over_all_paths(library):
    make_library(library, [SIZE] * 4 + [10] * 4)
    net = simulated(library)
    placed = [link.received.placement for link in net.nodes["user-1"].links.values()]
    assert max(placed) < 0.8 * sum(placed)


def test_a_link_whose_bytes_keep_coming_outlives_its_timeout_but_not_for_ever(
    library, contents, monkeypatch
):
    net = simulated(library, tuning={"link_timeout_s": 2})
    monkeypatch.setattr("srds.sim.memory_network._Wires.quiet_s", lambda *_: 0.1)
    link = net.nodes["relay-1"].links["server"]
    net.cut.add(frozenset(("server", "relay-1")))
    net.wait(20)
    assert link.up
    net.wait(6)
    assert not link.up
