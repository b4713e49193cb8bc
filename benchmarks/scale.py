"""Start-up, planning, and large networks."""

import json
import os
import random
import statistics
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import srds
from benchmarks.deployment import SRDS
from benchmarks.rounds import MIB, Row, scenario_in
from srds.coding.model.demand import File
from srds.coding.schemes import SCHEMES
from srds.common.model.settings import Settings, Tuning
from srds.server.delivery.planning import LinkState, Plans, StepShape, Wanted
from srds.sim.memory_network import MemoryNetwork


def _timed(*commands):
    """Seconds until all have ended, the peak MiB of the last, and what it printed."""
    began = time.monotonic()
    for process in [
        subprocess.Popen(c, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) for c in commands
    ]:
        with process.stdout:
            printed = process.stdout.read()
        _, process.returncode, usage = os.wait4(process.pid, 0)
        if process.returncode:
            raise RuntimeError(f"{process.args} failed")
    return time.monotonic() - began, usage.ru_maxrss / 1024, printed


def demo(folder):
    """`srds demo` against 11 processes that import numpy and zmq; the median of three pairs"""
    bare = [[sys.executable, "-c", "import numpy, zmq"]] * 11
    pairs = [(_timed([*SRDS, "demo"])[0], _timed(*bare)[0]) for _ in range(3)]
    demo_s, bare_s = map(statistics.median, zip(*pairs, strict=True))
    yield Row(
        "demo over bare start-up", demo_s / bare_s, f"{demo_s:.2f} s, {bare_s:.2f} s", at_most=3
    )


def planning(folder):
    """H=6, r=3, M=10: 184,756 subfiles a file"""
    seconds, mib, _ = _timed([*SRDS, "plan", "-H", "6", "-r", "3", "-M", "10"])
    yield Row("srds plan, seconds", seconds, at_most=5)
    yield Row("srds plan, peak MiB", mib, at_most=1024)
    first_s, again_s = _server_planning(srds.Network.combination(6, 3), 64 * MIB)
    yield Row("the server's first step of 64 MiB files, seconds", first_s, at_most=5)
    yield Row("its next step, seconds", again_s, at_most=0.1)


def _server_planning(network, size):
    users = range(len(network.users))
    plans = Plans(SCHEMES["srds"], Settings(), ThreadPoolExecutor(1).submit)
    placement = srds.place(network, len(users), 10)
    for _ in range(2):
        began = time.monotonic()
        stripes = tuple(File(placement.layout(size), frozenset(users), frozenset()) for _ in users)
        wants = tuple(Wanted(user, user, ()) for user in users)
        shape = StepShape(placement, LinkState(frozenset(network.links), None), stripes, wants)
        plans.start(shape).result()
        yield time.monotonic() - began


def seventy_users(folder):
    """H=8, r=4, grouped, 25% cached, 70 files of 1 MiB, 79 processes"""
    scenario_in(folder, srds.Network.combination(8, 4), MIB)
    options = ["-H8", "-r4", "-M25%", "--placement=grouped", "--json"]
    ran = json.loads(
        _timed([*SRDS, "run", folder / "library", "--out", folder / "out", *options])[2]
    )
    times = ", ".join(f"{phase} {seconds:.1f} s" for phase, seconds in ran["seconds"].items())
    gain = ran["routing_load"] / ran["max_link_load"]
    yield Row("routing's load over the measured one", gain, times, at_least=3)


def a_thousand_users(folder):
    """1,000 users, each on 2 of 20 relays, grouped, 25% cached"""
    rng, links = random.Random(1), {f"relay-{number}": [] for number in range(1, 21)}
    for user in range(1000):
        for relay in rng.sample(list(links), 2):
            links[relay].append(f"user-{user + 1}")
    file = folder / "network.toml"
    file.write_text(
        "".join(f"[relays.{r}]\nusers = {json.dumps(users)}\n" for r, users in links.items())
    )
    seconds, _, printed = _timed(
        [*SRDS, "plan", "--network", file, "-M", "25%", "--placement", "grouped", "--json"]
    )
    planned = json.loads(printed)
    yield Row("srds plan, seconds", seconds, at_most=10)
    yield Row(
        "routing's load over the planned one",
        planned["routing_load"] / planned["max_link_load"],
        at_least=3,
    )

    scenario = scenario_in(
        folder, srds.read_network(file), 44_000, 8, cache="25%", placement="grouped"
    )
    began, names = time.monotonic(), scenario.files.names
    net = MemoryNetwork(
        scenario.network, scenario.settings, Tuning(), folder / "library", folder / "state"
    )
    net.settle()
    users = scenario.network.users
    fetches = [net.fetch(users[u], names[f], party=len(users)) for u, f in scenario.wanted.items()]
    net.run_until(lambda: all(fetch.result is not None for fetch in fetches))
    intact = sum(
        fetch.result == (folder / "library" / fetch.name).read_bytes() for fetch in fetches
    )
    yield Row(
        "users who decode 44 kB in memory",
        intact,
        f"{time.monotonic() - began:.0f} s",
        at_least=1000,
    )
