"""Caches that 0.1.0 filled are cut into stripes by themselves, serving all the while."""

import contextlib

import pytest

from srds.common.model.network import Network
from support.commands import MIB, make_library
from support.installs import TODAY
from support.site import Site

pytestmark = [pytest.mark.slow, pytest.mark.timeout(600)]


def test_old_caches_are_converted(release, library, tmp_path):
    contents, network = make_library(library, [5 * MIB + 99] * 3), Network.combination(2, 1)
    site = Site(release, tmp_path / "site", library, network, "-M", 1, "--relay-cache", "1/2")
    with contextlib.closing(site):
        site.start(release)
        site.wait_ready()
        placed = site.sent("placement_bytes")
        site.stop()
        site.start(TODAY)
        assert site.get("user-1", "file-1").body == contents["file-1"]
        site.wait_ready()
        entries = list(site.folder.glob("state/*/cache/*"))
        assert [entry.read_bytes()[:5] for entry in entries] == [b"SRDC\2"] * 4 * 3
        assert 0 < site.sent("placement_bytes") <= placed  # Bytes that a cache has are kept.
        assert site.get("user-2", "file-2").body == contents["file-2"]
