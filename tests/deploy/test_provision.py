"""`srds provision`, with folders for volumes."""

import os

import pytest

from srds.common.model.config import read_config
from srds.common.net.keys import read_keys
from support.commands import invoke

NODES = ("server", "relay-1", "user-1")


@pytest.fixture
def provision(tmp_path):
    invoke("init", tmp_path / "site", "-H", 1, "-r", 1)
    for node in NODES:
        (tmp_path / node).mkdir()
    me = f"{os.getuid()}:{os.getgid()}"
    common = [f"--config={tmp_path}/site/srds.toml", f"--owner={me}", f"--server-owner={me}"]
    return lambda *options, **kw: invoke("provision", tmp_path, *common, *options, **kw)


def test_keys_are_made_once(provision, tmp_path):
    provision()
    first = {node: read_keys(tmp_path / node) for node in NODES}
    assert first["relay-1"].peers == {n: first[n].public for n in ("server", "user-1")}
    assert read_config(tmp_path / "user-1/srds.toml")[0].addresses["relay-1"] == "relay-1:7400"
    provision()
    assert {node: read_keys(tmp_path / node) for node in NODES} == first


def test_given_keys_are_copied(provision, tmp_path):
    provision(f"--keys={tmp_path}/site/keys")
    assert all(read_keys(tmp_path / n) == read_keys(tmp_path / "site/keys" / n) for n in NODES)


def test_the_library_changes_between_the_sample_and_the_mount(provision, tmp_path):
    library = tmp_path / "server/library"
    provision()
    made = (library / "file-1").stat()
    provision("--library=")
    assert (library / "file-1").stat().st_ctime_ns == made.st_ctime_ns
    for _ in range(2):
        provision("--library=./films")
        assert os.readlink(library) == "/library"
    provision()
    assert not library.is_symlink() and (library / "file-1").stat().st_size == made.st_size


def test_bad_input_is_named(provision, tmp_path):
    assert "UID:GID" in provision("--server-owner=me", status=2).stderr
    (tmp_path / "user-1").rmdir()
    assert "no volume for 'user-1'" in provision(status=2).stderr
