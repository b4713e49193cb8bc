"""A real mirror's log, played from empty caches through srds and nginx, and given to `estimate`."""

import dataclasses
import functools
import math
import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil

from benchmarks.clients import write_files
from benchmarks.deployment import SRDS, Deployment, estimate, in_front_of_nginx
from benchmarks.namespaces import Namespaces, needs, one_relay, own_links
from benchmarks.peers import LocalCaches, ShardedCaches
from benchmarks.programs import run
from benchmarks.rounds import MIB, Row
from srds.logs.access_log import read_logs

_LOGS = "SRDS_BENCH_LOGS"  # Logs of days in a row, the earliest first, with colons between.
_NETWORK = one_relay(8)
_MEGABITS, _UPLINK_MEGABITS, _CACHE_SHARE = 10, 100, 0.1

# The log is made smaller in three ways, and the links' rates follow, so that they stay as busy.
_ONE_FILE_IN = 64
_SHRINK = 4
_HOUR_S = 2.5
_RATE_FACTOR = 3600 / _HOUR_S / _ONE_FILE_IN / _SHRINK

_DOWNLOADS_BYTES = MIB  # Out of the same disk.
_WHOLE_SHARE = 0.9  # A log gives slightly different lengths for whole downloads of one file.
_MAX_WAITING = 500


class _Request(NamedTuple):
    at_s: float
    user: str
    name: str
    length: int  # From the file's start: a broken download is less than the file.


class _Played(NamedTuple):
    """Every byte on the server's link, filling and headers included."""

    total_bytes: int
    busiest_hour_bytes: int
    mean_wait_s: float


def _paths():
    return [Path(path) for path in os.environ.get(_LOGS, "").split(":") if path]


def _kept_files(log):
    """Every so many files in the order of their traffic, so that popular and rare files keep
    their shares. Of those samples, the one whose totals are nearest to the whole log's."""
    traffic = np.bincount(log.files, log.sent_bytes)
    measures = np.array([traffic, log.sizes(), np.bincount(log.files)])
    order = np.argsort(-traffic, kind="stable")

    def error(files):
        return np.abs(_ONE_FILE_IN * measures[:, files].sum(1) / measures.sum(1) - 1).max()

    return min((order[first::_ONE_FILE_IN] for first in range(_ONE_FILE_IN)), key=error)


