import json
import random

import numpy as np
import pytest
from click.testing import CliRunner

from srds.cli.main import srds
from srds.common.model.network import Network
from srds.replay.caches import Caching, LruCaching
from srds.replay.links import Requests, replay

MIB = 1 << 20
ONE_RELAY = Network.from_links({"relay": ["a", "b", "c", "d"]})


def replayed(rows, caching, network=ONE_RELAY):
    """Rows of time, user, file and bytes, over links of 1 MiB/s."""
    requests = Requests(*map(list, zip(*rows, strict=True)), [0] * len(rows))
    return replay(requests, network.with_defaults(rate="1Mibyte/s"), caching)


def test_downloads_share_a_link_and_a_small_one_goes_ahead():
    rows = [(0, 0, 0, 4 * MIB), (0, 1, 1, 4 * MIB), (1, 2, 2, MIB // 16), (100, 0, 3, MIB)]
    assert replayed(rows, Caching()).wait_s.tolist() == [8 + 1 / 16, 8 + 1 / 16, 1 / 16, 1]


def test_a_user_draws_on_all_its_relays():
    assert replayed([(0, 0, 0, 6 * MIB)], Caching(), Network.combination(3, 2)).wait_s[0] == 3


def test_lru_drops_the_oldest_and_relays_serve_their_other_users():
    asked = [(0, 1), (0, 2), (0, 1), (0, 3), (0, 1), (0, 2), (1, 2)]
    rows = [(10 * n, user, file, MIB) for n, (user, file) in enumerate(asked)]
    for relay_bytes, last in ((0, 1), (MIB, 0)):
        sent = replayed(rows, LruCaching(ONE_RELAY, [2 * MIB] * 4, [relay_bytes])).sent_bytes
        assert (sent / MIB).tolist() == [1, 1, 0, 1, 0, 1, last]


def estimate(folder, rows, *options):
    lines = ["time,client,file,bytes", *(",".join(map(str, row)) for row in rows)]
    (folder / "log.csv").write_text("\n".join(lines))
    arguments = ["estimate", str(folder / "log.csv"), "--rate=20Mbit/s", *options]
    result = CliRunner().invoke(srds, arguments, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout) if "--json" in options else result.stdout


def test_the_papers_round_has_the_papers_load(tmp_path):
    result = estimate(tmp_path, [(0.5, n, f"f{n}", 48 * MIB) for n in range(6)], "--json")
    assert result["caches"]["none"]["total_bytes"] == 6 * 48 * MIB
    assert result["caches"]["srds"]["total_bytes"] == pytest.approx(4 * 7 / 15 * 48 * MIB, 0.01)
    assert result["caches"]["srds"]["fill_bytes"] == pytest.approx(1.2 * 6 * 48 * MIB, 0.01)


def test_coding_helps_a_crowd_and_not_a_trickle(tmp_path):
    files = np.random.default_rng(0).integers(0, 20, 300)
    options = ("-H", "3", "-r", "2", "-M", "50%")
    crowd = estimate(tmp_path, [(n / 100, n % 3, f, MIB) for n, f in enumerate(files)], *options)
    assert "Verdict: srds helps" in crowd
    trickle = estimate(tmp_path, [(n * 9, n % 3, f, MIB) for n, f in enumerate(files)], *options)
    assert "a plain cache is as good" in trickle


def test_nothing_is_learnt_from_the_future(tmp_path):
    """Each file is asked for in one burst, so only hindsight could have it cached."""
    rows = [(10.5 * n, n % 6, f"f{n // 6}", MIB) for n in range(600)]
    caches = estimate(tmp_path, rows, "-M", "10%", "--json")["caches"]
    for kind in ("top-files", "srds"):
        assert caches[kind]["total_bytes"] > 0.8 * caches["none"]["total_bytes"]


def one_relay(folder, users):
    (folder / "network.toml").write_text(f"[relays.r]\nusers = {[f'u{n}' for n in range(users)]}")
    return f"--network={folder / 'network.toml'}"


def test_users_who_fetch_one_file_together_are_sent_it_once(tmp_path):
    """The last comes when the others have had half. It shares the rest, and then takes the head."""
    rows = [(0.5, n, "f", 40_000_000) for n in range(7)] + [(8.5, 7, "f", 40_000_000)]
    caches = estimate(tmp_path, rows, one_relay(tmp_path, 8), "-M", "0", "--json")["caches"]
    assert caches["lru"]["total_bytes"] == 8 * 40e6
    assert caches["srds"]["total_bytes"] == pytest.approx(1.5 * 40e6, rel=0.03)


def test_uploads_give_the_least_time(tmp_path):
    """On one relay it is (K - t) / (t + 1 + tKu) files, all of which the server's link is busy."""
    rows = [(0.5, n, f"f{n}", 48 * MIB) for n in range(8)]
    options = (one_relay(tmp_path, 8), "-M", "25%", "--popularity=uniform", "--upload=5Mbit/s")
    srds = estimate(tmp_path, rows, *options, "--downloads=0", "--json")["caches"]["srds"]
    assert srds["total_bytes"] == pytest.approx(6 / 7 * 48 * MIB, rel=0.01)


def test_a_neighbours_download_is_a_source(tmp_path):
    rows = [(0.5, 0, "f", MIB), (60.5, 1, "f", MIB)]
    options = (one_relay(tmp_path, 2), "-M", "100%", "--downloads=1GB", "--json")
    # A quick neighbour sends all of it, and a slow one its share beside the server's 20 Mbit/s.
    for upload, files in (("180Mbit/s", 1), ("5Mbit/s", 1.8)):
        caches = estimate(tmp_path, rows, *options, f"--upload={upload}")["caches"]
        assert caches["srds"]["total_bytes"] == pytest.approx(files * MIB, abs=1)
        assert caches["sharded"]["total_bytes"] == MIB


def test_of_three_equal_days_the_verdict_is_that_of_warm_caches(tmp_path):
    """Each user wants the same two files every day, which LRU holds from the first day on."""
    day = [(n + 0.5, n % 6, f"f{n % 12}", MIB) for n in range(24)]
    rows = [(at + 86_400 * number, *rest) for number in range(3) for at, *rest in day]
    result = estimate(tmp_path, rows, "-M", "2", "--json")
    lru, srds = result["caches"]["lru"], result["caches"]["srds"]
    assert (result["warm_up_seconds"], result["srds_helps"]) == (86_399.5, False)
    assert (lru["total_bytes"], lru["busiest_hour_bytes"], lru["warm_bytes"]) == (12 * MIB, 0, 0)
    assert srds["first_fill_bytes"] == 0 < srds["fill_bytes"]


def test_a_link_that_is_never_idle_fills_caches_from_the_downloads(tmp_path):
    """Uncached, these would take twice the link."""
    rows = [(20.0 * n + 0.5, n % 2, "hot", 100 * 10**6) for n in range(400)]
    options = (one_relay(tmp_path, 2), "-M", "100%", "--json")
    srds = estimate(tmp_path, rows, *options)["caches"]["srds"]
    assert srds["total_bytes"] + srds["fill_bytes"] <= 2 * 100 * 10**6


def test_mapped_clients_share_their_users_cache(tmp_path):
    (tmp_path / "map.csv").write_text("client,user\nx,user-1\ny,user-1\n")
    rows = [(0, "x", "f", MIB), (50, "y", "f", MIB)]
    dealt = estimate(tmp_path, rows, "-M", "100%", "--json")
    mapped = estimate(tmp_path, rows, "-M", "100%", "--json", f"--clients={tmp_path / 'map.csv'}")
    assert [r["caches"]["lru"]["total_bytes"] for r in (dealt, mapped)] == [2 * MIB, MIB]


@pytest.mark.slow
def test_the_plot_is_written(tmp_path):
    estimate(tmp_path, [(n, n, n % 9, MIB) for n in range(99)], f"--out={tmp_path / 'plot.png'}")
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def skewed_days(users):
    rng = random.Random(0)
    files = rng.choices(range(200), [1 / rank**0.8 for rank in range(1, 201)], k=3000)
    return [(60 * n + 0.5, rng.randrange(users), f"f{file}", MIB) for n, file in enumerate(files)]


@pytest.mark.parametrize("above", ["", "[relays.hub]\nusers = 'a, b, c, d'\n"])
def test_on_links_of_their_own_srds_sends_no_more_than_a_plain_cache(tmp_path, above):
    tables = "".join(f"[users.{user}]\nrate = '8 Mbit/s'\n" for user in "abcd")
    (path := tmp_path / "network.toml").write_text(above + tables)
    options = (f"--network={path}", "--cache=10%", "--rate=1Gbit/s", "--json")
    result = estimate(tmp_path, skewed_days(4), *options)
    caches = result["caches"]
    assert (result["lone_users"], result["from_origin"], caches["srds"]["fill_bytes"]) == (
        4,
        True,
        0,
    )
    assert (
        caches["srds"]["total_bytes"]
        < caches["lru"]["total_bytes"]
        == caches["sharded"]["total_bytes"]
    )
    assert caches["none"]["mean_wait_s"] == pytest.approx(MIB / 1e6, rel=0.01)
    ahead = estimate(tmp_path, skewed_days(4), *options, "--files-from=folder")["caches"]["srds"]
    assert ahead["fill_bytes"] == pytest.approx(0.4 * result["library_bytes"], rel=0.05)


def test_the_verdict_names_the_sharded_cache_where_that_is_best(tmp_path):
    options = (one_relay(tmp_path, 4), "--cache=20%", "--json")
    result = estimate(tmp_path, skewed_days(4), *options, "--upload=10Mbit/s")
    assert result["best"] == "sharded" and "sharded" in result["verdict"].splitlines()[0]
    assert estimate(tmp_path, skewed_days(4), *options)["best"] != "sharded"
