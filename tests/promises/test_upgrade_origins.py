"""The second promise, for origins: what a release fetched and cached is served, and kept."""

import contextlib
import json
import random
import re
from urllib.parse import unquote, urljoin

import pytest

from srds.common.model.network import Network
from support.commands import KIB, MIB, wait_until
from support.installs import TODAY, on_releases
from support.origin import Origin
from support.service import http
from support.site import Site

pytestmark = [pytest.mark.slow, pytest.mark.timeout(600)]

NETWORK = Network.from_links({"relay": ["ann", "bob", "cat"]})
FRESH, STALE = "max-age=86400", "max-age=0"
# Each path as a client spells it, with its size and its Cache-Control.
FILES = {
    "with%20space.txt": (20 * KIB, FRESH),
    "pool/g++_12.deb": (30 * KIB, FRESH),
    "pool/libstdc%2b%2b_12.deb": (40 * KIB, FRESH),  # As apt spells a plus.
    "100%25.txt": (50 * KIB, FRESH),
    "twice%2520quoted": (60 * KIB, FRESH),
    "pinned.bin": (300 * KIB, FRESH),
    "stale": (10 * KIB, STALE),
    "strict": (11 * KIB, f"{STALE}, must-revalidate"),
    "large.iso": (5 * MIB + 123, FRESH),  # Last, so that the caches are shared out with it.
}
PAGE = b'<!doctype html><h1>A folder</h1><a href="../pool/g++_12.deb">The compiler</a>'


def fill(origin):
    """The files' bodies, by path. A request that has a body's ETag gets 304."""
    bodies = {}
    origin.put("/d/", PAGE, Content_Type="text/html", Cache_Control=FRESH, ETag='"same"')
    for path, (size, cache_control) in FILES.items():
        bodies[path] = body = random.Random(path).randbytes(size)
        origin.put(f"/{unquote(path)}", body, Cache_Control=cache_control, ETag='"same"')
    return bodies


def get(site, user, path):
    return http(f"{site.urls[user]}/files/mirror/{path}")


def assert_served(site, user, bodies):
    # The gateway may rewrite a page's link, which must still lead to its file.
    page = http(url := f"{site.urls[user]}/files/mirror/d/")
    assert (page.status, page.headers.get_content_type()) == (200, "text/html")
    link = re.search(b'href="(.*?)"', page.body)[1]
    assert page.body.replace(link, b"../pool/g++_12.deb") == PAGE
    assert http(urljoin(url, link.decode())).body == bodies["pool/g++_12.deb"]
    for path, body in bodies.items():
        reply = get(site, user, path)
        assert (reply.status, reply.body == body) == (200, True), (user, path)


def cache_bytes(site):
    return {user: site.status(user)["node"]["cache_bytes"] for user in NETWORK.users}


def is_cached(site):
    files = json.loads(http(site.urls["server"] + "/tiers").body)["files"]
    tiers = {file["name"]: file["tier"] for file in files}
    placed = (tiers["mirror/pinned.bin"], tiers["mirror/large.iso"]) == ("whole", "coded")
    return placed and site.status()["ready"] and min(cache_bytes(site).values()) > 2 * MIB


@on_releases("0.3.0")  # The first that has origins.
@pytest.mark.parametrize("origin_stops", ["after the upgrade", "before the upgrade"])
def test_the_files_of_an_origin_are_served_and_not_sent_again(release, tmp_path, origin_stops):
    with contextlib.ExitStack() as stack:
        origin = stack.enter_context(contextlib.closing(Origin()))
        bodies = fill(origin)
        options = [f"--origin=mirror={origin.url}", "--cache=3MB", "--pin=pinned.bin"]
        site = Site(release, tmp_path / "site", None, NETWORK, *options, "--popularity=uniform")
        stack.callback(site.close)
        site.start(release)
        site.wait_ready()
        assert_served(site, "ann", bodies)
        wait_until(lambda: is_cached(site), period_s=0.2)
        site.stop()
        site.start(release)  # It finishes any filling that was still to come.
        site.wait_ready()
        held = cache_bytes(site)
        site.stop()

        origin.asked.clear()
        if origin_stops == "before the upgrade":
            origin.close()
        site.start(TODAY)
        site.wait_ready()
        assert cache_bytes(site) == held
        if origin_stops == "after the upgrade":
            assert_served(site, "ann", bodies)
            assert site.received()["ann"] == 0, "a finished download was sent again"
            assert_served(site, "bob", bodies)  # From the server's store.
            assert "/strict" in {asked.path for asked in origin.asked}
            sent_whole = [a.path for a in origin.asked if a.headers["If-None-Match"] != '"same"']
            assert sent_whole == []
            origin.close()

        assert get(site, "cat", "pinned.bin").body == bodies["pinned.bin"]
        assert site.received()["cat"] == 0, "the pinned file was not whole in the cache"
        del bodies["strict"]
        assert_served(site, "cat", bodies)
        assert get(site, "cat", "strict").status >= 500
        assert site.received()["cat"] < sum(map(len, bodies.values())) - 2 * MIB
        site.wait_ready()
        assert site.sent("placement_bytes") == 0 and cache_bytes(site) == held
