"""A newcomer's path, by hand and under Compose: start in front of an origin, point apt and pip at
it, add a site, prefetch tomorrow's release, and find a slow link."""

import contextlib
import functools
import json
import re
import threading
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest
import tomli_w
import yaml

from srds.common.model.network import Network
from support.by_hand import Tap
from support.commands import MIB, invoke, make_library, run, wait_until
from support.installs import TODAY
from support.packages import (
    PACKAGES,
    apt_for,
    install_demo_wheel,
    make_apt_repositories,
    make_wheels,
)
from support.service import Service
from support.site import Site

pytestmark = [pytest.mark.slow, pytest.mark.timeout(900)]

FIRST = {"north": ["ann", "bob"]}
LATER = FIRST | {"south": ["cat"]}
OPTIONS = ["--cache=3MB", "--upload=100Mbit/s"]
SLOW_BYTES_PER_S = 500_000


@pytest.fixture
def upstream(tmp_path):
    """The origin's folder."""
    folder = tmp_path / "upstream"
    make_apt_repositories(folder, tmp_path)
    make_wheels(folder)
    make_library(folder, {"film": 8 * MIB, "other": 8 * MIB, "next/release": MIB})
    return folder


def follow_the_path(deployment, upstream, tmp_path):
    """`deployment` has the `service`, and takes each step in its own way."""

    def fetch(user, name):
        assert deployment.service.get(user, f"mirror/{name}").body == (upstream / name).read_bytes()

    def status():
        return deployment.service.status()

    wait_until(lambda: all(link["up"] for link in status()["links"]), period_s=0.2)
    gateway = {user: f"{deployment.service.urls[user]}/files/mirror" for user in FIRST["north"]}
    apt = apt_for(tmp_path / "apt", f"{gateway['ann']}/debian stable main")
    apt("update", "--error-on=any")
    apt("download", *PACKAGES)
    assert len(list(tmp_path.glob("apt/debs/*.deb"))) == len(PACKAGES)
    install_demo_wheel(tmp_path / "pip", f"--index-url={gateway['bob']}/indexed")

    fetch("ann", "film")
    fetch("bob", "film")
    wait_until(lambda: any(k["payload_bytes"] for k in status()["links"] if k["from"] == "ann"))

    said = deployment.update(LATER)
    assert said.endswith("SIGHUP to: server\n  Start: south, cat\n")
    deployment.apply()
    wait_until(lambda: [link["up"] for link in status()["links"]] == [True] * 8, period_s=0.2)

    assert deployment.update(LATER, "--pin=mirror/next").endswith("SIGHUP to: server\n")
    deployment.apply()
    fetch("ann", "next/release")  # An origin's file is unknown until somebody asks for it.
    wait_until(
        lambda: tiers_at(deployment.service, "cat").get("mirror/next/release") == "whole",
        period_s=0.2,
    )
    wait_until(lambda: status()["ready"], period_s=0.2)
    sent = deployment.service.sent("payload_bytes")
    fetch("cat", "next/release")
    assert deployment.service.sent("payload_bytes") == sent

    fetch("bob", "other")
    deployment.slow_down()
    reply = deployment.service.get("cat", "mirror/other", Range=f"bytes=0-{3 * MIB - 1}")
    assert reply.body == (upstream / "other").read_bytes()[: 3 * MIB]
    wait_until(lambda: "cat" in [user["name"] for user in status()["slow_users"]], period_s=0.2)
    said = invoke("status", "--url", deployment.service.urls["server"]).stdout
    assert re.search(r"cat is slow.* the link south -> cat at [2-6]\.\d+ Mbit/s", said), said


def tiers_at(service, user):
    files = json.loads(invoke("ls", "--json", "--url", service.urls[user]).stdout)["files"]
    return {file["name"]: file["tier"] for file in files}


class ByHand:
    def __init__(self, site, held):
        self.service, self._held, self._tap = site, held, None

    def update(self, links, *options):
        site = self.service
        said = site.update(Network.from_links(links), *options)
        if not self._tap:
            self._tap = Tap(site.data["south"].getsockname())
            self._held.callback(self._tap.close)
            site.update(site.network, "--address=south={}:{}".format(*self._tap.address))
        return said

    def apply(self):
        self.service.reload("server")
        if new := self.service.roles.keys() - self.service.processes.keys():
            self.service.start(TODAY, *new)

    def slow_down(self):
        self._tap.bytes_per_s = SLOW_BYTES_PER_S


class UnderCompose:
    def __init__(self, project):
        self._project = project
        project.run("docker compose up --build --detach")
        self.service = self._started()

    def _started(self):
        """The engine accepts connections for a node before the node listens, and drops them."""
        service = Service(self._project.urls())

        def all_answer():
            with contextlib.suppress(OSError):
                return all(map(service.status, service.urls))

        wait_until(all_answer, period_s=0.2)
        return service

    def update(self, links, *options):
        return init(self._project.folder, links, "--update", *options)

    def apply(self):
        heading = (self._project.folder / "docker-compose.yml").read_text()
        commands = re.findall(r"^#   (docker compose .*)", heading, re.M)
        assert len(commands) == 3
        for command in commands:
            self._project.run(command.replace("NODE", "server"))
        before, self.service = self.service, self._started()
        assert before.urls.items() <= self.service.urls.items(), "a container was made again"

    def slow_down(self):
        """Shape all that the relay's container sends."""
        inside = "nsenter", "--net", "-t", self._project.containers()["south"]["State"]["Pid"]
        shaper = "root", "tbf", "rate", f"{SLOW_BYTES_PER_S}bps", "burst", "16k", "latency", "200ms"
        for device in re.findall(r": (eth\d+)@", run(*inside, "ip", "link")):
            run(*inside, "tc", "qdisc", "add", "dev", device, *shaper)


def init(folder, links, *options):
    relays = {relay: {"users": users} for relay, users in links.items()}
    (file := folder.with_suffix(".toml")).write_text(tomli_w.dumps({"relays": relays}))
    return invoke("init", folder, "--network", file, *options).stdout


def test_by_hand(upstream, tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    handler = functools.partial(SimpleHTTPRequestHandler, directory=upstream)
    with contextlib.ExitStack() as held:
        origin = held.enter_context(ThreadingHTTPServer(("127.0.0.1", 0), handler))
        threading.Thread(target=origin.serve_forever, daemon=True).start()
        held.callback(origin.shutdown)
        options = [*OPTIONS, f"--origin=mirror=http://127.0.0.1:{origin.server_port}"]
        site = Site(TODAY, tmp_path / "site", None, Network.from_links(FIRST), *options)
        held.callback(site.close)
        site.start(TODAY)
        follow_the_path(ByHand(site, held), upstream, tmp_path)


@pytest.mark.xdist_group("engine")
def test_under_compose(engine, upstream, tmp_path, monkeypatch):
    monkeypatch.setitem(engine.environment, "no_proxy", "origin")
    init(tmp_path / "site", FIRST, *OPTIONS, "--origin=mirror=http://origin:8000")
    origin = {
        "image": engine.environment["SRDS_BASE_IMAGE"],
        "command": ["python3", "-m", "http.server", "--directory=/files"],
        "volumes": [f"{upstream}:/files:ro"],
        "networks": ["backbone"],
        "init": True,
    }
    override = yaml.safe_dump({"services": {"origin": origin}})
    (tmp_path / "site/docker-compose.override.yml").write_text(override)
    with engine.project(tmp_path / "site", "docker compose", "docker-compose") as project:
        follow_the_path(UnderCompose(project), upstream, tmp_path)
