"""A deployment that an earlier release made and filled goes on under today's code."""

import contextlib
import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from srds.common.model.network import Network
from support.commands import MIB, make_library, wait_until
from support.installs import TODAY
from support.networks import PAPER
from support.service import http
from support.site import Site

pytestmark = [pytest.mark.slow, pytest.mark.timeout(600)]

SIZE = 9 * MIB + 1234  # Several stripes, if it were cut into them.


def wants(shift):
    return {user: f"file-{(n + shift) % 6 + 1}" for n, user in enumerate(PAPER.users)}


def server_payload(site):
    return [link["payload_bytes"] for link in site.status()["links"] if link["from"] == "server"]


def interrupt(site, demand, after_bytes):
    """Cut the server's links in mid-delivery and kill every node. Returns what each user had."""

    def cut(_):
        site.tap.cut = True

    before, sprung = site.received(), site.tap.after(after_bytes, cut)
    with ThreadPoolExecutor() as pool:
        doomed = pool.submit(site.get_together, demand)
        assert sprung.wait(120)
        wait_until(lambda: not any(link["up"] for link in site.status()["links"]), period_s=0.2)
        had = {user: count - before[user] for user, count in site.received().items()}
        site.stop()
        assert doomed.exception()
    site.tap.cut = False
    return had


@pytest.mark.parametrize(
    "options", ["--scheme=srds", "--scheme=best", "--relay-cache=1"], ids=lambda text: text[2:]
)
def test_nothing_is_sent_again_and_the_load_is_the_same(release, library, tmp_path, options):
    contents = make_library(library, [SIZE] * 6)

    def deliver(demand, **headers):
        bodies = site.get_together(demand, **headers)
        assert bodies == {user: contents[file] for user, file in demand.items()}

    # With so long a window, the six requests are coded together however busy the machine is.
    site = Site(release, tmp_path / "site", library, PAPER, "-M", 2, "--window", 60, options)
    with contextlib.closing(site):
        site.start(release)
        site.wait_ready()
        deliver(wants(0))
        old_loads, whole = server_payload(site), site.received()
        had = interrupt(site, wants(1), sum(old_loads) * 2 // 3)
        written = {path: path.read_bytes() for path in site.folder.glob("keys/*/*")}
        written[site.folder / "srds.toml"] = (site.folder / "srds.toml").read_bytes()

        site.start(TODAY)
        site.wait_ready()
        deliver(wants(0))
        assert set(site.received().values()) == {0}, "a finished download was sent again"

        deliver(wants(2), Srds_Party="6")  # So that no link's measured rate moves the loads.
        assert server_payload(site) == pytest.approx(old_loads, rel=0.01)

        before = site.received()
        deliver(wants(1))
        resumed = sum(site.received().values()) - sum(before.values())
        assert sum(had.values()) > sum(whole.values()) / 4
        assert resumed < sum(whole.values()) - 0.8 * sum(had.values())

        assert site.sent("placement_bytes") == 0
        assert set(site.received("placement").values()) == {0}
        assert {path: path.read_bytes() for path in written} == written


def tiers(site):
    files = json.loads(http(site.urls["server"] + "/tiers").body)["files"]
    return {file["name"]: (file["tier"], file["requests"]) for file in files}


def is_at_rest(status):
    return status["ready"] and not status["tiers"]["fill_bytes_to_come"]


def test_learnt_tiers_pins_and_groups_are_kept(latest_release, library, tmp_path):
    sizes = {f"pool/{number}": MIB for number in range(8)} | {"pinned": MIB // 4, "big": 2 * SIZE}
    contents, network = make_library(library, sizes), Network.from_links({"relay": list("abcd")})
    options = ["-M", "2500kB", "--placement=grouped", "--max-subfiles=2", "--pin=pinned"]
    options += ["--popularity=learn", "--busy=100%", "--link-timeout=3", "--window=0"]
    site = Site(latest_release, tmp_path / "site", library, network, *options)
    expected = {"pool/0": "whole", "pool/1": "coded", "pool/2": "coded", "big": "none"}

    def has_learnt():
        for name in ["pool/0"] * 8 + ["pool/1", "pool/2"]:
            assert site.get("a", name).body == contents[name]
        kinds = {name: tier for name, (tier, _) in tiers(site).items()}
        return kinds.items() >= expected.items()

    def has_filled(user):
        """By the disk, since that release lists a tier, and says it is ready, before it fills."""
        with contextlib.suppress(FileNotFoundError):
            entries = (site.folder / "state" / user / "cache").iterdir()
            return sum(entry.stat().st_size > MIB / 2 for entry in entries) == 3

    with contextlib.closing(site):
        site.start(latest_release)
        site.wait_ready()
        wait_until(has_learnt, period_s=0.5)
        wait_until(lambda: all(map(has_filled, network.users)), period_s=0.2)
        had = interrupt(site, {"b": "big"}, SIZE)["b"]
        site.start(latest_release)
        site.wait_ready()
        wait_until(lambda: is_at_rest(site.status()))
        learnt = tiers(site)
        site.stop()
        assert learnt["pinned"][0] == learnt["pool/0"][0] == "whole" and learnt["pool/0"][1] >= 8

        site.start(TODAY)
        site.wait_ready()
        wait_until(lambda: is_at_rest(site.status()))
        assert tiers(site) == learnt and site.sent("placement_bytes") == 0
        for user, name in (("a", "pool/1"), ("c", "pinned"), ("d", "pool/0")):
            assert site.get(user, name).body == contents[name]
        assert set(site.received().values()) == {0}, "what a user held was sent again"

        assert site.get("d", "pool/2").body == contents["pool/2"]
        assert 0 < site.received()["d"] < MIB, "the cached part of a coded file was not used"
        assert site.get("b", "big").body == contents["big"]
        assert had > SIZE / 2 and site.received()["b"] < 2 * SIZE - 0.8 * had
