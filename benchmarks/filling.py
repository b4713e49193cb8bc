"""How long the first fill takes, beside release 0.2.0."""

import json
import os
import shutil
import statistics

from benchmarks.clients import write_files
from benchmarks.deployment import SRDS
from benchmarks.programs import run
from benchmarks.releases import release_command
from benchmarks.rounds import MIB, Row

_REPEATS = 3


def _beside_the_release(folder, sizes, *options):
    """The two take turns. `run` times the fill from when all nodes are up, to full caches."""
    write_files(folder / "library", sizes)
    times, totals = {"now": [], "0.2.0": []}, {"now": [], "0.2.0": []}
    for _ in range(_REPEATS):
        for name, program in zip(times, (SRDS, release_command("367fd94")), strict=True):
            shutil.rmtree(folder / "out", ignore_errors=True)
            os.sync()
            ran = run(
                *program, "run", folder / "library", f"--out={folder}/out", "--json", *options
            )
            seconds = json.loads(ran)["seconds"]
            times[name].append(seconds["placement"])
            totals[name].append(seconds["startup"] + seconds["placement"])
    now_s, then_s = map(statistics.median, times.values())
    detail = "; ".join(f"{n}: {', '.join(f'{s:.1f}' for s in each)} s" for n, each in times.items())
    yield Row("the fill's time over 0.2.0's", now_s / then_s, detail, at_most=1)
    now_s, then_s = map(statistics.median, totals.values())
    yield Row("the same with the nodes' start", now_s / then_s, f"{now_s:.1f} s, {then_s:.1f} s")


def small_files(folder):
    """H=4, r=2, a third cached, 10,000 files of 20 kB; the median of three"""
    return _beside_the_release(folder, {f"file-{n}": 20_000 for n in range(10_000)})


def seventy_users(folder):
    """H=8, r=4, grouped, 25% cached, 70 files of 1 MiB; the median of three"""
    sizes = {f"file-{n}": MIB for n in range(70)}
    return _beside_the_release(folder, sizes, "-H8", "-r4", "-M25%", "--placement=grouped")
