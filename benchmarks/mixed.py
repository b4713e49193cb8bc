"""Several kinds of traffic on one link, links of unknown rates, and changes of metadata."""

import functools
import itertools
import json
import os
import statistics
import threading
import time
from concurrent.futures import ThreadPoolExecutor

from benchmarks.clients import GATEWAY_URL, at_times, write_files
from benchmarks.deployment import Deployment
from benchmarks.namespaces import Namespaces, needs, one_relay
from benchmarks.programs import add_wheel, pip_install, run
from benchmarks.rounds import MIB, Row
from srds import Network

_TWO_PATHS = Network.combination(2, 2)  # One user, on two relays.
_CROWD = 16  # Clients at the busy user.


def _beside_a_crowd(srds, name, requests):
    """The download's time at user-1, while the clients of user-2 work through `requests`."""
    done, waiting = threading.Event(), iter(requests)

    def client():
        for request in waiting:
            srds.get("user-2", **request)
            if done.is_set():
                return

    with ThreadPoolExecutor(_CROWD) as pool:
        clients = [pool.submit(client) for _ in range(_CROWD)]
        time.sleep(1)
        try:
            seconds = srds.get("user-1", name).seconds
        finally:
            done.set()
        for ended in clients:
            ended.result()
    return seconds


@needs()
def fair_share(folder):
    """One relay, 10 Mbit/s; a user fetches 4 MiB while another has 16 clients that never rest"""
    crowds = {
        "small files": [{"name": f"small-{n}"} for n in range(600)],
        "parties": [{"name": f"party-{n}", "headers": {"Srds-Party": "1"}} for n in range(120)],
        "ranges": [{"name": "image", "span": (n * MIB, n * MIB + 1024)} for n in range(32)],
    }
    sizes = {f"small-{n}": 50_000 for n in range(600)} | {"image": 32 * MIB}
    sizes |= {f"party-{n}": MIB // 4 for n in range(120)}
    write_files(folder / "library", sizes | {f"large-{n}": 4 * MIB for n in range(len(crowds))})
    with Namespaces(one_relay(2)) as spaces, Deployment(folder, spaces) as srds:
        srds.wait_full()
        with spaces.shaped([10]):
            share_bytes_per_s = spaces.throughput("relay", seconds=1) / 2
            for number, (kind, requests) in enumerate(crowds.items()):
                before = [srds.received(user) for user in srds.network.users]
                seconds = _beside_a_crowd(srds, f"large-{number}", requests)
                own, crowd = (
                    srds.received(user) - count
                    for user, count in zip(srds.network.users, before, strict=True)
                )
                detail = f"{seconds:.1f} s for {own / MIB:.1f} MiB; the crowd got {crowd / MIB:.1f}"
                what = f"beside {kind}: over its time at half the link"
                yield Row(what, seconds * share_bytes_per_s / own, detail, at_most=1.3)


@needs()
def unstated_rates(folder):
    """One user on two relays of 100 and 2 Mbit/s, which srds is not told; uncached 8 MiB files"""
    names = [f"file-{n}" for n in range(4)]
    write_files(folder / "library", dict.fromkeys(names, 8 * MIB))
    with Namespaces(_TWO_PATHS) as spaces, spaces.shaped([100, 2]):
        wire_s = 8 * MIB / sum(spaces.throughput(relay, 1) for relay in _TWO_PATHS.relays)
        for scheme in ("srds", "routing", "optimal", "best"):
            with Deployment(folder, spaces, f"--scheme={scheme}", "--cache=0") as srds:
                srds.wait_full()
                first_s, *later = (srds.get("user-1", name).seconds for name in names)
            later_s = statistics.mean(later)
            detail = f"{later_s:.2f} s; the first download after the start took {first_s:.2f} s"
            yield Row(f"{scheme}: over the wire time", later_s / wire_s, detail, at_most=1.5)


def _waits(srds, name):
    """The longest silence on the socket, which is what a client's timeout measures, and the wait
    for the body's first byte."""
    times, reply, body_at = [time.monotonic()], b"", None
    with srds.socket_to("user-1") as client:
        client.sendall(f"GET /files/{name} HTTP/1.1\r\nHost: localhost\r\n".encode())
        client.sendall(b"Connection: close\r\n\r\n")
        while data := client.recv(MIB):
            times.append(time.monotonic())
            body = (reply := reply + data).partition(b"\r\n\r\n")[2]
            body_at = body_at or (body and times[-1])
    if body != (srds.library / name).read_bytes():
        raise RuntimeError(f"{name} arrived wrong: {reply[:200]!r}")
    return max(b - a for a, b in itertools.pairwise(times)), body_at - times[0]


@needs()
def five_downloads(folder):
    """One user on two relays of 1 Mbit/s; five downloads of 2.5 MiB at once, one of them pip's"""
    size, names = 5 * MIB // 2, [f"file-{n}" for n in range(4)]
    write_files(folder / "library", dict.fromkeys(names, size))
    add_wheel(folder / "library/simple", "large", size)
    with Namespaces(_TWO_PATHS) as spaces, Deployment(folder, spaces) as srds:
        srds.wait_full()

        def pip_succeeds():
            try:
                url = f"{GATEWAY_URL}/simple/"
                pip_install(spaces, "user-1", folder / "installed", url, {"large": size})
            except RuntimeError:
                return False
            return True

        jobs = [pip_succeeds, *(functools.partial(_waits, srds, name) for name in names)]
        with spaces.shaped([1, 1]):
            succeeded, *waits = at_times([0] * len(jobs), jobs)
    silence_s, first_byte_s = map(max, zip(*waits, strict=True))
    yield Row("the longest silence, s", silence_s, at_most=14)
    yield Row("the longest wait for a body's first byte, s", first_byte_s)
    yield Row("pip succeeds", succeeded, at_least=1)


@needs()
def metadata(folder):
    """One relay, two users; 200 small files and one of 60 MiB, each change beside a new file"""
    library, sizes = folder / "library", {f"small-{n}": 20_000 for n in range(200)}
    write_files(library, sizes := sizes | {"image": 60 * MIB})
    changes = {
        "cp -al": lambda: run("cp", "-al", library, folder / "snapshot"),
        "chmod": lambda: run("chmod", "-R", "g+w", library),
        "touch": lambda: [os.utime(library / name) for name in sizes],
    }
    with Namespaces(one_relay(2)) as spaces, Deployment(folder, spaces) as srds:
        srds.wait_full()
        for number, (what, change) in enumerate(changes.items()):
            before, unlisted = srds.sent("payload_bytes", "placement_bytes"), set()
            (library / f"new-{number}").touch()  # Empty, so that it has no bytes to send.
            time.sleep(1.2)  # The new file is then published while the others are being checked.
            change()
            until = time.monotonic() + 4
            while time.monotonic() < until:
                listed = json.loads(srds.read("user-1", "/files"))["files"]
                unlisted |= sizes.keys() - {file["name"] for file in listed}
                time.sleep(0.05)
            srds.wait_full()
            sent = srds.sent("payload_bytes", "placement_bytes") - before
            yield Row(f"{what}: names unlisted", len(unlisted), at_most=0)
            yield Row("  kB sent, headers for the new file included", sent / 1000, at_most=1)
