"""`init --update` adds to lists and removes by name, and sizes are taken as they are meant."""

import pytest

from srds.common.model.config import read_config
from srds.common.model.errors import InputError
from srds.common.model.origins import read_credentials
from srds.deploy.site import CREDENTIALS_PATH
from srds.launch.node_config import read_node_config
from support.commands import invoke, make_library

A, B, NPM = (f"{name}=http://127.0.0.1:1/{name}" for name in ("a", "b", "npm"))


@pytest.fixture
def site(tmp_path):
    (tmp_path / "logins").write_text("a=Bearer one\nb=Bearer two\n")
    lists = [f"--origin={A}", f"--origin={B}", "--open-origin=a", "--pin=p", "--exclude=e"]
    lists += ["--include=.i", "--origin-credentials", tmp_path / "logins"]
    invoke("init", tmp_path / "site", "-H1", "-r1", "-M1GB", *lists)
    return tmp_path / "site"


def updated(site, *options):
    invoke("init", site, "--update", *options)
    return read_config(site / "srds.toml")[0]


def refusal(site, *options):
    before = (site / "srds.toml").read_bytes()
    said = invoke("init", site, "--update", *options, status=2).stderr
    assert (site / "srds.toml").read_bytes() == before
    return said


def credentials(site):
    return read_credentials(site / CREDENTIALS_PATH, read_config(site / "srds.toml")[0].tuning)


def test_lists_are_added_to_and_an_origin_replaces_that_of_its_name(site):
    more = [f"--origin={NPM}", f"--origin={A}/moved", "--open-origin=b", "--open-origin=a"]
    config = updated(site, *more, "--pin=q", "--pin=./p", "--exclude=f", "--include=.j")
    tuning = config.tuning
    assert (tuning.origins, tuning.open_origins) == ((f"{A}/moved", B, NPM), ("a", "b"))
    assert (config.tiers.pin, tuning.exclude) == (("p", "q"), ("e", "f"))
    assert tuning.include == (".i", ".j")


def test_removal_is_by_name_and_an_origin_takes_its_credentials_along(site):
    config = updated(
        site, "--remove-origin=a", "--remove-pin=p", "--remove-exclude=e", "--remove-include=.i"
    )
    tuning = config.tuning
    assert tuning.origins == (B,) and credentials(site) == {"b": "Bearer two"}
    assert tuning.open_origins == tuning.exclude == tuning.include == config.tiers.pin == ()
    assert updated(site, "--remove-origin-credentials=b").tuning.origins == (B,)
    assert not (site / CREDENTIALS_PATH).exists()


@pytest.mark.parametrize(
    ("kind", "listed"),
    [
        ("origin", "'a', 'b'"),
        ("origin-credentials", "'a', 'b'"),
        ("open-origin", "'a'"),
        ("pin", "'p'"),
        ("exclude", "'e'"),
        ("include", "'.i'"),
    ],
)
def test_removing_what_is_not_there_lists_what_is(site, kind, listed):
    assert f"no 'x'. It has {listed}\n" in refusal(site, f"--remove-{kind}=x")
    assert "add --update" in invoke("init", site, f"--remove-{kind}=x", status=2).stderr


def test_credentials_are_added_and_do_not_follow_an_origin_to_another_host(site, tmp_path):
    moved = "--origin=a=http://127.0.0.2:1/a"
    assert "--remove-origin-credentials a" in refusal(site, moved)
    (tmp_path / "logins").write_text("# new\r\nnpm = Bearer three\r\na=Bearer four")
    updated(site, moved, f"--origin={NPM}", "--origin-credentials", tmp_path / "logins")
    assert credentials(site) == {"a": "Bearer four", "b": "Bearer two", "npm": "Bearer three"}
    assert "one" not in (site / CREDENTIALS_PATH).read_text()


def test_the_servers_own_options_add_to_the_configuration(site):
    def tuning(**given):
        return read_node_config(
            "server", "server", site / "srds.toml", None, None, given
        ).config.tuning

    own = tuning(origins=(NPM,), open_origins=("b",), exclude=("f",), settle_s=9)
    assert (own.origins, own.exclude, own.settle_s) == ((A, B, NPM), ("e", "f"), 9)
    with pytest.raises(InputError, match="no origin 'npm'"):
        tuning(open_origins=("npm",))


@pytest.mark.parametrize("command", ["init", "up"])
@pytest.mark.parametrize(
    ("option", "hint"),
    [
        ("--origin-disk=20", "20GB"),
        ("--downloads=0.5", "0.5GB"),
        ("--cache=0.25", "25%"),
        ("--relay-cache=.5", "50%"),
        ("--network=network.toml", "10%"),
        ("--cache=500", "500GB"),
        ("--include=docs/*", "begins with a dot"),
    ],
)
def test_an_ambiguous_option_is_refused(library, tmp_path, monkeypatch, command, option, hint):
    make_library(library, [10] * 6)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "network.toml").write_text('[relays.r]\nusers = "a"\n[users.a]\ncache = 0.1\n')
    places = ("new", "--library", library) if command == "init" else (library, "--state=new")
    assert hint in invoke(command, *places, option, status=2).stderr
    assert not (tmp_path / "new").exists()


def test_ambiguous_sizes_that_are_stored_keep_their_meaning(tmp_path):
    invoke("init", tmp_path, "-H1", "-r1", "-M1/4", "--downloads=20B", "--origin-disk=20000000000")
    stored = (tmp_path / "srds.toml").read_text().replace("1/4", "0.25").replace("20B", "20")
    (tmp_path / "srds.toml").write_text(stored)
    config = updated(tmp_path, "--window=1")
    assert (config.coding.cache, config.tuning.downloads) == ("0.25", "20")


@pytest.mark.parametrize("sizes", [[], [10, 10]])
def test_a_cache_may_be_larger_than_the_folder_is_yet(tmp_path, library, sizes):
    make_library(library, sizes)
    invoke("init", tmp_path / "site", "--library", library, "--cache=500GB")
    assert updated(tmp_path / "site", "--cache=1TB", "--relay-cache=2TB").coding.cache == "1TB"
