"""Ordinary traffic through the gateways, with default settings: H=4, r=2, a third cached."""

import contextlib
import functools
import itertools
import random
import statistics
import time

from benchmarks.clients import Peer, Service, at_times, server_links
from benchmarks.delay import Proxied
from benchmarks.namespaces import Namespaces, needs_namespaces
from benchmarks.nginx import origin_and_relays
from benchmarks.rounds import MIB, Row, scenario_in
from srds import Network

PAPER = Network.combination(4, 2)
_MEGABITS = [20] * 4
_BUFFER_S, _FILM_S = 3.0, 20.0


@contextlib.contextmanager
def _both(folder, scenario):
    with (
        Namespaces(PAPER) as spaces,
        origin_and_relays(folder, spaces),
        Service(folder, scenario, spaces.launcher) as service,
    ):
        yield spaces, service, Peer(folder, spaces, scenario)


def _six(client, turn, gap_s, **options):
    """Each user fetches a file that it has not fetched in an earlier turn."""
    names = [f"file-{(n + turn) % 6 + 1}" for n in range(6)]
    jobs = [
        functools.partial(client.get, *w, **options) for w in zip(PAPER.users, names, strict=True)
    ]
    return at_times([n * gap_s for n in range(6)], jobs)


def _small_files(service, numbers):
    return [1000 * service.get("user-1", f"small-{n}").seconds for n in numbers]


@needs_namespaces
def late_requests(folder):
    """48 MiB files, 20 Mbit/s"""
    size = 48 * MIB
    scenario = scenario_in(folder, PAPER, size)
    for number in range(60):
        (folder / "library" / f"small-{number}").write_bytes(
            random.Random(number).randbytes(20_000)
        )
    with _both(folder, scenario) as (spaces, service, peer), spaces.shaped(_MEGABITS):
        for turn, (what, gap_s, most) in enumerate(
            [("a second apart", 1, 2.4), ("at once", 0, 1.95)]
        ):
            before = service.sent()
            downloads = _six(service, turn, gap_s)
            yield Row(
                f"six {what}: files on the links", (service.sent() - before) / size, at_most=most
            )
            yield Row(
                "  seconds to the first byte", max(d.first_byte_s for d in downloads), at_most=1.5
            )
        before = service.sent()
        seconds = service.get("user-1", "file-3", (5 * MIB + 9, 5 * MIB + 1033)).seconds
        sent = (service.sent() - before) / MIB
        yield Row("a range of 1 KiB: MiB on the links", sent, f"{seconds:.2f} s", at_most=2)
        times = _small_files(service, range(40))
        yield Row(
            "20 kB files: mean ms", statistics.mean(times), f"{max(times):.0f} at worst", at_most=30
        )
        jobs = [
            lambda: service.get("user-1", "file-4"),
            lambda: _small_files(service, range(40, 60)),
        ]
        _, times = at_times([0, 1], jobs)
        detail = f"{statistics.mean(times):.0f} on average"
        yield Row("  beside a large download: worst ms", max(times), detail, at_most=300)
        time.sleep(6)  # So that the server no longer knows this user to be alone.
        ours, theirs = (client.get("user-1", "file-5").seconds for client in (service, peer))
        yield Row(
            "a lone download over nginx's",
            ours / theirs,
            f"{ours:.2f} s, {theirs:.2f} s",
            at_most=1.1,
        )


@needs_namespaces
def first_fill(folder):
    """48 MiB files, 20 Mbit/s; one download, just after the empty caches have begun to fill"""

    def filling(status):
        return all(link.placement_bytes for link in status.links)

    scenario = scenario_in(folder, PAPER, 48 * MIB)
    with Namespaces(PAPER) as spaces, spaces.shaped(_MEGABITS):
        bytes_per_s = spaces.throughput("relay-1")
        with Service(folder, scenario, spaces.launcher, filling) as service:
            seconds = service.get("user-1", "file-6").seconds
            payload = max(link.payload_bytes for link in server_links(service.launcher))
    detail = f"{seconds:.1f} s, {payload / MIB:.1f} MiB on the busiest link"
    yield Row("over the wire time", seconds * bytes_per_s / payload, detail, at_most=1.15)


