"""The Docker engine, for the tests that need one. Whatever a test makes there, it removes."""

import contextlib
import json
import os
import re
import secrets
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
_LIMIT_S = 600  # A first build installs every dependency.


def _works(command):
    try:
        return not subprocess.run(command.split(), capture_output=True, timeout=60).returncode
    except (OSError, subprocess.TimeoutExpired):
        return False


class Engine:
    """`name` is unique, for images, projects and stacks."""

    def __init__(self, base):
        self.name = f"srds-test-{secrets.token_hex(4)}"
        self.environment = {k: v for k, v in os.environ.items() if not k.startswith("SRDS_")}
        self.environment |= {"SRDS_BASE_IMAGE": base, "SRDS_IMAGE": self.name, "SRDS_PORTS": "0"}

    @staticmethod
    def unavailable(why):
        (pytest.fail if os.environ.get("SRDS_REQUIRE_ENGINE") else pytest.skip)(why)

    @staticmethod
    def documented(heading):
        """The commands under that heading of docs/deploy.md."""
        section = (ROOT / "docs/deploy.md").read_text().split(f"## {heading}\n")[1]
        return re.search(r"```sh\n(.*?)```", section, re.S)[1].splitlines()

    def run(self, command, cwd=ROOT, check=True, **variables):
        """A list of words, or a line for the shell."""
        done = subprocess.run(
            command if isinstance(command, str) else list(map(str, command)),
            shell=isinstance(command, str),
            cwd=cwd,
            env=self.environment | variables,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=_LIMIT_S,
        )
        assert not (check and done.returncode), f"{command}\n{done.stdout}\n{done.stderr}"
        return done

    def docker(self, *words):
        return self.run(["docker", *words]).stdout

    def containers(self, label, service_label):
        """What the engine knows of each container with that label, by service."""
        ids = self.docker("ps", "--all", "--quiet", f"--filter=label={label}").split()
        found = json.loads(self.docker("inspect", *ids)) if ids else []
        return {container["Config"]["Labels"][service_label]: container for container in found}

    def build(self, context=ROOT):
        base = f"BASE_IMAGE={self.environment['SRDS_BASE_IMAGE']}"
        self.docker("build", "--quiet", "--build-arg", base, "--tag", self.name, context)

    @contextlib.contextmanager
    def project(self, folder, *programs):
        """A Compose project, under the first of these programs that is installed."""
        if not (program := next(filter(lambda name: _works(f"{name} version"), programs), None)):
            self.unavailable(f"`{programs[0]}` is not installed")
        project = Project(self, folder, program)
        try:
            yield project
        finally:
            print(project.run("docker compose logs --tail 30", check=False).stdout)
            project.run(self.documented("Stopping")[2])
            self.remove_image()

    def remove_image(self):
        """Its build stage stays in the engine's cache, which makes the next build quick."""
        self.run(["docker", "image", "rm", self.name], check=False)


class Project:
    def __init__(self, engine, folder, program):
        self.engine, self.folder, self._program = engine, folder, program
        self._name = f"{engine.name}-{secrets.token_hex(2)}"

    def run(self, line, **options):
        line = line.replace("docker compose", self._program)
        return self.engine.run(line, self.folder, COMPOSE_PROJECT_NAME=self._name, **options)

    def containers(self):
        label = "com.docker.compose"
        return self.engine.containers(f"{label}.project={self._name}", f"{label}.service")

    def urls(self):
        return {
            service: "http://{HostIp}:{HostPort}".format(**bindings[0])
            for service, container in self.containers().items()
            if (bindings := container["NetworkSettings"]["Ports"].get("8080/tcp"))
        }


@pytest.fixture(scope="module")
def engine():
    if not _works("docker info"):
        Engine.unavailable("no Docker engine answers")
    given = os.environ.get("SRDS_BASE_IMAGE")
    bases = [given] if given else ["srds-base", "python:3.11-slim"]
    if not (base := next((b for b in bases if _works(f"docker image inspect {b}")), None)):
        Engine.unavailable(
            f"the engine has no base image ({' or '.join(bases)}): pull one, or run .ci/base-image"
        )
    engine = Engine(base)
    yield engine
    engine.remove_image()


@pytest.fixture
def odd_network(tmp_path):
    """A network file whose names mean something to YAML, Compose, DNS or a command line."""
    file = tmp_path / "odd.toml"
    file.write_text(
        """
        [relays."a $HOME: #1"]
        users = ["-é \\"q\\" <b>'", "y", "${X}"]
        [relays.no]
        users = ["${X}", "10"]
        """,
        encoding="utf-8",
    )
    return file
