"""Tiers on real processes: counting, learning, listing, and a restart."""

import json

import pytest

from srds.common.model.config import read_config
from support.commands import KIB, invoke, make_library, wait_until
from support.service import up

SIZES = {f"pool/{number}.bin": 64 * KIB for number in range(8)}


def listed(*where):
    files = json.loads(invoke("ls", "--json", *where).stdout)["files"]
    return {file["name"]: (file["tier"], file["requests"]) for file in files}


@pytest.mark.slow
def test_a_file_that_is_asked_for_becomes_whole_and_stays_so(tmp_path):
    contents, state = make_library(tmp_path / "library", SIZES), tmp_path / "state"
    options = (tmp_path / "library", state, "-H", 3, "-r", 2, "-M", "25%")
    with up(*options) as net:
        assert set(listed("--state", state).values()) == {("coded", 0)}
        for name in ("pool/3.bin", "pool/5.bin") * 30:
            assert net.get("user-1", name).body == contents[name]
        for start in range(0, 64 * KIB, 4 * KIB):
            net.get("user-1", "pool/0.bin", Range=f"bytes={start}-{start + 4 * KIB - 1}")
        wanted = dict.fromkeys(SIZES, ("none", 0)) | {"pool/0.bin": ("none", 1)}
        wanted |= dict.fromkeys(("pool/3.bin", "pool/5.bin"), ("whole", 30))
        wait_until(lambda: listed("--state", state) == wanted and net.status()["ready"])
        assert listed("--url", net.urls["server"]) == listed("--url", net.urls["user-1"]) == wanted
        sent = net.sent("payload_bytes")
        assert net.get("user-2", "pool/3.bin").body == contents["pool/3.bin"]
        assert net.sent("payload_bytes") == sent
        wait_until(lambda: net.status()["tiers"]["requests"] == 62)
        assert 0.9 < net.status()["tiers"]["hit_rate"] < 1
    with up(*options) as net:
        assert listed("--state", state)["pool/5.bin"] == ("whole", 30)
        assert net.sent("placement_bytes") == 0


@pytest.mark.slow
def test_up_starts_from_a_log_and_a_pin(tmp_path):
    contents, state = make_library(tmp_path / "library", SIZES), tmp_path / "state"
    line = '::1 - - [06/May/2014:12:00:00 +0000] "GET /mirror/pool/6.bin HTTP/1.1" 200 65536\n'
    (tmp_path / "access.log").write_text(line * 40)
    options = ("-H", 1, "-r", 1, "-M", 2, "--popularity", tmp_path / "access.log", "--pin", "1.*")
    with up(tmp_path / "library", state, *options) as net:
        for name in ("pool/1.bin", "pool/6.bin"):
            assert net.get("user-1", name).body == contents[name]
        assert net.sent("payload_bytes") == 0
        wait_until(lambda: listed("--state", state)["pool/6.bin"] == ("whole", 41))
        assert "Hit rate: 100%" in invoke("status", "--state", state).stdout


def test_init_carries_the_counts_and_leaves_an_old_site_uniform(tmp_path):
    site = tmp_path / "site"
    (tmp_path / "counts.csv").write_text("file,requests\nfile-1,9\n")
    invoke("init", site, "--popularity", tmp_path / "counts.csv", "--busy", "1/2")
    for name in ("srds.toml", "stack.toml"):
        tiers = read_config(site / name)[0].tiers
        assert (tiers.popularity, tiers.busy, bool(tiers.start)) == ("learn", 0.5, True)
    before, _, rest = (site / "srds.toml").read_text().partition("[tiers]")
    (site / "srds.toml").write_text(before + rest[rest.index("[addresses]") :])
    invoke("init", site, "--overwrite")
    assert read_config(site / "srds.toml")[0].tiers.popularity == "uniform"
