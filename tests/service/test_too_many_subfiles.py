"""The commands accept a placement that is too large, since the server goes on with another."""

import contextlib

import pytest

from srds.common.model.network import Network
from support.commands import KIB, make_library
from support.installs import TODAY
from support.service import up
from support.site import Site

pytestmark = pytest.mark.slow


def test_init_and_a_reload_with_24_users(library, tmp_path):
    contents = make_library(library, [96 * KIB] * 4)
    network = Network.from_links({"relay": [f"user-{n}" for n in range(24)]})
    options = ["--cache=50%", "--library", library]
    with contextlib.closing(Site(TODAY, tmp_path / "site", library, network, *options)) as site:
        site.start(TODAY, "server", "relay", "user-0")
        assert site.get("user-0", "file-1").body == contents["file-1"]
        site.update(network, "--cache=40%")
        site.reload("server")
        assert "refused" not in site.log("server")
        assert site.get("user-0", "file-2").body == contents["file-2"]


def test_up(library, tmp_path):
    contents = make_library(library, [96 * KIB] * 4)
    with up(library, tmp_path / "state", "-H", 3, "-M", "50%", "--max-subfiles", 2) as service:
        assert service.get("user-1", "file-1").body == contents["file-1"]
        assert "follow the grouped one" in service.log()
