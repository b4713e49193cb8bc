"""Each node in a network namespace of its own, with links that `tc` can shape.

The server has a veth pair to each relay and each direct user. Relays and the other users each have
one to a router, so that a user has one uplink, whichever relay or neighbour it sends to.
"""

import contextlib
import ctypes
import functools
import itertools
import json
import math
import os
import shutil
import socket
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks.rounds import Row
from srds import Network
from srds.launch.launcher import Launcher

_CLONE_NEWNET = 0x40000000
_ROUTER, _ROUTER_ADDRESS = "/router", "10.77.1.1"  # No node's name has a slash.
_UPLINK = "uplink"
_serials = itertools.count()


def needs(*programs):
    """Marks a benchmark that runs in namespaces, and needs these programs too."""
    programs = ("ip", "tc", *programs)

    def guard(benchmark):
        @functools.wraps(benchmark)
        def guarded(folder):
            if os.geteuid() or not all(map(shutil.which, programs)):
                return [Row("not run", math.nan, f"needs root, {', '.join(programs)}")]
            return benchmark(folder)

        return guarded

    return guard


needs_namespaces = needs("nginx", "curl")


def one_relay(users):
    return Network.from_links({"relay": [f"user-{n + 1}" for n in range(users)]})


def own_links(users, megabits):
    return Network.from_links({}, {f"user-{n + 1}": f"{megabits} Mbit/s" for n in range(users)})


def _ip(*commands, namespace=None):
    subprocess.run(
        ["ip", *(["-n", namespace] if namespace else []), "-batch", "-"],
        input="\n".join(commands),
        text=True,
        check=True,
    )


