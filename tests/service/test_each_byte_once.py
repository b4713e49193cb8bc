"""A running deployment, started by hand, takes a release, a new user and a pin."""

import contextlib
import json
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from srds import Network
from support.commands import KIB, MIB, make_library, wait_until
from support.installs import TODAY
from support.service import http
from support.site import Site

USERS = ["ann", "bob", "cat", "dan"]
CACHE_BYTES, RELEASE_BYTES, PINNED_BYTES = 16 * MIB, 8 * MIB, 200 * KIB


@contextlib.contextmanager
def steady_client(site, user, name, content):
    """It reads a file's first byte again and again, and no request may fail. Whole requests would
    soon be enough for a review of the tiers, whose filling would count as the change's."""
    done = threading.Event()

    def fetch():
        while not done.wait(0.1):
            assert site.get(user, name, Range="bytes=0-0").body == content[:1]

    with ThreadPoolExecutor(1) as pool:
        client = pool.submit(fetch)
        try:
            yield
        finally:
            done.set()
        client.result()


def listed(site, name, field):
    files = json.loads(http(f"{site.urls['server']}/tiers").body)["files"]
    return {file["name"]: file[field] for file in files}.get(name)


def sent_for(site, change):
    """Bytes of files on the server's link, from a change until the caches have followed it."""

    def sent():
        return site.sent("wire_bytes") + site.sent("placement_bytes")

    before = sent()
    change()
    wait_until(lambda: (s := site.status())["ready"] and not s["tiers"]["fill_bytes_to_come"])
    return sent() - before


@pytest.mark.slow
def test_a_release_a_new_user_and_a_pin(library, tmp_path):
    sizes = {f"file-{n}": 2 * MIB for n in range(32)} | {"pinned": PINNED_BYTES, "small": 1000}
    contents = make_library(library, sizes) | make_library(tmp_path, {"release": RELEASE_BYTES})
    options = f"--cache={CACHE_BYTES}B", "--busy=100%"
    site = Site(TODAY, tmp_path / "site", library, Network.from_links({"relay": USERS}), *options)

    def all_fetch(name):
        bodies = site.get_together(dict.fromkeys(site.network.users, name))
        assert all(body == contents[name] for body in bodies.values())

    def all_have_asked():
        return listed(site, "release", "requests") == len(USERS)

    def release():
        (tmp_path / "release").rename(library / "release")
        wait_until(lambda: all(site.get(u, "release", "HEAD").status == 200 for u in USERS))
        # Loopback is so quick that one user could finish before the last has asked.
        site.tap.after(0, lambda _: wait_until(all_have_asked))
        all_fetch("release")

    def join():
        site.update(Network.from_links({"relay": [*USERS, "eve"]}))
        site.reload(*site.processes)
        site.start(TODAY, "eve")
        wait_until(lambda: any(n["name"] == "eve" and n["ready"] for n in site.status()["nodes"]))

    def pin():
        site.update(site.network, "--pin=pinned")
        site.reload("server")
        wait_until(lambda: listed(site, "pinned", "tier") == "whole")

    with contextlib.closing(site):
        site.start(TODAY)
        site.wait_ready()
        with steady_client(site, "ann", "small", contents["small"]):
            # A user that the machine keeps waiting misses stripes, which are then sent again.
            assert RELEASE_BYTES <= sent_for(site, release) <= 0.6 * len(USERS) * RELEASE_BYTES
            assert 0 < sent_for(site, join) <= 1.05 * CACHE_BYTES
            assert 0 < sent_for(site, pin) <= 1.15 * PINNED_BYTES
            assert sent_for(site, lambda: all_fetch("pinned")) < PINNED_BYTES / 100
        for node in site.status()["nodes"]:
            assert node["cache_bytes"] <= CACHE_BYTES
        all_fetch("file-0")
