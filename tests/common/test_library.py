import os

import pytest

from srds.common.store.library import scan_library
from support.commands import make_library


def test_odd_names_are_listed_and_unsafe_links_skipped(library, tmp_path):
    names = ["a/b/deep", "new\nline", "-dash", os.fsdecode(b"latin-\xe9")]
    make_library(library, dict.fromkeys(names, 3))
    (tmp_path / "secret").write_text("outside")
    (library / "inside").symlink_to("a/b/deep")
    (library / "alias").symlink_to("a/b")
    (library / "outside").symlink_to(tmp_path / "secret")
    (library / "dangling").symlink_to("nowhere")
    (library / "a/loop").symlink_to("..")
    os.mkfifo(library / "pipe")
    listing = scan_library(library)
    assert set(listing.files) == {*map(os.fsencode, names), b"inside", b"alias/deep"}
    assert sorted(listing.warnings) == [
        "skipping 'dangling': the link dangles",
        "skipping 'outside': the link leaves the library",
        "skipping 'pipe': it is not a regular file",
    ]


@pytest.mark.parametrize(
    ("include", "more"),
    [
        ((), set()),
        ((".git",), {b".git/config", b"repo/config"}),
        (("a/.*",), {b"a/.env", b"settings"}),
        ((".*",), {b".git/config", b"repo/config", b"a/.env", b"settings", b".well-known/.x"}),
    ],
)
def test_names_that_begin_with_a_dot_are_left_out_and_so_are_links_to_them(tmp_path, include, more):
    library = tmp_path / ".above/library"
    names = ["a/b.c", "a/.env", ".git/config", ".well-known/key", ".well-known/.x", ".excluded"]
    make_library(library, dict.fromkeys(names, 1))
    (library / "repo").symlink_to(".git")
    (library / "settings").symlink_to("a/.env")
    listing = scan_library(library, [".excluded"], include)
    assert set(listing.files) == {b"a/b.c", b".well-known/key", *more}
    assert len(listing.warnings) == len({b"repo/config", b"settings"} - more)
