"""`srds init` and the files that it writes, with no engine."""

import contextlib
import random
import re
import runpy
import subprocess
import tomllib
from pathlib import Path

import pytest
import yaml

from srds.common.model.config import read_config
from srds.common.model.network import Network
from srds.common.net.keys import read_keys
from srds.deploy.containers import MAX_RELAY_NETWORKS, containers_of
from support.commands import KIB, SRDS, invoke, make_library, srds_json

ROOT = Path(__file__).parents[2]


@pytest.fixture
def site(tmp_path):
    return tmp_path / "site"


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def load(path):
    return yaml.safe_load(path.read_bytes())


def test_the_top_level_files_are_the_generators():
    for name, text in runpy.run_path(ROOT / "deploy/regenerate.py")["top_level_files"]().items():
        assert (ROOT / name).read_text() == text.decode(), "run `python deploy/regenerate.py`"


def test_a_pattern_that_starts_with_the_librarys_path_gets_a_warning(site, library, monkeypatch):
    make_library(library, {"a": KIB, "b": KIB})
    monkeypatch.chdir(library.parent)
    options = ("--library", library.name, "-H1", "-r1", "--overwrite", "--pin=tomorrow/*")
    slips = (f"--pin=./{library.name}/a", f"--exclude={library}/b")
    said = invoke("init", site, *options, *slips).output
    assert re.findall(r"inside the library: write '(.*)'", said) in (["a", "b"], ["b", "a"])
    assert "1 relay and 1 user." in said
    (library / library.name).mkdir()
    assert "matches no file" not in invoke("init", site, *options, slips[0]).output


def test_both_build_contexts_hold_every_package(site):
    invoke("init", site)
    own, copied = (
        tomllib.loads((f / "pyproject.toml").read_text()) for f in (ROOT, site / "image")
    )
    assert copied["tool"]["setuptools"]["packages"] == own["tool"]["setuptools"]["packages"]
    assert len(copied["project"]["dependencies"]) == len(own["project"]["dependencies"])
    admitted = (ROOT / ".dockerignore").read_text().splitlines()
    for folder in ("srds", "server", "relay", "user", "common"):
        assert f"!{folder}" in admitted
        copy = site / "image" / "srds" / folder.removeprefix("srds")
        for file in [*(ROOT / folder).rglob("*.py"), *(ROOT / folder).rglob("assets/*")]:
            assert (copy / file.relative_to(ROOT / folder)).exists()


def test_each_node_has_a_private_key_that_is_written_nowhere_else(site):
    invoke("init", site, "-H", 3, "-r", 2, "-M", 1, "--window", 2)
    config, network = read_config(site / "srds.toml")
    assert (config.coding.cache, config.tuning.window_s) == ("1", 2)
    assert network == Network.combination(3, 2)
    everything = b"".join(contents(site).values()).decode()
    for node in ("server", *network.relays, *network.users):
        file = site / "keys" / node / "keys.json"
        assert read_keys(file).node == node
        assert not file.stat().st_mode & 0o077
        assert everything.count(load(file)["secret"]) == 1


@pytest.mark.parametrize("file", ["docker-compose.yml", "stack.yml"])
@pytest.mark.parametrize("relays", [4, MAX_RELAY_NETWORKS, 40])
def test_networks_join_each_link_and_keep_users_from_the_server(site, file, relays):
    invoke("init", site, "-H", relays, "-r", 1, "-M", 0)
    document, (_, network) = load(site / file), read_config(site / "srds.toml")
    joined = {name: set(s.get("networks", ())) for name, s in document["services"].items()}
    assert len(document["networks"]) <= MAX_RELAY_NETWORKS + 1
    assert all(joined[upper] & joined[lower] for upper, lower in network.named_links)
    assert not any(joined["server"] & joined[user] for user in network.users)


