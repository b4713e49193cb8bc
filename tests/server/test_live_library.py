"""A library that other programs write to, under a simulated clock."""

import os
import shutil
import time

import pytest

from srds.common.model.network import Network
from srds.server.library.sources import Source
from srds.user.errors import FetchError, NoSuchFileError
from support.commands import make_library
from support.simulated import fetch_together, pass_time, sent, simulated

SIZE = 30_000
DAY_NS = 86_400 * 10**9
NETWORK = Network.from_links({"relay": ["ann", "bob"]})


@pytest.fixture
def contents(library):
    return make_library(library, [SIZE] * 4)


def start(library, full=True, **tuning):
    return simulated(library, NETWORK, {"frame_bytes": 1 << 16} | tuning, full=full, cache="50%")


def get(net, name):
    return fetch_together(net, {"ann": name})["ann"]


def cached(net):
    return sorted(net.disks["ann"].cache.names())


def listed(net):
    return {name.decode() for name in net.nodes["ann"].replica.catalogue.by_name}


@pytest.mark.parametrize(("lost_s", "restart"), [(4, False), (30, False), (30, True)])
def test_caches_outlive_a_lost_mount(library, contents, caplog, lost_s, restart):
    net = start(library)
    entries = cached(net)
    library.rename(away := library.with_name("away"))
    library.mkdir()
    for name in net.nodes.copy() if restart else ():
        net.start(name)
    placed = sent(net, "placement")
    pass_time(net, lost_s)
    assert "left the library" in caplog.text if lost_s > 10 else "gone empty" in caplog.text
    assert cached(net) == entries
    shutil.copytree(away, library, dirs_exist_ok=True)  # A new mount may have new inodes.
    pass_time(net, 5)
    assert get(net, "file-2") == contents["file-2"]
    assert (cached(net), sent(net, "placement")) == (entries, placed)


def test_an_absent_file_is_kept_until_its_time_is_up_or_its_room_is_needed(library, contents):
    net = start(library, absent_s=30)
    before = set(cached(net))
    for name in ("file-1", "file-2"):
        (library / name).unlink()
    pass_time(net, 3)
    assert isinstance(get(net, "file-1"), NoSuchFileError) and set(cached(net)) == before
    make_library(library, {"new": SIZE})
    pass_time(net, 5)
    assert (len(cached(net)), len(before.intersection(cached(net)))) == (4, 3)
    pass_time(net, 30)
    assert len(cached(net)) == 3


@pytest.mark.parametrize("size", [SIZE, 3 << 20])
def test_a_missing_folder_is_named_at_once(library, caplog, size):
    contents = make_library(library, [size])
    net = start(library)
    library.rename(library.with_name("away"))
    began, error = net.now, get(net, "file-1")
    assert isinstance(error, FetchError) and "cannot read the library" in str(error)
    assert net.now - began < 3 and "changed" not in caplog.text
    library.with_name("away").rename(library)
    pass_time(net, 2)
    assert get(net, "file-1") == contents["file-1"]


def test_a_slow_copy_is_placed_once_and_a_rename_not_at_all(library, contents):
    net = start(library)
    placed, data = sent(net, "placement"), os.urandom(SIZE)
    for offset in range(0, SIZE, SIZE // 10):
        with open(library / ".new.Xa3", "ab") as file:
            file.write(data[offset : offset + SIZE // 10])
        pass_time(net, 0.5)
    assert sent(net, "placement") == placed
    (library / ".new.Xa3").rename(library / "new")
    began = net.now
    net.run_until(lambda: "new" in listed(net))
    assert net.now - began < 4 and get(net, "new") == data
    (library / "new").rename(library / "file-1")
    (library / "file-2").rename(library / "moved")
    pass_time(net, 5)
    assert (get(net, "file-1"), get(net, "moved")) == (data, contents["file-2"])
    # Bob's half of the new file. Ann takes hers from her download.
    assert sent(net, "placement") - placed == pytest.approx(SIZE / 2, rel=0.05)


def test_a_file_that_changes_again_and_again_is_served_but_not_placed_each_time(library, contents):
    net = start(library)
    placed = sent(net, "placement")
    for _ in range(5):
        (library / "file-1").write_bytes(data := os.urandom(SIZE))
        pass_time(net, 4)
        assert get(net, "file-1") == data
    assert sent(net, "placement") - placed == pytest.approx(SIZE, rel=0.05)
    pass_time(net, 12)
    assert sent(net, "placement") - placed == pytest.approx(SIZE + SIZE / 2, rel=0.05)


def test_a_change_costs_in_proportion_to_itself(library):
    make_library(library, [10] * 400)
    net = start(library)
    began, before = net.now, sent(net, "control")
    pass_time(net, 6)
    idle, before = (sent(net, "control") - before) / (net.now - began), sent(net, "control")
    began, added = net.now, make_library(library, {"added": 10})
    pass_time(net, 6)
    assert sent(net, "control") - before - idle * (net.now - began) < 3 * 1000
    assert get(net, "added") == added["added"]


@pytest.mark.parametrize("ahead_ns", [-3600 * 10**9, DAY_NS])
def test_an_idle_server_reads_nothing_whatever_its_clock_says(
    library, contents, monkeypatch, ahead_ns
):
    net = start(library, full=False)
    net.wall_ns = time.time_ns() + ahead_ns
    net.settle()
    monkeypatch.delattr(Source, "open")
    pass_time(net, 5)
    net.start("server")
    net.settle()
    assert listed(net) == contents.keys()


def test_a_server_that_lost_its_state_overtakes_serials_from_a_fast_clock(library, contents):
    net = start(library)
    entries, serial = cached(net), net.server.edition.catalogue.serial
    net.kill("server")
    shutil.rmtree(library.with_name("state"))
    added = make_library(library, {"added": 10})
    net.wall_ns -= DAY_NS
    net.start("server")
    net.settle()
    assert get(net, "added") == added["added"] and set(entries) < set(cached(net))
    assert net.server.edition.catalogue.serial > serial and sent(net, "placement") < 1000


def test_excluded_files_are_neither_listed_nor_placed(library, contents):
    make_library(library, {"a.part": SIZE, "tmp/a": SIZE, "deep/.git/a": SIZE, "deep/tmp/b": 1})
    net = start(library, exclude=("*.part", "/tmp/", ".*"))
    assert listed(net) == {*contents, "deep/tmp/b"} and len(cached(net)) == 5


def test_equal_files_share_a_cache_entry_that_outlasts_either_name(library, contents):
    shutil.copy(library / "file-1", library / "twin")
    net = start(library)
    for gone, left in (("twin", "file-1"), ("file-1", "again")):
        shutil.copy(library / gone, library / "again")
        (library / gone).unlink()
        pass_time(net, 4)
        assert get(net, left) == contents["file-1"] and len(cached(net)) == 4


def test_the_date_of_a_file_follows_its_content_and_never_goes_back(library, contents):
    def modified_s():
        pass_time(net, 4)
        return net.nodes["ann"].replica.catalogue.by_name[b"file-1"].modified_s

    os.utime(library / "file-1", (0, 5000))
    net = start(library)
    os.utime(library / "file-1", (0, 9000))
    assert modified_s() == 5000
    net.kill("server")
    (library / "file-1").write_bytes(b"older")
    os.utime(library / "file-1", (0, 1000))
    net.start("server")
    assert modified_s() == 5001
