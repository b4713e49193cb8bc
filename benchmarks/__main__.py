"""`python -m benchmarks [NAME ...]`: print each figure beside its target.

A name is one benchmark, or `times` or `bytes` for a group. The first needs a quiet machine.
"""

import multiprocessing
import os
import signal
import sys
import tempfile
import time
import traceback
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from benchmarks import (
    apt_cache,
    crowd,
    filling,
    gateway,
    hits,
    library,
    loopback,
    medium,
    mixed,
    processor,
    real_clients,
    real_log,
    scale,
    shaped,
    shared,
    thrift,
    tiers,
    traffic,
    uplinks,
)

BYTES = {
    "metadata": mixed.metadata,
    "same-file": shared.same_file,
    "shared-fill": shared.shared_fill,
    "sites": shared.sites,
    "medium": medium.stated,
    "medium-unstated": medium.unstated,
    "small-misses": thrift.small_files,
    "idle": thrift.idle,
    **tiers.BENCHMARKS,
}
TIMES = {
    "fair-share": mixed.fair_share,
    "unstated-rates": mixed.unstated_rates,
    "five-downloads": mixed.five_downloads,
    "real-clients": real_clients.all_at_once,
    "real-log": real_log.beside_local_caches,
    "real-log-uploads": real_log.beside_sharded_caches,
    "own-links": real_log.own_links_from_an_origin,
    "own-links-folder": real_log.own_links_from_a_folder,
    "miss-while-filling": thrift.miss_while_filling,
    "uplinks": uplinks.busy,
    "uplinks-alone": uplinks.alone,
    "uplinks-relays": uplinks.relays,
    "apt-sites": apt_cache.six_sites,
    "processor": processor.per_gigabyte,
    "processor-small": processor.small_files,
    "fill-small-files": filling.small_files,
    "fill-70-users": filling.seventy_users,
    "late": traffic.late_requests,
    "first-fill": traffic.first_fill,
    "slow-links": traffic.slow_links,
    "round-trip": traffic.round_trip,
    "arrivals": traffic.random_arrivals,
    "viewers": traffic.viewers,
    "shaped-4": shaped.four_relays,
    "shaped-6": shaped.six_relays,
    "shaped-best": shaped.best_placement,
    "shaped-unequal": shaped.unequal_rates,
    "floor": loopback.over_the_floor,
    "memory": loopback.memory,
    "subfiles": loopback.many_subfiles,
    "small-files": loopback.small_files,
    "hit-large": hits.large_file,
    "hit-small": hits.small_files,
    "hit-small-origin": hits.small_files_of_an_origin,
    "hit-flood": hits.flood,
    "pipelined-apt": hits.pipelined_apt,
    "paused-clients": gateway.paused_clients,
    "large-folders": gateway.large_folders,
    "20000-files": library.twenty_thousand,
    "200000-files": library.two_hundred_thousand,
    "origin-misses": library.origin_misses,
    "filling-subfiles": library.many_subfiles,
    "demo": scale.demo,
    "planning": scale.planning,
    "70-users": scale.seventy_users,
    "5000-users": crowd.many_users,
    "1000-users": scale.a_thousand_users,
    "estimate": real_log.estimate_time,
}
BENCHMARKS = BYTES | TIMES
GROUPS = {"bytes": BYTES, "times": TIMES}


def _run(name):
    """Returns how many targets were missed. A benchmark that fails counts as one."""
    print(f"\n{name}: {BENCHMARKS[name].__doc__}", flush=True)
    began, missed = time.monotonic(), 0
    with tempfile.TemporaryDirectory(prefix="srds-bench-") as folder:
        try:
            for row in BENCHMARKS[name](Path(folder)):
                print(f"  {row}", flush=True)
                missed += row.missed
        except Exception:
            traceback.print_exc()
            missed += 1
    print(f"  ({time.monotonic() - began:.0f} s)", flush=True)
    return missed


def _run_apart(name):
    """In a process of its own, since a child's peak memory starts at its parent's."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as process:
        return process.submit(_run, name).result()


def main(given):
    names = [name for word in given for name in GROUPS.get(word, [word])]
    if unknown := set(names) - BENCHMARKS.keys():
        sys.exit(f"no benchmark {', '.join(unknown)}: choose from {', '.join(BENCHMARKS)}")
    missed = sum(map(_run_apart, names or BENCHMARKS))
    print(f"\nTargets missed or not run: {missed}")
    return bool(missed)


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that namespaces are removed.
    sys.exit(main(sys.argv[1:]))
