"""`srds up`, its HTTP gateway and its clients."""

import json
import os
import signal

import psutil
import pytest

from support.commands import KIB, invoke, make_library, srds, wait_until
from support.service import http, up

pytestmark = pytest.mark.xdist_group("up")
ODD = os.fsdecode(b'<b>"caf\xe9"\r\nX-Injected: 100% #1?.html')
SIZES = {"film.mp4": 900 * KIB, "docs/notes.txt": 5000, "empty": 0, ODD: 77}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("up")


@pytest.fixture(scope="module")
def contents(folder):
    return make_library(folder / "library", SIZES)


@pytest.fixture(scope="module")
def net(folder, contents):
    with up(folder / "library", folder / "state", "-H", 3, "-M", "50%", "--window", 0.05) as made:
        yield made


def test_the_announcement_lists_every_node(net):
    nodes = net.announced["nodes"]
    assert [node["role"] for node in nodes] == ["server", *["relay"] * 3, *["user"] * 3]
    assert all(
        node["url"].startswith("http://127.0.0.1:") for node in nodes if node["role"] != "relay"
    )


def test_every_listed_file_can_be_fetched(net, contents):
    listed = json.loads(http(f"{net.urls['user-1']}/files").body)["files"]
    assert {file["name"]: file["size"] for file in listed} == SIZES
    for file in listed:
        reply = http(net.urls["user-1"] + file["url"])
        assert (reply.status, reply.body) == (200, contents[file["name"]])
        assert "X-Injected" not in reply.headers
    assert "round 1: planning" in net.log()


def test_names_stay_text_in_the_page_for_browsers(net):
    page = http(net.urls["user-1"], Accept="text/html").body
    assert b"&lt;b&gt;" in page and b"<b>" not in page


def test_head_and_a_matching_etag_move_no_data(net):
    rounds = net.status()["rounds_total"]
    head = net.get("user-2", "film.mp4", "HEAD")
    assert (head.status, head.headers["Content-Length"], head.headers["Content-Type"]) == (
        200,
        str(900 * KIB),
        "video/mp4",
    )
    assert net.get("user-2", "film.mp4", If_None_Match=head.headers["ETag"]).status == 304
    assert net.status()["rounds_total"] == rounds


@pytest.mark.parametrize(
    ("asked", "status", "part"),
    [
        ("10-19", 206, slice(10, 20)),
        ("300000-", 206, slice(300_000, None)),
        ("-7", 206, slice(-7, None)),
        ("-99999999", 206, slice(None)),
        ("5-99999999", 206, slice(5, None)),
    ],
)
def test_ranges(net, contents, asked, status, part):
    reply = net.get("user-3", "film.mp4", Range=f"bytes={asked}")
    assert (reply.status, reply.body) == (status, contents["film.mp4"][part])


def test_refusals(net):
    assert net.get("user-3", "film.mp4", Range="bytes=99999999-").status == 416
    for name in ("missing", "missing/", "../state/srds.toml"):
        assert net.get("user-1", name).status == net.get("user-1", name, "HEAD").status == 404
    assert net.get("user-1", "film.mp4", "DELETE").status == 405
    assert net.get("user-1", "film.mp4", Host="rebound.example").status == 403


def test_the_clients(net, contents, tmp_path):
    state = ["--state", net.state]
    assert "docs/notes.txt" in invoke("ls", *state).stdout
    assert "server -> relay-1" in invoke("status", *state).stdout
    assert "relay-1 -> user-1" in invoke("status", "--url", net.urls["user-1"]).stdout
    invoke("get", "docs/notes.txt", "-o", tmp_path, *state, "--user", "user-2")
    assert "exists" in invoke("get", "docs/notes.txt", "-o", tmp_path, *state, status=2).stderr
    assert "no file 'nope'" in invoke("get", "nope", "-o", tmp_path, *state, status=2).stderr
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {
        "notes.txt": contents["docs/notes.txt"]
    }


def test_keys_are_private_and_the_state_has_one_owner(net, folder):
    assert not any(path.stat().st_mode & 0o077 for path in net.state.glob("keys/*/*"))
    assert "in use" in srds("up", folder / "library", "--state", net.state, status=2).stderr


@pytest.mark.slow
def test_a_dead_node_is_restarted_and_a_restart_places_nothing(library, tmp_path, processes_under):
    contents = make_library(library, [200 * KIB] * 2)
    options = (library, tmp_path / "state", "-H", 2, "-r", 1, "-M", "50%", "--popularity=uniform")
    with up(*options) as first:
        assert first.sent("placement_bytes") > 400 * KIB
        os.kill(old := first.pid("user-1"), signal.SIGKILL)
        wait_until(lambda: first.pid("user-1") != old and not psutil.pid_exists(old))
        assert first.get("user-1", "file-2").body == contents["file-2"]
    assert first.process.returncode == 0 and not processes_under()
    with up(*options) as second:
        assert second.get("user-2", "file-1").body == contents["file-1"]
        assert second.sent("placement_bytes") == 0
        added = make_library(library, {"added": 100 * KIB})
        wait_until(lambda: second.sent("placement_bytes") >= 100 * KIB, period_s=0.1)
        assert second.get("user-1", "added").body == added["added"]
        assert second.sent("placement_bytes") == pytest.approx(100 * KIB, rel=0.02)