class Namespaces:
    """No address or route of the machine's own network is touched."""

    def __init__(self, network):
        self.network = network
        nodes = network.nodes
        prefix = f"srds{os.getpid()}-{next(_serials)}"
        self._names = {node: f"{prefix}-{n}" for n, node in enumerate([*nodes, _ROUTER])}
        self.addresses = {node: f"10.77.0.{n + 1}" for n, node in enumerate(nodes)}

    def __enter__(self):
        with contextlib.ExitStack() as undo:
            for name in self._names.values():
                _ip(f"netns add {name}")
                undo.callback(_ip, f"netns del {name}")
            for number, relay in enumerate(self.network.relays):
                self._join(("server", f"v{number}"), (relay, "server"))
            for number, node in enumerate(
                n for n in self.network.nodes[1:] if n not in self.network.direct
            ):
                self._join((_ROUTER, f"v{number}"), (node, _UPLINK))
                _ip(f"route add 10.77.0.0/24 via {_ROUTER_ADDRESS}", namespace=self._names[node])
            self.inside(_ROUTER, lambda: Path("/proc/sys/net/ipv4/ip_forward").write_text("1"))
            self._undo = undo.pop_all()
        return self

    def __exit__(self, *_):
        self._undo.close()

    def _join(self, *ends):
        """Each end is a node and the name of its device."""
        one, other = (f"name {device} netns {self._names[node]}" for node, device in ends)
        _ip(f"link add {one} type veth peer {other}")
        for (node, device), (peer, _) in (ends, ends[::-1]):
            own, far = (self.addresses.get(n, _ROUTER_ADDRESS) for n in (node, peer))
            _ip(
                "link set lo up",
                f"addr add {own} peer {far} dev {device}",
                f"link set dev {device} up",
                namespace=self._names[node],
            )

    def command(self, node, *arguments):
        return ["ip", "netns", "exec", self._names[node], *map(str, arguments)]

    @contextlib.contextmanager
    def shaped(self, megabits, uplink_megabits=None):
        """Limit the server's link to each relay to its rate, and each user's uplink if given."""
        rates = {("server", f"v{number}"): rate for number, rate in enumerate(megabits)}
        if uplink_megabits:
            rates |= {(user, _UPLINK): uplink_megabits for user in self.network.users}
        for (node, device), rate in rates.items():
            self._limit(node, device, rate)
        try:
            yield
        finally:
            for node, device in rates:
                self._tc(node, f"qdisc del dev {device} root")

    @contextlib.contextmanager
    def medium(self, relay, megabits):
        """Limit all that the relay sends its users. Yields a function that counts those bytes."""
        self.count_every_packet()
        self._limit(relay, _UPLINK, megabits)
        try:
            yield lambda: self._counters(relay)[_UPLINK]["tx"]["bytes"]
        finally:
            self._tc(relay, f"qdisc del dev {_UPLINK} root")

    def count_every_packet(self):
        """Otherwise the kernel passes many packets on as one, and counts their headers once."""
        for node, name in self._names.items():
            devices = self._counters(node).keys() - {"lo"}
            _ip(*(f"link set dev {device} gso_max_segs 1" for device in devices), namespace=name)

    def change_rate(self, relay, megabits):
        """For a server link that is shaped already."""
        self._limit("server", f"v{self.network.relays.index(relay)}", megabits)

    def _limit(self, node, device, megabits):
        """The bucket holds a tenth of a second, within limits, and the queue some tens of packets
        even on a slow link."""
        burst_bytes = min(128 << 10, max(4096, int(megabits * 12_500)))
        latency_ms = 100 if megabits > 2 else 400
        shape = f"rate {megabits}mbit burst {burst_bytes} latency {latency_ms}ms"
        self._tc(node, f"qdisc replace dev {device} root tbf {shape}")

    def _tc(self, node, words):
        subprocess.run(["tc", "-n", self._names[node], *words.split()], check=True)

    def link_bytes(self, *, relay=None, both_ways=False):
        """All that the server has sent on its links, or on one, as the kernel counts it."""
        numbers = [self.network.relays.index(relay)] if relay else range(len(self.network.relays))
        counters, ways = self._counters("server"), ("tx", "rx") if both_ways else ("tx",)
        return sum(counters[f"v{number}"][way]["bytes"] for number in numbers for way in ways)

    def _counters(self, node):
        command = ["ip", "-n", self._names[node], "-json", "-stats", "link"]
        links = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
        return {link["ifname"]: link["stats64"] for link in links}

    def connect(self, node, address, timeout_s=300):
        """A socket from inside the node's namespace. It waits for a program that is starting."""
        deadline = time.monotonic() + 120
        while True:
            try:
                return self.inside(node, lambda: socket.create_connection(address, timeout_s))
            except ConnectionRefusedError:
                if time.monotonic() > deadline:
                    raise
                time.sleep(0.05)

    def inside(self, node, function):
        """Call a function in a thread that has entered the node's namespace."""

        def entered():
            with open(f"/run/netns/{self._names[node]}") as handle:
                if ctypes.CDLL(None, use_errno=True).setns(handle.fileno(), _CLONE_NEWNET):
                    raise OSError(ctypes.get_errno(), "setns failed")
            return function()

        with ThreadPoolExecutor(1) as thread:
            return thread.submit(entered).result()

    def listen(self, node):
        return self.inside(node, lambda: socket.create_server((self.addresses[node], 0)))

    def throughput(self, relay, seconds=3.0):
        """Bytes a second of one plain TCP stream from the server, after its first second."""

        def flood(sender):
            with sender, contextlib.suppress(OSError):
                while True:
                    sender.sendall(bytes(1 << 16))

        with self.listen("server") as listener:
            receiver = self.inside(
                relay, lambda: socket.create_connection(listener.getsockname(), 10)
            )
            threading.Thread(target=flood, args=(listener.accept()[0],), daemon=True).start()
        with receiver:
            for period in (1.0, seconds):
                began, count = time.monotonic(), 0
                while (elapsed := time.monotonic() - began) < period:
                    count += len(receiver.recv(1 << 20))
        return count / elapsed

    def launcher(self, *arguments, **options):
        spaces = self

        class Spread(Launcher):
            def listen_for(self, name):
                return spaces.listen(name)

            def program_for(self, name):
                return spaces.command(name, *super().program_for(name))

        return Spread(*arguments, **options)