@needs_namespaces
def slow_links(folder):
    """2 MiB files; the wire time is the busiest link's bytes over plain TCP's rate"""
    scenario = scenario_in(folder, PAPER, 2 * MIB)
    with Namespaces(PAPER) as spaces, Service(folder, scenario, spaces.launcher) as service:
        with spaces.shaped([0.5] * 4):
            seconds = service.get("user-1", "file-1").seconds
            wire_s = 2 * MIB / 3 / spaces.throughput("relay-3", seconds=6)
        yield Row(
            "0.5 Mbit/s: over the wire time", seconds / wire_s, f"{seconds:.1f} s", at_most=1.15
        )
        yield Row("  link drops", service.drops(), at_most=0)
    with Service(folder, scenario, Proxied) as service:
        service.launcher.megabits, service.launcher.shared = 2.5, True
        seconds = max(download.seconds for download in _six(service, 0, 0))
        wire_s = 2 * MIB * 28 / 15 / (2.5e6 / 8)
        detail = f"{seconds:.1f} s"
        yield Row(
            "all behind 2.5 Mbit/s: over the wire time", seconds / wire_s, detail, at_most=1.15
        )
        yield Row("  link drops", service.drops(), at_most=0)


def round_trip(folder):
    """96 MiB alone, 200 Mbit/s; the median of three"""
    times = {0.0: [], 0.15: []}
    with Service(folder, scenario_in(folder, PAPER, 96 * MIB, files=3), Proxied) as service:
        service.launcher.megabits = 200
        for number, (user, round_trip_s) in itertools.product(
            (1, 2, 3), zip(PAPER.users, times, strict=False)
        ):
            service.launcher.round_trip_s = round_trip_s
            time.sleep(2)
            times[round_trip_s].append(service.get(user, f"file-{number}").seconds)
    near_s, far_s = map(statistics.median, times.values())
    yield Row(
        "seconds that 150 ms add", far_s - near_s, f"{far_s:.2f} s, {near_s:.2f} s", at_most=0.75
    )


@needs_namespaces
def random_arrivals(folder):
    """72 requests for 8 MiB files, at random times that keep 20 Mbit/s 90% busy under nginx"""
    rng, scenario = random.Random(1), scenario_in(folder, PAPER, 8 * MIB, files=12)
    requests = list(itertools.product(PAPER.users, scenario.files.names))
    rng.shuffle(requests)
    with _both(folder, scenario) as (spaces, service, peer), spaces.shaped(_MEGABITS):
        span_s = len(requests) * 8 * MIB * 2 / 3 / (0.9 * 4 * spaces.throughput("relay-1"))
        starts = sorted(rng.uniform(0, span_s) for _ in requests)
        ours, theirs = (
            statistics.mean(
                download.seconds
                for download in at_times(starts, [functools.partial(c.get, *r) for r in requests])
            )
            for c in (service, peer)
        )
    yield Row("mean time over nginx's", ours / theirs, f"{ours:.2f} s, {theirs:.2f} s", at_most=0.5)


@needs_namespaces
def viewers(folder):
    """six 20 s films that start a second apart, with 3 s of buffer, 20 Mbit/s"""
    scenario = scenario_in(folder, PAPER, 144 * MIB)
    with _both(folder, scenario) as (spaces, service, peer), spaces.shaped(_MEGABITS):
        # nginx's viewers may read ahead without limit. The first rate at which they stall counts.
        step = spaces.throughput("relay-1")
        rate = 1.1 * step
        while not any(
            d.stalls(rate, _BUFFER_S) for d in _six(peer, 0, 1, size=int(rate * _FILM_S))
        ):
            rate += step / 20
        yield Row("nginx stalls from, Mbit/s", rate * 8e-6)
        best = 0.0
        for turn, factor in enumerate((1.8, 1.9, 2.0)):
            play, span = (factor * rate, _BUFFER_S), (0, int(factor * rate * _FILM_S))
            if any(d.stalls(*play) for d in _six(service, turn, 1, span=span, play=play)):
                break
            best = factor
    yield Row("srds over nginx, in steps of 0.1 from 1.8", best, at_least=1.8)