def _sample(paths):
    """Sizes by name, and all the requests for those files. Clients are dealt to the users."""
    log = read_logs(paths, print)
    kept, all_sizes = _kept_files(log), log.sizes()
    sizes = {f"o/file-{file}": int(all_sizes[file]) // _SHRINK + 1 for file in kept}
    requests, dealt = [], {}
    for row in np.flatnonzero(np.isin(log.files, kept)):
        at_s = float(log.times[row] - log.times[0]) / 3600 * _HOUR_S
        user = dealt.setdefault(log.clients[row], _NETWORK.users[len(dealt) % len(_NETWORK.users)])
        name, length = f"o/file-{log.files[row]}", int(log.sent_bytes[row]) // _SHRINK + 1
        whole = length >= _WHOLE_SHARE * sizes[name]
        requests.append(_Request(at_s, user, name, sizes[name] if whole else length))
    return sizes, requests


def _play(gateways, spaces, sizes, requests):
    """Each request is made at its time, whatever is still waiting."""
    began, counted, downloads = time.monotonic(), [spaces.link_bytes()], []
    done = threading.Event()

    def count_each_hour():
        while not done.wait(began + len(counted) * _HOUR_S - time.monotonic()):
            counted.append(spaces.link_bytes())

    threading.Thread(target=count_each_hour, daemon=True).start()
    with ThreadPoolExecutor(_MAX_WAITING) as pool:
        for at_s, user, name, length in requests:
            time.sleep(max(0.0, began + at_s - time.monotonic()))
            span = (0, length) if length < sizes[name] else None
            downloads.append(pool.submit(gateways.get, user, name, span))
    done.set()
    counted.append(spaces.link_bytes())
    waits = [download.result().seconds for download in downloads]
    return _Played(counted[-1], int(np.diff(counted).max()), float(np.mean(waits)))


def _side_by_side(
    folder, peer_class, kind, uplink_megabits=None, *, network=_NETWORK, at_origin=False
):
    """srds and the peer at the same time, each on links of its own. Yields rows, and returns what
    was measured of both. `kind` is the peer's row in the estimate."""
    sizes, requests = _sample(_paths())
    write_files(folder / "library", sizes)
    disk_bytes, rate = int(_CACHE_SHARE * sum(sizes.values())), _MEGABITS * _RATE_FACTOR
    uplink = uplink_megabits and uplink_megabits * _RATE_FACTOR
    options = [f"--upload={uplink}Mbit/s"] if uplink else []
    options += [f"--downloads={_DOWNLOADS_BYTES}"]
    cache = f"--cache={disk_bytes - _DOWNLOADS_BYTES}B"
    asked = sum(request.length for request in requests)
    detail = f"{len(requests)} requests, {rate:.0f} Mbit/s, caches of {disk_bytes / MIB:.1f} MiB"
    yield Row("the sample asks for, MiB", asked / MIB, detail)
    with (
        Namespaces(network) as ours,
        Namespaces(network) as theirs,
        ours.shaped([rate] * len(network.relays), uplink),
        theirs.shaped([rate] * len(network.relays), uplink),
        peer_class(folder, theirs, disk_bytes) as peer,
    ):
        peer.rest()
        start = in_front_of_nginx if at_origin else Deployment
        with start(folder, ours, *options, cache) as srds, ThreadPoolExecutor() as pool:
            psutil.cpu_percent()
            beside = pool.submit(_play, peer, theirs, sizes, requests)
            played = {"srds": _play(srds, ours, sizes, requests), kind: beside.result()}
            busy, filled = psutil.cpu_percent() / 100, srds.sent("placement_bytes")
            payload = srds.sent("payload_bytes")
    # Requests that queue for a processor are merged, which would flatter srds.
    yield Row("the share of the machine that was busy", busy, at_most=0.8)
    estimated = _estimated(folder, network, requests, disk_bytes, rate, uplink, at_origin)
    for name, (total, busiest, wait_s) in played.items():
        detail = f"{busiest / MIB:.1f} in the busiest hour; mean wait {wait_s:.2f} s"
        detail += f"; payload {payload / MIB:.0f}, filling {filled / MIB:.0f}" * (name == "srds")
        yield Row(f"{name}: MiB on the link", total / MIB, detail)
        expected = estimated[name]["total_bytes"] + estimated[name]["fill_bytes"]
        yield Row("  the estimate over that", expected / total, "", 0.9, 1.1)
    return played.values()


def _estimated(folder, network, requests, disk_bytes, rate, uplink, at_origin):
    """In the log's own time, with the rates to match: `estimate` warms its caches by the hour."""
    slower = 3600 / _HOUR_S
    network = dataclasses.replace(
        network, rates=(f"{rate / slower:f}Mbit/s",) * len(network.relays)
    )
    options = [f"--cache={disk_bytes}B", f"--downloads={_DOWNLOADS_BYTES}"]
    options += [f"--upload={uplink / slower:f}Mbit/s"] if uplink else []
    options += [f"--files-from={'origin' if at_origin else 'folder'}"]
    timed = [request._replace(at_s=request.at_s * slower) for request in requests]
    return estimate(folder, network, timed, *options)


def _needs_logs(benchmark):
    @functools.wraps(benchmark)
    def guarded(folder):
        if not _paths():
            return [Row("not run", math.nan, f"set {_LOGS} to DAY-1.log:DAY-2.log")]
        return benchmark(folder)

    return guarded


@_needs_logs
@needs("nginx")
def beside_local_caches(folder):
    """A sample of the logs; 8 users on one relay, 10% caches, 10 Mbit/s; nginx at each user"""
    ours, theirs = yield from _side_by_side(folder, LocalCaches, "lru")
    yield Row("srds over nginx", ours.total_bytes / theirs.total_bytes, at_most=0.9)


@_needs_logs
@needs("nginx")
def beside_sharded_caches(folder):
    """The same with uplinks of 100 Mbit/s, beside nginx sharded over the users"""
    ours, theirs = yield from _side_by_side(folder, ShardedCaches, "sharded", _UPLINK_MEGABITS)
    yield Row("srds over sharded nginx", ours.total_bytes / theirs.total_bytes, at_most=1.2)
    ratio = ours.busiest_hour_bytes / theirs.busiest_hour_bytes
    yield Row("  in the busiest hour", ratio, at_most=1)


def _on_own_links(folder, *, at_origin):
    network = own_links(len(_NETWORK.users), _MEGABITS * _RATE_FACTOR)
    options = {"network": network, "at_origin": at_origin}
    ours, theirs = yield from _side_by_side(folder, LocalCaches, "lru", **options)
    yield Row("srds over nginx", ours.total_bytes / theirs.total_bytes, at_most=1)


@_needs_logs
@needs("nginx")
def own_links_from_an_origin(folder):
    """The same sample; 8 users with a link of 10 Mbit/s each, and an origin; nginx at each user"""
    return _on_own_links(folder, at_origin=True)


@_needs_logs
@needs("nginx")
def own_links_from_a_folder(folder):
    """The same with the files in the server's folder, which fills the caches before anyone asks"""
    return _on_own_links(folder, at_origin=False)


@_needs_logs
def estimate_time(folder):
    """`srds estimate` on the first of the logs"""
    began = time.monotonic()
    run(*SRDS, "estimate", _paths()[0], "--cache=25%", "--rate=5Mbit/s")
    yield Row("seconds", time.monotonic() - began, at_most=30)
