"""What `srds init` writes, on a real engine: under both versions of Compose, and on a swarm."""

import json
import os
import re

import pytest

from srds.common.net.keys import read_keys
from support.commands import KIB, invoke, make_library, wait_until
from support.service import Service

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("engine"), pytest.mark.timeout(1200)]
both_versions = pytest.mark.parametrize("program", ["docker-compose", "docker compose"])

# Neither root nor the image's user, where the tests may give files away.
OWNER = (os.getuid(), os.getgid()) if os.getuid() else (4242, 4242)
ODD_USERS = {'-é "q" <b>\'', "y", "${X}", "10"}


@pytest.fixture
def site(engine, tmp_path, odd_network):
    """Written by the image's own `srds`, which is installed from a wheel and has no checkout."""
    engine.build()
    folder = tmp_path / "site"
    folder.mkdir(0o700)
    os.chown(folder, *OWNER)
    odd_network.chmod(0o644)
    engine.docker(
        *("run", "--rm", "--network=none", "--user={}:{}".format(*OWNER)),
        *(f"--volume={folder}:/site", f"--volume={odd_network}:/odd.toml:ro"),
        *(engine.name, "init", "/site", "--network=/odd.toml"),
    )
    engine.remove_image()
    return folder


def verified(project):
    report = json.loads(project.run("docker compose run --rm check --json").stdout)
    return {user["name"]: user["verified"] for user in report["users"]}


def test_the_top_level_file_serves_the_sample(engine, request):
    """Under Compose 2. test_compose.py runs the same file under 1.29."""
    with engine.project(request.config.rootpath, "docker compose") as project:
        start, check = engine.documented("Compose")
        project.run(start)
        assert "Verified 6 of the library's 6 files" in project.run(check).stdout
        secret = "docker compose exec -T user-1 cat /data/keys.json"
        keys = project.run(secret).stdout

        stop_relay, down, _ = engine.documented("Stopping")
        project.run(stop_relay)
        assert "Verified 6 of the library's 6 files" in project.run(check).stdout

        project.run(down)
        project.run(start)
        assert len(verified(project)) == 6
        assert project.run(secret).stdout == keys
        assert Service(project.urls()).sent("placement_bytes") == 0


@both_versions
def test_a_site_serves_a_private_folder(engine, program, site):
    (start,) = engine.documented("Your own folder")
    library = site / "library"
    with engine.project(site, program) as project:
        # The server alone: the engine would go on creating the others after Compose had failed.
        refused = project.run(f"{start} server", check=False)
        assert refused.returncode and "does not exist" in refused.stderr
        assert not library.exists()

        project.run(engine.documented("Compose")[0])
        assert set(verified(project)) == ODD_USERS

        # The server's state now belongs to the image's user, and must follow the new owner.
        contents = make_library(library, {"a": 300 * KIB, "b $c": 1, "d/e": 0, "f": KIB, "g": 9})
        for path in (library, *library.rglob("*")):
            path.chmod(0o700)
            os.chown(path, *OWNER)
        project.run(start, SRDS_OWNER="{}:{}".format(*OWNER))
        service = Service(project.urls())
        fetched = verified(project)
        assert {name for names in fetched.values() for name in names} == set(contents)
        user = next(name for name in service.urls if name != "server")
        assert service.get(user, "a").body == contents["a"]
        held = json.loads(project.run("docker compose exec -T no cat /data/keys.json").stdout)
        assert held == json.loads((site / "keys/no/keys.json").read_text())


def test_a_site_with_a_password(engine, tmp_path):
    (tmp_path / "secret").write_text("sesame\n")
    invoke("init", tmp_path / "site", "-H", 1, "-r", 1, "--http-password-file", tmp_path / "secret")
    with engine.project(tmp_path / "site", "docker compose", "docker-compose") as project:
        project.run(engine.documented("Compose")[0])
        assert verified(project) == {"user-1": ["file-1"]}
        service = Service(project.urls())
        assert service.get("user-1", "file-1").status == 401
        assert service.get("user-1", "file-1", Authorization="Bearer sesame").status == 200
        wait_until(
            lambda: project.containers()["user-1"]["State"]["Health"]["Status"] == "healthy",
            period_s=0.5,
        )


@pytest.fixture
def swarm(engine):
    """A swarm of one node that listens on loopback, and is gone afterwards."""
    if engine.docker("info", "--format={{.Swarm.LocalNodeState}}").strip() != "inactive":
        engine.unavailable("the engine is in a swarm already, which this test must not disturb")
    had_bridge = "docker_gwbridge" in engine.docker("network", "ls")
    engine.docker("swarm", "init", "--advertise-addr=127.0.0.1", "--listen-addr=127.0.0.1")
    label = f"--filter=label=com.docker.stack.namespace={engine.name}"
    try:
        yield
        wait_until(lambda: not engine.docker("ps", "--all", "--quiet", label), period_s=0.5)
    finally:
        engine.docker("swarm", "leave", "--force")
        for kind, listing in (("container", "--all"), ("volume", "--quiet")):
            if left := engine.docker(kind, "ls", "--quiet", listing, label).split():
                engine.docker(kind, "rm", "--force", *left)
        if not had_bridge:
            engine.run("docker network rm docker_gwbridge", check=False)


def test_the_stack_runs_on_a_swarm(engine, swarm, tmp_path, library, odd_network):
    site = tmp_path / "site"
    invoke("init", site, "--network", odd_network)
    make_library(library, [200 * KIB] * 4)
    for path in (library, *library.iterdir()):
        path.chmod(0o755)
    base = engine.environment["SRDS_BASE_IMAGE"]
    build, deploy, check, logs, remove = (
        re.sub(r"\bsrds(?=\b|_)", engine.name, line) for line in engine.documented("Swarm")
    )
    engine.run(f"{build} --build-arg BASE_IMAGE={base}", site)
    try:
        engine.run(deploy, site)
        label = f"com.docker.stack.namespace={engine.name}"
        running = ["ps", "--quiet", f"--filter=label={label}", "--filter=health=healthy"]
        wait_until(lambda: len(engine.docker(*running).split()) == 7, 180, period_s=0.5)

        nodes = set()
        for container in engine.docker(*running).split():
            listing = engine.docker("exec", container, "ls", "/run/secrets").split()
            assert listing == ["keys.json", "srds.toml"]
            held = tmp_path / "held.json"
            held.write_text(engine.docker("exec", container, "cat", "/run/secrets/keys.json"))
            keys = read_keys(held)
            assert keys == read_keys(site / "keys" / keys.node)
            nodes.add(keys.node)
        assert nodes == {"server", "no", "a $HOME: #1", *ODD_USERS}

        engine.run(check)
        verdict = "Verified 4 of the library's 4 files"
        wait_until(lambda: verdict in engine.run(logs).stdout, 120, period_s=1)

        services = engine.docker("stack", "services", "--format={{.Name}}", engine.name)
        user = re.search(r"_(x-\w+)", services)[1]
        client = ["run", "--rm", f"--network={engine.name}_via-no", engine.name]
        assert "file-4" in engine.docker(*client, "ls", f"--url={user}:8080")
    finally:
        engine.run(remove)
