"""`srds run` and `srds demo` on real processes."""

import filecmp
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from srds.common.model.errors import SrdsError
from srds.common.wire.messages import ByteCounts
from srds.common.wire.status import LinkEnd, OwnStatus
from srds.launch.one_round import agreed_counts
from support.commands import KIB, MIB, make_library, srds, srds_json


def run(library, *options):
    """The JSON of a run whose every file arrived intact."""
    result = srds_json("run", library, "--out", library.with_name("out"), *options)
    for user in result["users"]:
        assert user["verified"]
        assert Path(user["path"]) == library.with_name("out") / user["name"] / user["file"]
        assert filecmp.cmp(library / user["file"], user["path"], shallow=False)
    return result


def headers(result):
    return max(link["wire_bytes"] / link["payload_bytes"] - 1 for link in result["links"])


def test_the_papers_example(library, processes_under):
    make_library(library, [8 * MIB] * 6)
    result = run(library, "-H", 4, "-r", 2, "-M", 2)
    assert (result["format"], result["scheme"], result["max_link_load_exact"]) == (1, "srds", None)
    assert len(result["links"]) == 16 and len(result["users"]) == 6
    for link in result["links"]:
        assert link["load"] == pytest.approx(
            7 / 15 if link["from"] == "server" else 1 / 3, rel=0.001
        )
        assert link["payload_bytes"] == pytest.approx(link["load"] * 8 * MIB, abs=8)
    placed = [link["placement_bytes"] for link in result["links"]]
    assert sum(placed[4:]) == pytest.approx(6 * 16 * MIB, rel=0.01)  # Six caches.
    assert 1.2 * 48 * MIB < sum(placed[:4]) < sum(placed[4:])  # Holders share a server link.
    assert 0 < headers(result) < 0.01
    assert all(0.999 * 16 * MIB < user["cache_bytes"] <= 16 * MIB for user in result["users"])
    assert set(result["seconds"]) == {"startup", "placement", "planning", "delivery"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("relays", "files", "cache", "expected"), [(5, 10, 4, 437 / 1260), (6, 20, 3, 0.9819)]
)
def test_three_relays_for_each_user(library, relays, files, cache, expected):
    make_library(library, [MIB] * files)
    result = run(library, "-H", relays, "-r", 3, "-M", cache)
    assert result["max_link_load"] == pytest.approx(expected, rel=0.005)


def test_an_ordinary_folder_and_two_runs_at_once(tmp_path, processes_under):
    odd = os.fsdecode(b"caf\xe9 \n\x1b[31m=<b>")
    sizes = {"empty": 0, "one": 1, "a/b/few": 2, odd: 70 * KIB, "x" * 255: 5, "big": 3 * MIB + 1}
    for side in ("a", "b"):
        make_library(tmp_path / side / "library", sizes)
    (tmp_path / "b/library/dangling").symlink_to("nowhere")
    wants = ["--want", f"user-1={odd}", "--want", f"user-3={odd}"]
    with ThreadPoolExecutor() as pool:
        everyone = pool.submit(run, tmp_path / "a/library", "-M", "5/2")
        done = srds("run", tmp_path / "b/library", "--out", tmp_path / "b/out", "-H", 3, *wants)
    assert {user["file"] for user in everyone.result()["users"]} == set(sizes)
    assert "skipping 'dangling'" in done.stderr
    assert r"caf\xe9 \n\x1b[31m" in done.stdout and "asked for nothing" in done.stdout
    assert sorted(os.listdir(tmp_path / "b/out")) == ["user-1", "user-3"]


@pytest.mark.slow
def test_a_second_run_on_kept_state_places_nothing(library, tmp_path):
    make_library(library, [100 * KIB] * 2)
    options = ["-H", 2, "-r", 1, "-M", 1, "--relay-cache", "25%", "--state", tmp_path / "state"]
    first, second = run(library, *options), run(library, *options)
    assert all(link["placement_bytes"] for link in first["links"])
    assert not any(link["placement_bytes"] for link in second["links"])
    assert len(os.listdir(tmp_path / "state/state/relay-1/cache")) == 2


def test_the_run_fails_if_two_ends_count_differently():
    def end(peer, sent, received):
        return OwnStatus(None, [LinkEnd(peer, True, ByteCounts(sent), ByteCounts(received))])

    nodes = {"server": end("relay-1", 10, 0), "relay-1": end("server", 0, 9)}
    with pytest.raises(SrdsError, match="server sent 10 payload bytes, and relay-1 received 9"):
        agreed_counts((("server", "relay-1"),), nodes)


@pytest.mark.slow
@pytest.mark.timeout(600)
@pytest.mark.parametrize(
    ("relays", "files", "cache", "mib", "limit"), [(4, 6, 2, 64, 137 / 243), (6, 15, 5, 16, 0.6544)]
)
def test_decentralized_loads_near_their_limit(library, relays, files, cache, mib, limit):
    make_library(library, [mib * MIB] * files)
    result = run(library, "-H", relays, "-M", cache, "--placement", "decentralized")
    assert result["max_link_load"] == pytest.approx(limit, rel=0.03)
    assert headers(result) * mib < 0.02 * 64  # Their bytes follow the subfiles, not the size.


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_a_file_over_four_gib(library):
    with open(library / "huge", "wb") as file:
        for offset in (0, (1 << 31) - 3, (1 << 32) - 3, (1 << 32) + MIB):
            file.seek(offset)
            file.write(b"marker at %d" % offset)
    assert run(library, "-H", 2, "-r", 2, "-M", "10%")["max_link_load"] == pytest.approx(
        0.45, rel=1e-6
    )


def test_uploads_are_counted_at_the_sockets_and_reach_the_least_time(library, tmp_path):
    """With t = 2 of three users, the server sends one XOR of three, and each user one of two."""
    make_library(library, [300 * KIB] * 3)
    (network := tmp_path / "net.toml").write_text('[relays.hub]\nusers = ["a", "b", "c"]\n')
    result = run(library, "--network", network, "-M", 2, "--rate", "8Mbit/s", "--upload", "8Mbit/s")
    sent = {link["from"]: link for link in result["links"] if link["to"] == "hub"}
    assert sent.keys() == {"server", "a", "b", "c"}
    for link in sent.values():
        assert link["payload_bytes"] == pytest.approx(300 * KIB / 9, rel=0.02)
        assert link["load"] == link["planned_load"] and link["wire_bytes"] > link["payload_bytes"]
    assert result["time_s"] == pytest.approx(300 * KIB / 9 / 1e6, rel=0.02)
