"""`srds check`, on a network that `srds up` runs."""

import json
import socket

import pytest

from srds.common.model.errors import SrdsError
from srds.launch import check
from support.commands import KIB, invoke, make_library
from support.service import up


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    folder = tmp_path_factory.mktemp("check")
    make_library(folder / "library", [64 * KIB] * 3)
    options = "-H", 1, "-r", 1, "-M", "3/2", "--popularity=uniform"
    with up(folder / "library", folder / "state", *options) as service:
        yield service


@pytest.mark.xdist_group("check")
def test_it_counts_its_own_bytes_and_reaches_every_file(network):
    first = json.loads(invoke("check", "--state", network.state, "--rounds=1", "--json").stdout)
    assert first["users"] == [{"name": "user-1", "verified": ["file-1"], "error": None}]
    assert [link["load"] for link in first["links"]] == [0.5, 0.5]
    second = invoke("check", "--state", network.state).stdout
    assert "Verified 3 of the library's 3 files. Rounds: 2.\nThe server sent 64.0 KiB" in second
    assert "held these files already" in invoke("check", "--state", network.state).stdout


@pytest.mark.xdist_group("check")
def test_a_failed_fetch_fails_the_check(network, monkeypatch):
    def damaged(*_, **__):
        raise SrdsError("it arrived damaged")

    monkeypatch.setattr(check, "download", damaged)
    assert (
        "FAILED: it arrived damaged" in invoke("check", "--state", network.state, status=1).stdout
    )


@pytest.mark.xdist_group("check")
def test_a_user_is_not_a_server(network):
    user = network.urls["user-1"]
    assert (
        "not an srds server" in invoke("check", "--server", user, "--user", user, status=2).stderr
    )


def test_the_wait_for_an_absent_network_ends():
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = "{}:{}".format(*closed.getsockname())
        failed = invoke("check", "--server", address, "--user", address, "--wait=0", status=1)
    assert "not ready" in failed.stderr


def test_it_must_be_told_where_the_nodes_are(tmp_path):
    assert "give either" in invoke("check", status=2).stderr
    assert "not the state folder" in invoke("check", "--state", tmp_path, status=2).stderr
