"""A folder too large to scan at each look, followed through the file system's events."""

import contextlib
import itertools
import os
import shutil
import sys
from pathlib import Path

import pytest

from srds.common.model.settings import Tuning
from srds.common.store.library import scan_library
from srds.server.library.folder_events import FolderEvents
from srds.server.library.live_folder import LiveFolder
from support.commands import make_library

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux has inotify")
TUNING = Tuning(exclude=("*.part",))


class NoEvents(FolderEvents):
    def watch(self, folder):
        self.fault = "there are too many folders"


@pytest.fixture
def follow(library, monkeypatch):
    """Follows the library by events alone, since the clock stands, or by slow scans alone."""
    with contextlib.ExitStack() as stack:

        def start(by):
            monkeypatch.setattr("srds.server.library.live_folder._NAMES_PER_LOOK", 1)
            if by == "scans":
                monkeypatch.setattr("srds.server.library.live_folder.FolderEvents", NoEvents)
            clock = itertools.count(step=by == "scans")
            folder = LiveFolder(library, TUNING, lambda: next(clock))
            stack.callback(folder.close)
            folder.look()
            return folder

        yield start


@pytest.mark.parametrize("by", ["events", "scans"])
def test_every_kind_of_change_is_found(library, tmp_path, follow, caplog, by):
    make_library(library, {f"{d}/{n}": 1 for d in ("a", "a/b", "c", "d") for n in range(6)})
    make_library(tmp_path, {"outside/deep/file": 1})
    folder = follow(by)
    for change in (
        lambda: make_library(library, {"c/0": 5, "new/\udce9": 1, "x.part": 1}),
        lambda: (library / "a").rename(library / "z"),
        lambda: (library / "z/b/1").unlink(),
        lambda: (library / "c").rename(tmp_path / "gone"),
        lambda: (tmp_path / "outside").rename(library / "inside"),
        lambda: make_library(library, {"inside/deep/more": 1}),
        lambda: os.utime(library / "inside/deep/file", (0, 0)),
        lambda: (library / "x.part").rename(library / "x"),
        lambda: (library / "link").symlink_to("d"),
        lambda: shutil.rmtree(library / "d"),
        lambda: ((library / "x").unlink(), make_library(library, {"x/file": 1})),
        lambda: (shutil.rmtree(library), make_library(library, {"again/1": 1})),
        lambda: make_library(library, {"again/2": 1}),
    ):
        change()
        for _ in range(1 if by == "events" else 20):
            folder.look()
        assert folder.files == scan_library(library, TUNING.exclude).files
    assert ("cannot watch" in caplog.text) == (by == "scans")


def test_lost_events_are_made_good_by_a_scan(library, follow):
    make_library(library, dict.fromkeys("abc", 1))
    folder = follow("events")
    for number in range(int(Path("/proc/sys/fs/inotify/max_queued_events").read_text()) + 1):
        os.utime(library / "ab"[number % 2])
    make_library(library, {"c": 2})
    assert folder.look()[b"c"].fingerprint[0] == 2


@pytest.mark.parametrize("by", ["events", "scans"])
def test_all_names_of_a_file_change_in_one_look(library, follow, by):
    make_library(library, {f"{d}/{n}": 1 for d in ("bookworm", "pool") for n in range(30)})
    (library / "stable").symlink_to("bookworm")
    (library / "pool/latest").symlink_to("../stable/7")
    folder = follow(by)
    for name, others in ((b"7", {b"pool/latest"}), (b"new", set())):
        make_library(library, {f"bookworm/{name.decode()}": 2})
        changes = next(filter(None, (folder.look() for _ in range(50))))
        assert changes.keys() == {b"bookworm/" + name, b"stable/" + name, *others}


@pytest.mark.slow
def test_a_change_behind_a_link_is_found_at_once_among_200_000_files(library, follow):
    """Hard links spare the disk; the folder counts each as a file."""
    for number in range(200):
        make_library(library, {f"pool/{number}/0": 1})
        for twin in range(1, 1000):
            os.link(f"{library}/pool/{number}/0", f"{library}/pool/{number}/{twin}")
    make_library(library, {"dists/bookworm/Release": 1})
    (library / "dists/stable").symlink_to("bookworm")
    folder = follow("events")
    make_library(library, {"dists/bookworm/Release": 2})
    assert folder.look().keys() == {b"dists/bookworm/Release", b"dists/stable/Release"}
