"""Files that a user has whole, in its cache or among its downloads."""

import contextlib
import json
import os
import shutil
from http.client import HTTPResponse

import pytest

from support.commands import KIB, MIB, make_library, wait_until
from support.pages import paused_client
from support.service import http, up

pytestmark = pytest.mark.xdist_group("hits")
SIZES = {"small": 20_000, "medium": 300 * KIB, "large": 9 * MIB + 5}
RANGES = [(0, 1), (5, 15_000), (MIB - 3, MIB + 3), (70_000, 5 * MIB + 1), (9 * MIB, 10 * MIB)]
USERS = {"cached": "100%", "downloaded": "0"}


@pytest.fixture(scope="module")
def net(tmp_path_factory):
    """The user "cached" has every file in its cache, and the other has downloaded each."""
    folder = tmp_path_factory.mktemp("hits")
    contents = make_library(folder / "library", SIZES)
    make_library(folder / "library", {"newer": MIB, "newest": MIB})
    tables = [f'[users.{user}]\ncache = "{cache}"\n' for user, cache in USERS.items()]
    (folder / "net.toml").write_text(f"[relays.a]\nusers = {list(USERS)}\n{''.join(tables)}")
    options = "--network", folder / "net.toml", "--popularity=uniform", "--downloads=11MiB"
    with up(folder / "library", folder / "state", *options) as made:
        made.contents = contents
        for name in SIZES:
            assert made.get("downloaded", name).headers["Cache-Status"] == "srds; fwd=miss"
        yield made


def folder_of(net, user):
    return net.state / "state" / user


def on_disk(net, user):
    files = [path for path in folder_of(net, user).rglob("*") if path.is_file()]
    assert files
    return {path: (path.stat().st_size, path.stat().st_mtime_ns) for path in files}


def get(net, user, name, **headers):
    reply = net.get(user, name, **headers)
    return reply.headers["Cache-Status"], reply.body


def requests(net, node):
    listed = json.loads(http(net.urls[node] + "/tiers").body)["files"]
    return {file["name"]: file["requests"] for file in listed}


@pytest.mark.parametrize("user", USERS)
def test_a_hit_writes_nothing_and_sends_nothing(net, user):
    files, sent = on_disk(net, user), net.sent("payload_bytes")
    for name, content in net.contents.items():
        assert get(net, user, name) == ("srds; hit", content)
        for start, stop in (span for span in RANGES if span[0] < len(content)):
            asked = f"bytes={start}-{stop - 1}"
            assert get(net, user, name, Range=asked) == ("srds; hit", content[start:stop])
    parts = get(net, user, "large", Range="bytes=9-99999,-70000")[1]
    assert net.contents["large"][9:100_000] in parts and net.contents["large"][-70_000:] in parts
    assert (on_disk(net, user), net.sent("payload_bytes")) == (files, sent)


@pytest.mark.parametrize("user", USERS)
def test_a_short_hit_has_the_same_headers_with_and_without_a_condition(net, user):
    replies = net.get(user, "small"), net.get(user, "small", If_None_Match='"other"')
    plain, conditional = ({**reply.headers, "Date": ""} for reply in replies)
    assert plain == conditional and plain["Content-Length"] == str(SIZES["small"])


def test_a_site_tells_what_is_on_its_own_disk(net):
    def tiers(user):
        return {file["tier"] for file in json.loads(http(net.urls[user] + "/tiers").body)["files"]}

    assert (tiers("cached"), tiers("downloaded")) == ({"whole"}, {"none"})
    statuses = [net.get(user, "newest", "HEAD").headers["Cache-Status"] for user in USERS]
    assert statuses == ["srds; hit", "srds; fwd=miss"]


def test_hits_count_for_popularity_and_first_bytes(net):
    def first_bytes():
        return net.status("cached")["node"]["first_bytes"]

    before, firsts, at_server = requests(net, "cached"), first_bytes(), requests(net, "server")
    for _ in range(5):
        net.get("cached", "small")
    for half in ("0-153599", "153600-"):
        net.get("cached", "medium", Range=f"bytes={half}")
    net.get("cached", "large", "HEAD")
    added = {name: requests(net, "cached")[name] - before[name] for name in SIZES}
    assert (added, first_bytes() - firsts) == ({"small": 5, "medium": 1, "large": 0}, 7)
    wait_until(lambda: requests(net, "server")["small"] >= at_server["small"] + 5)


def test_a_hit_keeps_its_download_from_making_room(net):
    for name in ("newer", *SIZES):
        net.get("downloaded", name)
    net.status("downloaded")  # The node has then heard of those hits.
    net.get("downloaded", "newest")
    assert [get(net, "downloaded", name)[0] for name in SIZES] == ["srds; hit"] * 3
    assert get(net, "downloaded", "newer")[0] == "srds; fwd=miss"
    for name in SIZES:
        net.get("downloaded", name)


def test_what_is_not_a_plain_hit_says_so(net):
    assert get(net, "cached", "small", Srds_Party="1") == (
        "srds; fwd=bypass",
        net.contents["small"],
    )
    assert get(net, "cached", "missing")[0] == get(net, "cached", "")[0] == "srds"


def test_a_paused_hit_outlives_the_shortening_of_its_file(net):
    entry = max(
        (folder_of(net, "cached") / "cache").iterdir(), key=lambda path: path.stat().st_size
    )
    with paused_client(net.urls["cached"], "/files/large") as client:
        (reply := HTTPResponse(client)).begin()
        head = reply.read(MIB + 100_000)
        os.truncate(entry, len(head) + 20_000)  # Among the bytes that wait in the socket.
        assert reply.headers["Cache-Status"] == "srds; hit"
        assert head + reply.read() == net.contents["large"]
    wait_until(lambda: get(net, "cached", "large")[0] == "srds; hit", period_s=0.2)


@pytest.mark.parametrize("user", USERS)
def test_a_paused_hit_is_not_changed_by_damage(net, user):
    """All but the first bytes of every file, since the client may pause in any block."""
    with paused_client(net.urls[user], "/files/large") as client:
        (reply := HTTPResponse(client)).begin()
        head = reply.read(MIB + 100_000)
        assert reply.headers["Cache-Status"] == "srds; hit"
        for path, (size, _) in on_disk(net, user).items():
            if size > MIB:  # The user may already have removed it, having met the damage.
                with contextlib.suppress(FileNotFoundError), open(path, "r+b") as file:
                    file.seek(1000)
                    file.write(bytes(size - 2000))
        assert head + reply.read() == net.contents["large"]
    wait_until(lambda: get(net, user, "large")[0] == "srds; hit", period_s=0.2)


@pytest.mark.parametrize("user", USERS)
def test_damage_is_never_handed_over(net, user):
    for path, (size, _) in on_disk(net, user).items():
        if path.parent.name in ("cache", "downloads") and size >= SIZES["small"]:
            with open(path, "r+b") as file:
                file.seek(size - 100)
                file.write(bytes(8))
    assert {name: get(net, user, name)[1] for name in SIZES} == net.contents


def test_downloads_that_someone_removed_are_fetched_again(net):
    shutil.rmtree(folder_of(net, "downloaded") / "downloads")
    for name, content in net.contents.items():
        assert get(net, "downloaded", name) == ("srds; fwd=miss", content)
