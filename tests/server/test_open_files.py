"""A copy that pauses is not taken for a whole file."""

import os
import sys

import pytest

from srds.common.model.network import Network
from srds.user.errors import FetchError
from support.commands import make_library
from support.simulated import fetch_together, finish, simulated

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells of closes")
NETWORK = Network.from_links({"relay": ["ann"]})


@pytest.fixture(params=["own files", "another user's files"])
def any_owner(request, monkeypatch):
    """Of another user's files, the kernel tells only by inotify."""
    if request.param != "own files":
        monkeypatch.setattr("srds.server.library.intake.has_writer", lambda path: None)


def start(library, **tuning):
    make_library(library, {"old": 10})
    return simulated(library, NETWORK, tuning, cache="0")


def get(net, name):
    return fetch_together(net, {"ann": name})["ann"]


def check_that_it_waits_for_the_rest(net, file, name, first):
    net.wait(5)
    fetch = net.fetch("ann", name)
    net.wait(5)
    assert fetch.result is None
    file.write(b"the rest")
    file.close()
    assert finish(net, [fetch])["ann"] == first + b"the rest"


@pytest.mark.parametrize(("name", "first"), [("new", b"half"), ("new", b""), ("old", b"0" * 10)])
@pytest.mark.parametrize("settle_s", [0, 2])
def test_requests_wait_for_the_close(library, any_owner, name, first, settle_s):
    net = start(library, settle_s=settle_s)
    (library / "link").symlink_to(name)
    with open(library / name, "wb", buffering=0) as file:
        file.write(first)
        check_that_it_waits_for_the_rest(net, file, "link" if name == "old" else name, first)


def test_a_file_that_was_open_before_the_server_started(library):
    with open(library / "new", "wb", buffering=0) as file:
        file.write(b"half")
        check_that_it_waits_for_the_rest(start(library), file, "new", b"half")


def test_a_file_that_was_open_before_its_folder_was_watched(library):
    net = start(library)
    (library / "folder").mkdir()
    with open(library / "folder/new", "wb", buffering=0) as file:
        file.write(b"half")
        check_that_it_waits_for_the_rest(net, file, "folder/new", b"half")


def test_a_file_that_stays_open_is_refused_and_named_in_the_status(library, any_owner):
    net = start(library)
    with open(library / "log", "wb", buffering=0) as file:
        file.write(b"a line")
        net.wait(5)
        assert type(get(net, "log")) is FetchError and len(get(net, "old")) == 10
        assert net.server.status().activity == "waiting for a program to close 'log'"
        (library / "log").rename(library / "finished")
        net.wait(2)
        assert get(net, "finished") == b"a line" and not net.server.status().activity


def test_changes_that_no_close_follows_are_not_waited_for(library, tmp_path, any_owner):
    net = start(library)
    (tmp_path / "outside").write_bytes(b"linked")
    os.link(tmp_path / "outside", library / "hard")
    with open(library / "old", "rb"):
        (library / "soft").symlink_to("old")
        net.wait(2)
        assert get(net, "hard") == b"linked" and len(get(net, "soft")) == 10


def test_nor_is_a_file_that_is_cut_short_by_its_name(library):
    net = start(library)
    os.truncate(library / "old", 4)
    net.wait(2)
    assert len(get(net, "old")) == 4
