"""A fault that an operator must mend is one line in the log, and reaches the status and clients."""

import contextlib
import os
import re
import resource
import shutil
import socket
import subprocess

import psutil
import pytest

import srds
from support.commands import KIB, MIB, invoke, make_library, wait_until
from support.installs import TODAY, on_releases
from support.site import Site

LINE = srds.Network.combination(1, 1)
slow = pytest.mark.slow


@pytest.fixture
def site(library, tmp_path, processes_under):
    make_library(library, [3 * MIB, 10 * KIB])
    options = ["--link-timeout=2.5", "--request-timeout=1", "--popularity=uniform"]
    with contextlib.closing(Site(TODAY, tmp_path / "site", library, LINE, *options)) as made:
        yield made


def is_shown(site, node, words):
    wait_until(lambda: words in site.status(node).get("node", {}).get("problem", ""))


def is_logged_once(site, node, words):
    wait_until(lambda: words in site.log(node), period_s=0.1)
    assert site.log(node).count(words) == 1


def reaches_the_client(site, words):
    wait_until(lambda: words in site.get("user-1", "file-2").body.decode("latin-1"))
    assert (
        words
        in invoke("get", "file-2", "--url", site.urls["user-1"], "-o", site.folder, status=1).stderr
    )


def server_status(site):
    return invoke("status", "--url", site.urls["server"]).stdout


@slow
def test_a_relay_with_the_keys_of_another_deployment(site, tmp_path):
    invoke("init", tmp_path / "other", "-H", 1, "-r", 1)
    site.start(TODAY, "server", "user-1")
    site.start(TODAY, "relay-1", options=[f"--keys={tmp_path}/other/keys/relay-1"])
    wait_until(lambda: "wrong keys tries to connect, perhaps relay-1" in server_status(site))
    assert re.search(r"relay-1 +DOWN .* its own log", server_status(site))
    is_logged_once(site, "relay-1", "what listens there has another key")
    reaches_the_client(site, "keys from one `srds init`")
    is_logged_once(site, "server", "wrong keys")
    assert f"no link to server at 127.0.0.1:{site.tap.address[1]}" in site.log("relay-1")

    site.stop("relay-1")
    site.start(TODAY, "relay-1")
    wait_until(lambda: not any(n["problem"] or not n["ready"] for n in site.status()["nodes"]))


@slow
def test_a_key_that_is_not_listed(site):
    file = site.folder / "keys/user-1/keys.json"
    file.write_text(re.sub(r'"secret": ".{8}', '"secret": "AAAAAAAA', file.read_text()))
    site.start(TODAY)
    reaches_the_client(site, "it refuses this node's key")
    wait_until(lambda: re.search("relay-1 .* wrong keys .* perhaps user-1", server_status(site)))


@slow
def test_only_one_end_is_insecure(site):
    site.start(TODAY, "server")
    site.start(TODAY, "relay-1", options=["--insecure"])
    is_shown(site, "relay-1", "or both --insecure")


@slow
@pytest.mark.parametrize(
    "cause", ["nothing listens there", "its host name is not known", "open but silent"]
)
def test_a_wrong_address(site, cause):
    with socket.socket() as other:
        other.bind(("127.0.0.1", 0))
        if "silent" in cause:
            other.listen()
        # No resolver is asked about a name with an empty label.
        address = f"{'no..host' if 'name' in cause else '127.0.0.1'}:{other.getsockname()[1]}"
        config = site.folder / "srds.toml"
        config.write_text(config.read_text().replace(f"127.0.0.1:{site.tap.address[1]}", address))
        site.start(TODAY, "relay-1", "user-1")
        reaches_the_client(site, f"relay-1 says: no link to server at {address}")
        is_logged_once(site, "relay-1", cause)
        assert cause in invoke("status", "--url", site.urls["relay-1"]).stdout


@slow
@pytest.mark.timeout(600)
@pytest.mark.parametrize("old", ["server", "relay-1"])
@on_releases("0.2.0")
def test_a_node_of_another_wire_format(site, release, old):
    new = "relay-1" if old == "server" else "server"
    config = site.folder / "srds.toml"
    release.run(
        "init", site.folder / "old", "-H", 1, "-r", 1, "--link-timeout=2.5", "--request-timeout=1"
    )
    addresses = re.compile(r"\[addresses\][^[]*")
    written = (site.folder / "old/srds.toml").read_text()
    config.write_text(addresses.sub(addresses.search(config.read_text())[0], written))
    site.start(release, old)
    site.start(TODAY, new, "user-1")
    is_logged_once(site, new, "wire format 2, where this node speaks")
    reaches_the_client(site, "upgrade srds")
    assert "upgrade srds" in invoke("status", "--url", site.urls[new]).stdout


@slow
def test_a_full_disk(site):
    state = site.folder / "state/user-1"
    state.mkdir(parents=True)
    if not shutil.which("mount") or subprocess.call(
        ["mount", "-t", "tmpfs", "-o", "size=512k", "full", state]
    ):
        pytest.skip("only root can mount a small disk")
    try:
        site.start(TODAY)
        wait_until(lambda: re.search("user-1 .* No space left .* free some", server_status(site)))
        is_logged_once(site, "user-1", "cannot write the cache")
        assert site.get("user-1", "file-1").body == (site.library / "file-1").read_bytes()
        is_logged_once(site, "user-1", "cannot write the download")
    finally:
        site.stop()
        subprocess.check_call(["umount", state])


@slow
def test_too_few_descriptors(site):
    def limit(soft, hard):
        return lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))

    site.start(TODAY, "server", preexec_fn=limit(16, 16))
    assert site.processes["server"].wait(60) == 2
    is_logged_once(site, "server", "too few file descriptors (16) to start: raise the hard limit")

    site.start(TODAY, preexec_fn=limit(16, 64))
    site.wait_ready()
    relay = psutil.Process(site.processes["relay-1"].pid)
    assert relay.rlimit(resource.RLIMIT_NOFILE) == (64, 64)
    with contextlib.ExitStack() as crowd:
        for _ in range(64):
            crowd.enter_context(socket.create_connection(site.data["relay-1"].getsockname()))
        wait_until(lambda: re.search(r"relay-1 .* descriptors \(64\)", server_status(site)))
    is_logged_once(site, "relay-1", "too few file descriptors")

    user = psutil.Process(site.processes["user-1"].pid)
    taken = {int(name) for name in os.listdir(f"/proc/{user.pid}/fd")}
    room_for_a_client = min(set(range(64)) - taken) + 1
    user.rlimit(resource.RLIMIT_NOFILE, (room_for_a_client, 64))
    reply = site.get("user-1", "file-2")
    assert reply.status == 503 and b"Too many open files: raise the hard limit" in reply.body
    assert "Traceback" not in site.log("user-1")
