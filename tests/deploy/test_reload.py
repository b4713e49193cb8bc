"""Nodes that were started by hand take a changed deployment on SIGHUP."""

import contextlib
import http.client
import re
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from srds.common.model.network import Network
from support.commands import KIB, MIB, make_library, wait_until
from support.installs import TODAY
from support.service import up
from support.site import Site

pytestmark = pytest.mark.slow

SIZES = {"big": 12 * MIB, "small": 20 * KIB}


@pytest.fixture
def contents(library):
    return make_library(library, SIZES)


@pytest.fixture
def site(tmp_path, library, contents):
    network = Network.from_links({"north": ["ann", "bob"]})
    with contextlib.closing(Site(TODAY, tmp_path / "site", library, network, "-M25%")) as site:
        site.start(TODAY)
        site.wait_ready()
        yield site


def test_a_download_goes_on_while_every_node_takes_a_new_network(site, contents):
    filled = site.sent("placement_bytes")
    descriptors = psutil.Process(site.processes["server"].pid).num_fds()
    client = http.client.HTTPConnection(site.urls["ann"].removeprefix("http://"), timeout=60)
    said = site.update(Network.from_links({"north": ["ann", "bob"], "south": ["ann", "cat"]}))
    assert said.endswith("SIGHUP to: server, ann\n  Start: south, cat\n")
    site.update(site.network, "--link-timeout=4")

    def fetch(name):
        client.request("GET", f"/files/{name}")
        return client.getresponse().read()

    halfway = site.tap.after(4 * MIB, lambda _: site.reload("ann", "north", "server"))
    with contextlib.closing(client), ThreadPoolExecutor(1) as pool:
        download = pool.submit(fetch, "big")
        assert halfway.wait(60) and download.result() == contents["big"]
        connection = client.sock
        site.start(TODAY, "south", "cat")
        site.wait_ready()
        assert site.get("cat", "small").body == contents["small"]
        assert site.sent("placement_bytes") > filled, "the counters began again"

        site.update(Network.from_links({"north": ["bob"], "south": ["ann", "cat"]}))
        site.reload("server", "north", "ann")
        assert fetch("small") == contents["small"] and client.sock is connection
    site.wait_ready()
    assert [end["peer"] for end in site.status("ann")["links"]] == ["south"]
    assert psutil.Process(site.processes["server"].pid).num_fds() <= descriptors + 4


def test_a_bad_configuration_is_refused_and_a_node_that_was_not_told_is_named(site, contents):
    config = site.folder / "srds.toml"
    good = config.read_text()
    for node, old, new, cause in (
        ("ann", "[tuning]", "[tuning", "line"),
        ("north", '"bob"', '"bob", "eve"', "keys list none for 'eve'"),
        ("server", '"srds"', '"nope"', "nope"),
    ):
        config.write_text(good.replace(old, new))
        site.reload(node)
        assert re.search(f"the old one stays: .*{cause}", site.log(node))
    assert site.get("ann", "small").body == contents["small"]

    config.write_text(good + '[users.ann]\ncache = "50%"\n')
    site.reload("ann")
    wait_until(lambda: "in its own configuration" in site.log("ann"))

    config.write_text(good)
    site.update(Network.from_links({"north": ["ann", "bob", "cat"]}))
    site.reload("north")
    site.start(TODAY, "cat")
    for node in ("server", "cat"):
        wait_until(lambda node=node: "send the server SIGHUP" in site.log(node))
    assert "dropped frame" not in site.log("server")
    site.reload("server")
    assert site.get("cat", "small").body == contents["small"]


def test_up_keeps_its_caches_when_a_user_joins(tmp_path, library, contents):
    def filled(users):
        (tmp_path / "network.toml").write_text(f'[relays.north]\nusers = "{users}"\n')
        with up(
            library, tmp_path / "state", "--network", tmp_path / "network.toml", "-M50%"
        ) as net:
            return net.sent("placement_bytes") / sum(SIZES.values())

    assert filled("bob, cat") == pytest.approx(1, rel=0.05)
    assert filled("ann, bob, cat") == pytest.approx(0.5, rel=0.05)
