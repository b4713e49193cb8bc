import os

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
