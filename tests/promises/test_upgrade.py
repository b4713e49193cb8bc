"""The second promise: what any release stored opens whole under today's code."""

import contextlib
import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from srds.common.model.network import Network
from support.commands import KIB, MIB, make_library, wait_until
from support.installs import TODAY, on_releases
from support.networks import PAPER
from support.service import http
from support.site import Site, up

pytestmark = [pytest.mark.slow, pytest.mark.timeout(600)]

SIZE = 9 * MIB + 1234  # Several stripes.
each_kind_of_cache = pytest.mark.parametrize(
    "options", ["--scheme=srds", "--scheme=best", "--relay-cache=1"], ids=lambda text: text[2:]
)


def wants(shift):
    return {user: f"file-{(n + shift) % 6 + 1}" for n, user in enumerate(PAPER.users)}


def deliver(site, contents, demand, **headers):
    bodies = site.get_together(demand, **headers)
    assert bodies == {user: contents[file] for user, file in demand.items()}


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


def start_today_and_check_the_caches(site, contents, old_loads):
    """The files of `wants(0)` are still whole at their users, and others cost what they did."""
    site.start(TODAY)
    site.wait_ready()
    deliver(site, contents, wants(0))
    assert set(site.received().values()) == {0}, "a finished download was sent again"
    deliver(site, contents, wants(2), Srds_Party="6")
    assert server_payload(site) == pytest.approx(old_loads, rel=0.01)


def keys_and_configuration(folder):
    return {p: p.read_bytes() for p in (*folder.glob("keys/*/*"), *folder.glob("srds.toml"))}


def test_up_keeps_its_keys_and_caches(release, library, tmp_path):
    contents, state = make_library(library, [300 * KIB] * 3), tmp_path / "state"
    with up(release, library, state, "-H", 3, "-r", 2) as service:
        assert service.sent("placement_bytes") > 0
    written = keys_and_configuration(state)
    with up(TODAY, library, state, "-H", 3, "-r", 2) as service:
        assert service.get("user-1", "file-1").body == contents["file-1"]
        assert service.sent("placement_bytes") == 0
    assert len(written) == 7 and keys_and_configuration(state) == written


@pytest.mark.parametrize(("cache", "files", "lacked"), [("100%", 3, 0), ("2", 2, 2 / 3)])
def test_a_user_with_a_relay_to_itself_completes_whole_files_from_what_it_has(
    release, library, tmp_path, cache, files, lacked
):
    contents, size = make_library(library, [300 * KIB] * 3), 300 * KIB
    options = (library, tmp_path / "state", "-H", 1, "-r", 1, "-M", cache)
    with up(release, *options):
        pass
    with up(TODAY, *options, "--popularity=learn") as service:
        assert service.sent("placement_bytes") == pytest.approx(lacked * size, abs=2000)
        for name, content in contents.items():
            assert service.get("user-1", name).body == content
        assert service.sent("payload_bytes") == (3 - files) * size


def test_an_update_keeps_the_ports_and_the_library(release, library, tmp_path):
    make_library(library, [KIB] * 6)
    site = tmp_path / "site"
    release.run("init", site, "-H", 2, "-r", 1, "--port", 9100, "--library", library)
    TODAY.run("init", site, "--update", "-H", 3)
    start = json.loads((site / "start.json").read_text())
    assert start["ports"] == {"server": 9100, "user-1": 9101, "user-2": 9102, "user-3": 9103}
    assert start["library"] == str(library)
    compose = (site / "docker-compose.yml").read_text()
    assert str(library) in compose and "9103" in compose


def test_run_keeps_its_caches(release, library, tmp_path):
    make_library(library, [900 * KIB] * 6)
    words = ["run", library, "--out", tmp_path / "out", "--state", tmp_path / "state", "--json"]
    old = json.loads(release.run(*words))
    others = [f"--want=user-{user}=file-{7 - user}" for user in range(1, 7)]
    new = json.loads(TODAY.run(*words, *others))
    assert new["max_link_load"] == pytest.approx(old["max_link_load"], rel=0.002)
    assert {link["placement_bytes"] for link in new["links"]} == {0}


