"""Only new content replaces old: what metadata, odd dates, links and restarts do to a file."""

import os
import shutil
import sys
import time
from types import SimpleNamespace

import pytest

from srds.common.model.network import Network
from srds.common.store import storage
from srds.common.store.digest import hash_block
from srds.sim.memory_network import Shape
from srds.user.errors import FetchError, NoSuchFileError
from support.commands import MIB, make_library
from support.simulated import fetch_together, finish, pass_time, sent, simulated

NETWORK = Network.from_links({"relay": ["ann", "bob"]})


def start(library, cache="50%", full=True, **tuning):
    return simulated(library, NETWORK, {"frame_bytes": 1 << 18} | tuning, full=full, cache=cache)


def get(net, name):
    return fetch_together(net, {"ann": name})["ann"]


def catalogue(net):
    return net.nodes["ann"].replica.catalogue


@pytest.fixture
def slow_hashing(monkeypatch):
    """One block in each of the publisher's turns. Gives the blocks that have been hashed."""
    hashed = []
    monkeypatch.setattr("srds.server.library.intake._TURN_BYTES", 1)
    monkeypatch.setattr("srds.server.library.digests._STEP_BLOCKS", 1)
    monkeypatch.setattr(
        "srds.server.library.digests.hash_block",
        lambda blob, block, size: hashed.append(block) or hash_block(blob, block, size),
    )
    return hashed


def snapshot(library):
    shutil.copytree(library, library.with_name("snapshot"), copy_function=os.link)


def replace_by_copies(library):
    for path in list(library.iterdir()):
        shutil.copy(path, library.with_name("copy")).replace(path)


METADATA = {
    "snapshot": snapshot,
    "chmod": lambda library: [path.chmod(0o444) for path in library.iterdir()],
    "touch": lambda library: [os.utime(path, (0, 0)) for path in library.iterdir()],
    "copy": replace_by_copies,
}


@pytest.mark.parametrize("change", METADATA)
def test_metadata_unlists_evicts_cuts_and_sends_nothing(library, slow_hashing, change):
    """The check of the large file takes much longer than a request may wait."""
    contents = make_library(library, {"large": 6 * MIB, "small": 1000})
    net = start(library, request_timeout_s=2)
    before, placed = catalogue(net), sent(net, "placement")
    net.shapes["server", "relay"], net.background_s = Shape(1e6), 1.0
    fetch = net.fetch("ann", "large")
    net.run_until(lambda: fetch.data)
    slow_hashing.clear()
    METADATA[change](library)
    assert finish(net, [fetch]) == {"ann": contents["large"]} and len(slow_hashing) < 7
    assert fetch_together(net, {"bob": "small"}) == {"bob": contents["small"]}
    net.run_until(lambda: len(slow_hashing) == 7)
    pass_time(net, 3)
    assert catalogue(net) is before and sent(net, "placement") == placed


@pytest.mark.parametrize("change", ["touch", "rename"])
def test_a_new_file_does_not_evict_one_that_is_being_checked(library, slow_hashing, change):
    make_library(library, {"large": 3 * MIB})
    net = start(library)
    entries, placed = set(net.disks["ann"].cache.names()), sent(net, "placement")
    net.background_s = 0.5
    make_library(library, {"new": 1})
    pass_time(net, 1.2)
    os.utime(library / "large") if change == "touch" else (library / "large").rename(library / "b")
    pass_time(net, 10)
    assert b"new" in catalogue(net).by_name and entries <= set(net.disks["ann"].cache.names())
    assert sent(net, "placement") - placed < 1000


def test_an_edit_that_puts_the_times_back_is_found(library):
    make_library(library, {"a": 2 * MIB})
    net, status = start(library, "0"), (library / "a").stat()
    with open(library / "a", "r+b") as file:
        file.write(b"edited")
    os.utime(library / "a", ns=(status.st_atime_ns, status.st_mtime_ns))
    assert get(net, "a") == (library / "a").read_bytes()


def test_a_file_stays_listed_while_it_is_rewritten_and_requests_wait_for_the_new(library):
    make_library(library, {"a": 1000})
    net = start(library, "100%", settle_s=5)
    old, (new,) = catalogue(net).by_name[b"a"], make_library(library, {"a": 2000}).values()
    pass_time(net, 2)
    assert catalogue(net).by_name[b"a"] == old and get(net, "a") == new
    assert old.key not in catalogue(net).absent


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has inotify")
def test_a_playlist_that_is_renamed_into_place_needs_no_rest(library):
    make_library(library, {"live.m3u8": 100})
    net = start(library, settle_s=30, exclude=("*.tmp",))
    for number in range(4):
        (library / "live.tmp").write_bytes(text := b"segment-%d.ts" % number)
        (library / "live.tmp").rename(library / "live.m3u8")
        pass_time(net, 1.5)
        began = net.now
        assert get(net, "live.m3u8") == text and net.now - began < 1