def test_compose_publishes_on_loopback_and_swarm_not_at_all(site):
    invoke("init", site, "--port", 9100)
    services = load(site / "docker-compose.yml")["services"].values()
    ports = [port for service in services for port in service.get("ports", ())]
    assert ports == [f"127.0.0.1:${{SRDS_PORTS:-{9100 + place}}}:8080" for place in range(7)]
    assert not any("ports" in service for service in load(site / "stack.yml")["services"].values())


def test_with_a_password_swarm_publishes_and_every_container_asks_for_it(site, tmp_path):
    (tmp_path / "secret").write_text("open sesame\r\n")
    invoke("init", site, "--port", 9100, "--http-password-file", tmp_path / "secret")
    written = contents(site)
    assert [path.name for path in written if b"open sesame" in written[path]] == ["http-password"]
    assert not (site / "http-password").stat().st_mode & 0o077
    assert "/http-password" in (site / ".gitignore").read_text().splitlines()
    for file in ("docker-compose.yml", "stack.yml"):
        for name, service in load(site / file)["services"].items():
            assert "--http-password-file" in str(service.get("command") or service["entrypoint"])
            if name.startswith("user"):
                assert not {"backbone", "published-server"} & set(service["networks"])
    ports = [
        port["published"]
        for s in load(site / "stack.yml")["services"].values()
        for port in s.get("ports", ())
    ]
    assert ports == list(range(9100, 9107))
    invoke("init", site, "--port", 9100, "--overwrite")
    assert contents(site) == written


def test_every_mount_has_the_option_that_keeps_compose_from_creating_it(site):
    invoke("init", site)
    services = load(site / "docker-compose.yml")["services"].values()
    binds = [v for service in services for v in service.get("volumes", ()) if isinstance(v, dict)]
    assert [bind["bind"] for bind in binds] == [{"propagation": "rprivate"}] * 3
    document = load(site / "docker-compose.yml")
    (secret,) = document["services"]["setup"]["secrets"]
    assert document["secrets"][secret]["file"] == binds[-1]["source"]


def test_an_overlay_has_room_for_all_of_its_users(site):
    invoke("init", site, "-H", 12, "-r", 4, "--placement", "grouped", "--max-subfiles", 20)
    overlays = load(site / "stack.yml")["networks"]
    assert "ipam" not in overlays["backbone"]
    assert overlays["access"]["ipam"]["config"] == [{"subnet": "${SRDS_SUBNET_1:-10.201.0.0/21}"}]


@pytest.mark.parametrize("file", ["docker-compose.yml", "stack.yml"])
def test_names_stay_text(site, tmp_path, odd_network, file):
    library = tmp_path / "my $files: {x}"
    make_library(library, [10])
    invoke("init", site, "--network", odd_network, "--library", library)
    services, (_, network) = load(site / file)["services"], read_config(site / "srds.toml")
    words = [word for service in services.values() for word in service.get("command", ())]
    names = [word.removeprefix("--name=") for word in words if word.startswith("--name=")]
    assert names == [name.replace("$", "$$") for name in network.relays + network.users]
    mount = services["server"]["volumes"][1]
    assert mount["source"] == str(library).replace("$", "$$") and mount["read_only"]


def test_service_names_are_distinct_host_names_that_last():
    def services(users):
        return {c.node: c.service for c in containers_of(Network.from_links({"r": users}))}

    users = [
        "a b",
        "a_b",
        "a-b",
        "Bob",
        "127.0.0.1",
        "名前",
        "x" * 64,
        "localhost",
        "check",
        "setup",
    ]
    first = services(users)
    assert first["Bob"] == "bob" and first["a-b"] == "a-b"
    assert not {"localhost", "check", "setup"} & set(first.values())
    assert services(["a  b", *users]).items() >= first.items()
    clashing = services([*users, first["a b"]])
    assert len(set(clashing.values())) == len(clashing)
    assert all(re.fullmatch("[a-z][a-z0-9-]{0,29}", name) for name in clashing.values())