@on_releases("0.1.0")
@each_kind_of_cache
def test_whole_files_are_cut_into_stripes_once(release, library, tmp_path, options):
    contents = make_library(library, [SIZE] * 6)
    site = Site(release, tmp_path / "site", library, PAPER, "-M", 2, "--window", 60, options)
    with contextlib.closing(site):
        site.start(release)
        site.wait_ready()
        deliver(site, contents, wants(0))
        old_loads, first_fill = server_payload(site), site.sent("placement_bytes")
        interrupt(site, wants(1), sum(old_loads) * 2 // 3)
        written = keys_and_configuration(site.folder)

        site.start(TODAY)
        site.wait_ready()
        assert site.status()["stripe_bytes"] > 0 and 0 < site.sent("placement_bytes") <= first_fill
        site.stop()
        start_today_and_check_the_caches(site, contents, old_loads)
        deliver(site, contents, wants(1))
        assert site.sent("placement_bytes") == 0
        assert keys_and_configuration(site.folder) == written


@on_releases("0.1.0")
def test_up_cuts_whole_files_into_stripes(release, library, tmp_path):
    contents, state = make_library(library, [3 * MIB] * 16), tmp_path / "state"
    with up(release, library, state, "-H", 1, "-r", 1):
        pass
    with up(TODAY, library, state, "-H", 1, "-r", 1) as service:
        assert service.get("user-1", "file-1").body == contents["file-1"]
        wait_until(lambda: service.status()["ready"], 120, period_s=0.2)
        assert service.status()["stripe_bytes"] > 0
        assert service.get("user-1", "file-2").body == contents["file-2"]


@on_releases("0.2.0", "0.3.0")
@each_kind_of_cache
def test_nothing_is_sent_again_and_the_load_is_the_same(release, library, tmp_path, options):
    contents = make_library(library, [SIZE] * 6)
    # With so long a window, the six requests are coded together however busy the machine is.
    site = Site(release, tmp_path / "site", library, PAPER, "-M", 2, "--window", 60, options)
    with contextlib.closing(site):
        site.start(release)
        site.wait_ready()
        deliver(site, contents, wants(0), Srds_Party="6")  # So that no measured rate moves a load.
        old_loads, whole = server_payload(site), site.received()
        had = interrupt(site, wants(1), sum(old_loads) * 2 // 3)
        written = keys_and_configuration(site.folder)

        start_today_and_check_the_caches(site, contents, old_loads)

        before = site.received()
        deliver(site, contents, wants(1))
        resumed = sum(site.received().values()) - sum(before.values())
        assert sum(had.values()) > sum(whole.values()) / 4
        # The stripes that were still arriving were in memory only.
        assert resumed < sum(whole.values()) - sum(had.values()) / 3

        assert site.sent("placement_bytes") == 0
        assert set(site.received("placement").values()) == {0}
        assert keys_and_configuration(site.folder) == written


def tiers(site):
    files = json.loads(http(site.urls["server"] + "/tiers").body)["files"]
    return {file["name"]: (file["tier"], file["requests"]) for file in files}


def is_at_rest(status):
    return status["ready"] and not status["tiers"]["fill_bytes_to_come"]


@on_releases("0.2.0", "0.3.0")
def test_learnt_tiers_pins_and_groups_are_kept(release, library, tmp_path):
    sizes = {f"pool/{number}": MIB for number in range(8)} | {"pinned": MIB // 4, "big": 2 * SIZE}
    contents, network = make_library(library, sizes), Network.from_links({"relay": list("abcd")})
    options = ["-M", "2500kB", "--placement=grouped", "--max-subfiles=2", "--pin=pinned"]
    options += ["--popularity=learn", "--busy=100%", "--link-timeout=3", "--window=0"]
    site = Site(release, tmp_path / "site", library, network, *options)
    expected = {"pool/0": "whole", "pool/1": "coded", "pool/2": "coded", "big": "none"}

    def has_learnt():
        for name in ["pool/0"] * 8 + ["pool/1", "pool/2"]:
            assert site.get("a", name).body == contents[name]
        kinds = {name: tier for name, (tier, _) in tiers(site).items()}
        return kinds.items() >= expected.items()

    def has_filled(user):
        """By the disk, since 0.2.0 lists a tier, and says it is ready, before it fills."""
        with contextlib.suppress(FileNotFoundError):
            entries = (site.folder / "state" / user / "cache").iterdir()
            return sum(entry.stat().st_size > MIB / 2 for entry in entries) == 3

    with contextlib.closing(site):
        site.start(release)
        site.wait_ready()
        wait_until(has_learnt, period_s=0.5)
        wait_until(lambda: all(map(has_filled, network.users)), period_s=0.2)
        had = interrupt(site, {"b": "big"}, SIZE)["b"]
        site.start(release)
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
