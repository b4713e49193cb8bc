"""srds as an operator runs it: written by `srds init`, with each node started in its namespace."""

import contextlib
import json
import shutil
import signal
import subprocess
import sys
import time

import msgspec
import psutil
import tomli_w

from benchmarks.clients import HTTP_PORT, Gateways, wait_until
from benchmarks.nginx import origin
from benchmarks.programs import run
from srds.common.model.node_tables import tables_of

SRDS = [sys.executable, "-P", "-m", "srds"]
_DATA_PORT = 7400
# Requests are reported within a second, and the server reviews its tiers once a second.
_REVIEW_S = 2.5


@contextlib.contextmanager
def in_front_of_nginx(folder, spaces, *options, **choices):
    """A deployment with the origin `o`, which is nginx serving the library's folder of that
    name."""
    (own := folder / "behind-srds").mkdir(exist_ok=True)
    if not (own / "library").exists():
        (own / "library").symlink_to(folder / "library")
    options += ("--origin=o=http://127.0.0.1/files/o",)
    with (
        origin(own, spaces),
        Deployment(folder, spaces, *options, **choices, at_origin=True) as srds,
    ):
        yield srds


def _network_option(folder, network, megabits=None):
    """Writes the network file, and returns the option that names it."""
    if megabits:
        network = network.with_defaults(rate=f"{megabits} Mbit/s")
    relays, users = msgspec.to_builtins(tables_of(network))
    (path := folder / "network.toml").write_text(tomli_w.dumps({"relays": relays, "users": users}))
    return f"--network={path}"


def estimate(folder, network, requests, *options):
    """What `srds estimate` says of each kind of cache. A request is (time, user, name, bytes)."""
    rows = [f"{at_s:.4f},{user},{name},{size}" for at_s, user, name, size in requests]
    (folder / "log.csv").write_text("\n".join(["time,client,file,bytes", *rows]))
    (folder / "clients.csv").write_text("".join(f"{user},{user}\n" for user in network.users))
    options += (_network_option(folder, network), f"--clients={folder}/clients.csv", "--json")
    return json.loads(run(*SRDS, "estimate", folder / "log.csv", *options))["caches"]


class Deployment(Gateways):
    """`options` go to `srds init`. It is entered once every node runs, with caches still empty.

    `network` may leave out users of the namespaces, so that they can join later. `megabits` is
    the rate that the configuration states for each server link. `program` runs `srds`. The server
    is given the folder `library`, unless that is `at_origin`.
    """

    def __init__(
        self, folder, spaces, *options, network=None, megabits=None, program=SRDS, at_origin=False
    ):
        self._program, self._at_origin = program, at_origin
        self.library, self.network = folder / "library", network or spaces.network
        self._site, self._spaces, self._processes = folder / "site", spaces, {}
        self.library.mkdir(exist_ok=True)
        addresses = [
            f"--address={node}={spaces.addresses[node]}:{_DATA_PORT}"
            for node in ("server", *self.network.relay_nodes)
        ]
        self._init(_network_option(folder, self.network, megabits), *addresses, *options)

    def __enter__(self):
        try:
            self._start_new_nodes()
        except BaseException:
            self.__exit__(True)
            raise
        return self

    def __exit__(self, failed, *_):
        for node in list(self._processes):
            self._stop(node)
        if failed and failed is not GeneratorExit:
            for log in sorted(self._site.glob("*.log")):
                print(f"{log.name}:\n{log.read_text()[-1500:]}", file=sys.stderr)
        shutil.rmtree(self._site)

    def update(self, *options, network=None):
        """Change the configuration, tell every node, and start or stop users to match."""
        if network:
            self.network = network
            options += (_network_option(self._site.parent, network),)
        self._init("--update", *options)
        for node in self._processes.keys() - self._roles().keys():
            self._stop(node)
        for process in self._processes.values():
            process.send_signal(signal.SIGHUP)
        self._start_new_nodes()

    def socket_to(self, node):
        return self._spaces.connect(node, ("127.0.0.1", HTTP_PORT))

    def status(self, node="server"):
        if ended := [name for name, p in self._processes.items() if p.poll() is not None]:
            raise RuntimeError(f"{ended[0]} has ended")
        try:
            return json.loads(self.read(node, "/status"))
        except ConnectionError:  # A server that takes a new configuration closes its connections.
            return json.loads(self.read(node, "/status"))

    def wait_full(self):
        def full():
            status = self.status()
            return status["ready"] and not status["tiers"]["fill_bytes_to_come"]

        wait_until(full, "full caches", period_s=0.25)

    def rest(self):
        """Wait until the server has acted on all that has happened, and the caches are full."""
        time.sleep(_REVIEW_S)
        self.wait_full()

    def sent(self, *counters):
        """The sum of these counters over the server's links."""
        links = [link for link in self.status()["links"] if link["from"] == "server"]
        return sum(link[counter] for link in links for counter in counters)

    def received(self, user):
        """The payload of deliveries that has reached a user."""
        return sum(end["received"]["payload"] for end in self.status(user)["links"])

    def processor_seconds(self):
        """What the nodes of each role have used so far."""
        used = dict.fromkeys(("server", "relay", "user"), 0.0)
        for node, role in self._roles().items():
            used[role] += sum(psutil.Process(self._processes[node].pid).cpu_times()[:2])
        return used

    def _roles(self):
        relays = dict.fromkeys(self.network.relay_nodes, "relay")
        return {"server": "server"} | relays | dict.fromkeys(self.network.users, "user")

    def _init(self, *options):
        run(*self._program, "init", self._site, *options)

    def _start_new_nodes(self):
        for node, role in self._roles().items():
            if node not in self._processes:
                library = [] if self._at_origin else [self.library]
                command = [
                    *self._program,
                    role,
                    *(library if role == "server" else [f"--name={node}"]),
                ]
                command += [f"--config={self._site}/srds.toml", f"--http=127.0.0.1:{HTTP_PORT}"]
                with open(self._site / f"{node}.log", "ab") as log:
                    command = self._spaces.command(node, *command)
                    self._processes[node] = subprocess.Popen(command, stderr=log)

        def all_up():
            healthy = {node["name"] for node in self.status()["nodes"] if node["healthy"]}
            return healthy >= self._processes.keys()

        wait_until(all_up, "the nodes to start", period_s=0.25)

    def _stop(self, node):
        (process := self._processes.pop(node)).kill()
        process.wait()
