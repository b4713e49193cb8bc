"""`srds init --update`, what `--overwrite` says, and the systemd units."""

import re
import subprocess

import pytest
import yaml

from srds.common.model.config import read_config
from srds.common.net.keys import read_keys
from support.commands import KIB, invoke, make_library, run

LINKS = '[relays.north]\nusers = ["bob", "carol"]\n[relays.south]\nusers = ["dave"]\n'


@pytest.fixture
def site(tmp_path, library):
    make_library(library, {"a": 30 * KIB, "b": 60 * KIB})
    (tmp_path / "network.toml").write_text(LINKS)
    options = ["--network", tmp_path / "network.toml", "--library", library, "--port=9100"]
    options += ["-M50%", "--window=2", "--pin=a", "--address=north=north.example:99"]
    invoke("init", tmp_path / "site", *options)
    return tmp_path / "site"


def contents(folder):
    return {str(p.relative_to(folder)): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def update(site, *options, **how):
    return invoke("init", site, "--update", *options, **how)


def with_links(site, text):
    (site.parent / "network.toml").write_text(text)
    return update(site, "--network", site.parent / "network.toml").stdout


def published(site):
    services = yaml.safe_load((site / "docker-compose.yml").read_text())["services"]
    return {name: own["ports"][0][-10:-6] for name, own in services.items() if "ports" in own}


def test_only_what_is_given_changes(site):
    (site / "docker-compose.yml").write_text((site / "docker-compose.yml").read_text() + "# mine\n")
    before = contents(site)
    assert update(site).stdout == "Nothing changes.\n" and contents(site) == before
    said = update(site, "--pin=b", "--remove-pin=a").stdout
    assert "tiers.pin: adds b; drops a\n" in said and said.endswith("SIGHUP to: server\n")
    assert re.search(r"will send about [\d.]+ KiB", said)
    after = contents(site)
    assert after["srds.toml"] == before["srds.toml"].replace(b'"a"', b'"b"')
    changed = {path for path in after if after[path] != before.get(path)}
    assert changed == {"srds.toml", "stack.toml", "stack.yml"}
    assert update(site, "--downloads=1g").stdout.endswith("SIGHUP to: server, bob, carol, dave\n")


def test_a_user_joins_and_one_leaves_and_the_others_keep_keys_and_ports(site):
    bob = read_keys(site / "keys/bob")
    said = with_links(site, LINKS.replace('"carol"', '"alice"'))
    assert "relays.north.users: adds alice; drops carol\n" in said
    assert said.endswith("SIGHUP to: server, north\n  Start: alice\n  Stop: carol\n")
    assert read_keys(site / "keys/bob") == bob
    assert read_keys(site / "keys/north").peers.keys() == {"server", "alice", "bob"}
    assert published(site) == {"server": "9100", "bob": "9101", "dave": "9103", "alice": "9104"}
    assert not (site / "systemd/srds-carol.service").exists()
    config = read_config(site / "srds.toml")[0]
    assert (config.coding.cache, config.addresses["north"]) == ("50%", "north.example:99")


def test_a_user_who_joins_costs_its_cache(tmp_path):
    (tmp_path / "network.toml").write_text('[relays.r]\nusers = "a, b, c, d"')
    invoke("init", site := tmp_path / "site", "--network", tmp_path / "network.toml", "-M25%")
    assert "about 25% of the library" in with_links(site, '[relays.r]\nusers = "a, b, c, d, e"')
    assert "sends nothing" in update(site, "--window=1").stdout
    assert "Give --library" in update(site, "-M1GB").stdout


def test_a_new_relay_takes_a_free_port_and_its_users_hear_of_it(site):
    before = read_config(site / "srds.toml")[0].addresses
    said = with_links(site, LINKS + '[relays.east]\nusers = ["dave"]\n')
    assert said.endswith("SIGHUP to: server, dave\n  Start: east\n")
    assert read_config(site / "srds.toml")[0].addresses == before | {"east": "127.0.0.1:7401"}


def test_a_user_who_was_added_by_hand_gets_keys_and_a_container(site):
    (site / "srds.toml").write_text(
        (site / "srds.toml").read_text().replace('"dave"', '"dave","e"')
    )
    edited = (site / "srds.toml").read_text()
    assert "south" in update(site).stdout
    assert read_keys(site / "keys/south").peers["e"] == read_keys(site / "keys/e").public
    assert "e" in published(site) and (site / "srds.toml").read_text() == edited


def test_an_edited_file_that_must_change_is_kept(site):
    (site / "srds.toml").write_text(edited := "# mine\n" + (site / "srds.toml").read_text())
    assert "srds.toml.before" in update(site, "-M25%").stderr
    assert (site / "srds.toml.before").read_text() == edited


def test_an_update_needs_no_compose_file(site):
    before = contents(site)
    (site / "docker-compose.yml").unlink()
    assert not update(site).stderr and contents(site) == before


def test_a_damaged_start_file_is_named(site):
    for text in ("{", '{"format": 2}'):
        (site / "start.json").write_text(text)
        assert "start.json" in update(site, status=2).stderr


def test_a_refused_update_writes_nothing(site, tmp_path):
    assert "no srds.toml" in update(tmp_path / "elsewhere", status=2).stderr
    (site / "keys/bob").rename(tmp_path / "moved")
    before = contents(site)
    for option, cause in (
        ("-M9", "larger than the library"),
        ("-H3", "give both -H and -r"),
        ("--overwrite", "only one"),
        ("--window=1", "keys/bob/keys.json' is missing"),
    ):
        assert cause in update(site, option, status=2).stderr
    assert contents(site) == before


def test_overwrite_lists_what_returns_to_its_default(site, tmp_path):
    said = invoke("init", site, "--overwrite", "--network", tmp_path / "network.toml").stdout
    assert 'coding.cache: "50%" -> "100/3%"' in said
    assert 'addresses.north: "north.example:99" -> "127.0.0.1:7401"' in said


def test_a_pin_or_counts_that_match_nothing_get_a_warning(site, tmp_path):
    (tmp_path / "counts.csv").write_text("file,requests\nother,9\n")
    said = update(site, "--pin=b", "--pin=c*", "--popularity", tmp_path / "counts.csv").stderr
    assert "'c*' matches nothing" in said and "'b'" not in said and "name no file" in said


def test_containers_fill_by_the_operators_clock(tmp_path, monkeypatch):
    monkeypatch.setenv("TZ", "Asia/Tokyo")
    invoke("init", tmp_path, "-H1", "-r1", "--fill-hours=01:00-06:00")
    monkeypatch.setenv("TZ", "UTC")
    update(tmp_path, "-H2")
    for file in ("docker-compose.yml", "stack.yml"):
        server = yaml.safe_load((tmp_path / file).read_text())["services"]["server"]
        assert server["environment"]["TZ"] == "${TZ:-Asia/Tokyo}"


def test_systemd_accepts_every_unit_whatever_the_names(tmp_path, odd_network):
    site, library = tmp_path / "site", tmp_path / 'my $files: 100% "é"'
    make_library(library, [10])
    invoke("init", site, "--network", odd_network, "--library", library)
    units = sorted(site.glob("systemd/*.service"))
    assert len(units) == 7
    assert run("systemd-analyze", "verify", *units, stderr=subprocess.STDOUT) == ""
    assert all("ExecReload=" in unit.read_text() for unit in units)
    assert '"--name=a $$HOME: #1"' in "".join(unit.read_text() for unit in units)


def test_only_the_server_gets_the_credentials_for_an_origin(tmp_path):
    site, origin = tmp_path / "site", "--origin=debian=https://mirror.example/debian"
    (tmp_path / "logins").write_text("debian=me:sesame\n")
    assert "in bytes" in invoke("init", site, origin, status=2).stderr
    options = ["-H1", "-r1", "-M1GB", origin, "--origin-credentials", tmp_path / "logins"]
    assert "LIBRARY" not in invoke("init", site, *options).stdout
    assert update(site, "--origin-disk=1TB").stdout.endswith("SIGHUP to: server\n")
    (secret,) = (path for path, content in contents(site).items() if b"sesame" in content)
    assert secret.startswith("keys/server/") and not (site / secret).stat().st_mode & 0o077
    assert "SRDS_LIBRARY" not in (site / "systemd/srds-server.service").read_text()
    for file in ("docker-compose.yml", "stack.yml"):
        services = yaml.safe_load((site / file).read_text())["services"]
        assert [name for name in services if "credentials" in str(services[name])] == ["server"]
        assert "HTTPS_PROXY" in services["server"]["environment"]


def test_only_an_origin_can_be_declared_open(tmp_path):
    site = tmp_path / "site"
    invoke("init", site, "--origin=npm=http://127.0.0.1:1", "--cache=1GB")
    assert (
        "no origin 'nmp'" in invoke("init", site, "--update", "--open-origin=nmp", status=2).stderr
    )
    assert update(site, "--open-origin=npm").stdout.endswith("SIGHUP to: server\n")
    assert read_config(site / "srds.toml")[0].tuning.open_origins == ("npm",)