def test_a_link_to_its_own_folder_leads_to_the_same_files(library):
    make_library(library, {"debian/a": 10, "debian/sub/b": 10})
    (library / "debian/updates").symlink_to(".")
    (library / "debian/sub/top").symlink_to("../..")
    known = catalogue(start(library))
    assert known.names == [b"debian/a", b"debian/sub/b"]
    assert known.resolve(b"debian/updates/updates/sub/top/debian/a") == b"debian/a"


def test_a_file_dated_1601_is_served(library, monkeypatch):
    """Few file systems can hold that date, so the test gives it to whatever asks."""
    fingerprint_of = storage.fingerprint_of

    def in_1601(status):
        kept = {key: getattr(status, key) for key in ("st_size", "st_ctime_ns", "st_ino")}
        return fingerprint_of(SimpleNamespace(st_mtime_ns=-11_644_473_600 * 10**9, **kept))

    for module in ("storage", "library"):
        monkeypatch.setattr(f"srds.common.store.{module}.fingerprint_of", in_1601)
    contents = make_library(library, [10])
    net = start(library)
    net.start("server")
    net.settle()
    assert get(net, "file-1") == contents["file-1"]


def test_no_date_is_in_the_future(library):
    make_library(library, {"a": 10})
    os.utime(library / "a", (0, 4 * 10**9))
    net = start(library, full=False)
    net.wall_ns = time.time_ns()
    net.start("server")
    pass_time(net, 8)
    assert catalogue(net).by_name[b"a"].modified_s <= net.wall_ns / 1e9 + net.now


def test_new_content_is_later_though_the_servers_clock_is_set_back(library):
    make_library(library, {"a": 10, "b": 10})
    net = start(library)
    dates = {name: entry.modified_s for name, entry in catalogue(net).by_name.items()}
    net.wall_ns = time.time_ns() - 400 * 86_400 * 10**9
    make_library(library, {"a": 11})
    net.start("server")
    net.run_until(lambda: net.server.edition and catalogue(net).by_name[b"a"].size == 11)
    assert catalogue(net).by_name[b"a"].modified_s > dates[b"a"]
    assert catalogue(net).by_name[b"b"].modified_s == dates[b"b"]
    pass_time(net, 2)
    assert "the server's clock is" in net.server.status().nodes[0].problem


def test_the_status_names_a_user_whose_clock_is_wrong(library):
    make_library(library, {"a": 10})
    net = start(library)
    net.clock_errors_s[late := net.network.users[0]] = -400 * 86_400
    pass_time(net, 3)
    problems = {node.name: node.problem for node in net.server.status().nodes if node.problem}
    assert problems == {late: "this host's clock is 400 days behind the server's clock"}


def test_a_restart_serves_known_files_at_once_and_reads_no_block_twice(library, slow_hashing):
    contents = make_library(library, {"known": 1000})
    net = start(library, "0")
    net.kill("server")
    contents |= make_library(library, {"large": 12 * MIB})
    slow_hashing.clear()
    net.background_s = 1.0
    net.start("server")
    assert get(net, "known") == contents["known"] and len(slow_hashing) < 10
    net.run_until(lambda: len(slow_hashing) == 10)
    net.start("server")
    assert get(net, "large") == contents["large"] and slow_hashing == list(range(12))


def test_too_many_files_show_in_the_health_and_at_clients(library, monkeypatch):
    monkeypatch.setattr("srds.server.library.live_folder.MAX_FILES", 2)
    make_library(library, {"d/a": 10, "d/b": 10})
    (library / "linked").symlink_to("d")
    net = start(library)
    contents = make_library(library, {"d/a": 20, "c": 10})
    pass_time(net, 5)
    assert not net.server.summary().ready and "more than" in net.server.summary().problem
    error = get(net, "c")
    assert type(error) is FetchError and "more than" in str(error)
    assert get(net, "linked/a") == contents["d/a"]
    (library / "d/b").unlink()
    pass_time(net, 6)
    assert net.server.summary().ready and get(net, "c") == contents["c"]
    assert isinstance(get(net, "d/b"), NoSuchFileError)


def test_hidden_files_that_were_published_leave_the_caches_at_once(library):
    contents = make_library(library, {"a": 1000, "gone": 1000, ".env": 1000, ".git/config": 1000})
    shutil.copy(library / "a", library / ".twin")
    (library / "settings").symlink_to(".env")
    before = start(library, "100%", include=(".*",))
    assert get(before, ".env") == contents[".env"]
    before.kill("server")
    (library / "gone").unlink()
    net = start(library, "100%", full=False)
    net.disks = before.disks
    net.change_network(NETWORK)
    net.settle()
    pass_time(net, 6)
    assert catalogue(net).names == [b"a"] and isinstance(get(net, ".env"), NoSuchFileError)
    assert [entry.name for entry in catalogue(net).absent.values()] == [b"gone"]
    assert len(net.disks["ann"].cache.names()) == 2 and not sent(net, "placement")