def test_running_again_keeps_edits_and_keys(site):
    invoke("init", site)
    first = contents(site)
    invoke("init", site)
    assert contents(site) == first

    (site / "docker-compose.yml").write_text("# mine\n")
    edited = contents(site)
    assert "'docker-compose.yml'" in invoke("init", site, status=2).stderr
    assert contents(site) == edited

    secret, names = read_keys(site / "keys/relay-1").secret, load(site / "stack.yml")["secrets"]
    invoke("init", site, "-H", 5, "--overwrite")
    assert read_keys(site / "keys/relay-1").secret == secret
    assert "relay-5" in read_keys(site / "keys/server").peers
    renamed = load(site / "stack.yml")["secrets"].keys() - names.keys()
    assert any(name.startswith("server-") for name in renamed)
    invoke("init", site, "-H", 5)


def test_keys_that_were_moved_away_are_not_made_again_unasked(site, tmp_path):
    invoke("init", site)
    (site / "keys/user-1").rename(tmp_path / "moved")
    before = contents(site)
    invoke("init", site, status=2)
    assert contents(site) == before


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("-H 2 -r 3", "r must be"),
        ("-M 200%", "larger than the library"),
        ("-M 9 --library library", "larger than the library"),
        ("--scheme nope", "nope"),
        ("--window -1", "window"),
        ("--library missing", "cannot read the library"),
        ("--library .", "inside the library"),
        ("--address relay-9=a", "no 'relay-9'"),
        ("--address user-1=a", "has no address"),
        ("--address server", "NAME=HOST"),
        ("--address server=http://a", "NAME=HOST"),
        ("--address server=a:0", "1 to 65535"),
        ("--address server=0.0.0.0", "other nodes connect to"),
        ("--address server=a --address server=b", "already"),
        ("--address server=a:1 --address relay-1=A:1", "both have"),
    ],
)
def test_bad_input_writes_nothing(site, library, monkeypatch, options, cause):
    make_library(library, [10, 10])
    monkeypatch.chdir(library.parent)
    assert cause in invoke("init", site, *options.split(), status=2).stderr
    assert not site.exists()


def test_a_file_in_the_way_is_refused(site):
    site.mkdir()
    (site / "image").write_text("mine")
    assert "not a writable folder" in invoke("init", site, "--overwrite", status=2).stderr
    assert [path.name for path in site.iterdir()] == ["image"]


def test_addresses_go_to_the_configuration(site):
    given = ["--address=server=origin.example", "--address=relay-1=[2001:db8::1]:99"]
    assert "'relay-2'" in invoke("init", site, "-H", 2, "-r", 1, *given).stderr
    assert read_config(site / "srds.toml")[0].addresses == {
        "server": "origin.example:7400",
        "relay-1": "[2001:db8::1]:99",
        "relay-2": "127.0.0.1:7402",
    }


def test_nodes_started_by_hand_find_each_other(site, library, processes_under):
    # All of 127/8 is loopback, so fixed ports at a random address clash with nothing.
    host = "127.{}.{}.{}".format(*random.SystemRandom().sample(range(2, 255), 3))
    addresses = [f"--address={node}={host}" for node in ("server", "relay-1")]
    invoke("init", site, "-H", 1, "-r", 1, *addresses)
    make_library(library, [50 * KIB, 3])
    nodes = [
        ["user", "--name=user-1", f"--http={host}:7411"],
        ["relay", "--name=relay-1"],
        ["server", library, f"--http={host}:7410"],
    ]
    with contextlib.ExitStack() as running:
        for words in nodes:
            node = subprocess.Popen([*SRDS, *words, f"--config={site}/srds.toml"])
            running.enter_context(node)
            running.callback(node.kill)
        report = srds_json("check", f"--server={host}:7410", f"--user={host}:7411")
    assert report["users"][0]["verified"] == ["file-1", "file-2"]
    assert (site / "state/user-1").is_dir()
