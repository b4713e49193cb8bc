"""A network started by `srds up`, and an HTTP client for it."""

import contextlib
import json
import os
import subprocess
import urllib.error
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple
from urllib.parse import quote

from support.commands import SRDS


class Reply(NamedTuple):
    status: int
    headers: object
    body: bytes


def http(url, method="GET", **headers):
    named = {name.replace("_", "-"): value for name, value in headers.items()}
    request = urllib.request.Request(url, method=method, headers=named)
    try:
        response = urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
            request, timeout=90
        )
    except urllib.error.HTTPError as error:
        response = error
    with response:
        return Reply(response.status, response.headers, response.read())


class Service:
    """`urls` gives each node's HTTP address."""

    def __init__(self, urls):
        self.urls = urls

    def status(self, node="server"):
        return json.loads(http(f"{self.urls[node]}/status").body)

    def get(self, user, name, method="GET", **headers):
        return http(f"{self.urls[user]}/files/{quote(os.fsencode(name))}", method, **headers)

    def get_together(self, wants, **headers):
        """Each user's body, with all of them asking at once."""
        with ThreadPoolExecutor(len(wants)) as pool:
            replies = pool.map(lambda user: self.get(user, wants[user], **headers), wants)
            return {user: reply.body for user, reply in zip(wants, replies, strict=True)}

    def sent(self, counter):
        """A counter's total over the server's links."""
        return sum(link[counter] for link in self.status()["links"] if link["from"] == "server")


class Up(Service):
    def __init__(self, process, state):
        self.process, self.state = process, state
        self.announced = json.loads(process.stdout.readline() or "null")
        assert self.announced, self.log()
        super().__init__({node["name"]: node["url"] for node in self.announced["nodes"]})

    def pid(self, name):
        nodes = json.loads((self.state / "nodes.json").read_text())["nodes"]
        return next(node["pid"] for node in nodes if node["name"] == name)

    def log(self):
        return self.state.with_suffix(".log").read_text()


@contextlib.contextmanager
def up(library, state, *options):
    folder = [library] if library else []
    command = [*SRDS, "up", *folder, "--state", state, "--json", *map(str, options)]
    with (
        open(state.with_suffix(".log"), "wb") as log,
        subprocess.Popen(command, stdout=subprocess.PIPE, stderr=log) as process,
    ):
        try:
            yield Up(process, state)
        finally:
            process.terminate()
