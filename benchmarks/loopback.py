"""What the software itself costs, on unshaped loopback."""

import re
import shutil
import signal
import statistics
import threading
from pathlib import Path

from benchmarks.floor import floor_seconds
from benchmarks.rounds import MIB, Row, deliver, filled, scenario_in
from srds import Network
from srds.launch.launcher import Launcher

PAPER = Network.combination(4, 2)
_REPEATS = 3
_STALL_S = 3.0


def _repeated(folder, scenario):
    """Each round's delivery time, and the links of the first. The caches are filled once."""
    links = None
    with filled(folder, scenario) as (one, _):
        for _ in range(_REPEATS):
            result = one.deliver()
            shutil.rmtree(folder / "out")
            links = links or result.links
            yield result.seconds["delivery"], links


def over_the_floor(folder):
    """H=4, r=2, M=2, 256 MiB files; the median of three"""
    scenario, ours, floors, coded = scenario_in(folder, PAPER, 256 * MIB, cache="2"), [], [], []
    for seconds, links in _repeated(folder, scenario):
        ours.append(seconds)
        floors.append(floor_seconds(folder, links, 256 * MIB))
        coded.append(floor_seconds(folder, links, 256 * MIB, coding=True))
    ours_s, floor_s, coded_s = map(statistics.median, (ours, floors, coded))
    yield Row(
        "delivery over the floor", ours_s / floor_s, f"{ours_s:.2f} s, {floor_s:.2f} s", at_most=1.5
    )
    yield Row(
        "the floor with reads and XORs, over the floor", coded_s / floor_s, f"{coded_s:.2f} s"
    )


class _Watched(Launcher):
    """Samples each node's anonymous memory from its start, placement included."""

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.peaks_mib, self.done = (
            dict.fromkeys(("server", "relay", "user"), 0.0),
            threading.Event(),
        )
        self.sampler = threading.Thread(target=self._sample, daemon=True)
        self.sampler.start()

    def _sample(self):
        while not self.done.wait(0.02):
            for child in self.children.values():
                status = Path(f"/proc/{child.process.pid}/status").read_text()
                mib = int(re.search(r"RssAnon:\s*(\d+)", status)[1]) / 1024
                self.peaks_mib[child.role] = max(self.peaks_mib[child.role], mib)


def _peaks(folder, scenario, stalled):
    with filled(folder, scenario, _Watched) as (one, launcher):
        if stalled:
            user = launcher.children["user-1"].process
            for delay_s, number in ((0.2, signal.SIGSTOP), (0.2 + _STALL_S, signal.SIGCONT)):
                threading.Timer(delay_s, user.send_signal, [number]).start()
        result = one.deliver()
        launcher.done.set()
        launcher.sampler.join()
    return launcher.peaks_mib, result


def memory(folder):
    """H=4, r=2, a third cached, three files of 100 MiB or 1 GiB; peak anonymous memory"""
    runs, floors = {}, {}
    for size in (100, 1024):
        scenario = scenario_in(folder, PAPER, size * MIB, files=3)  # Few, so that all fits in RAM.
        for stalled in (False, True):
            peaks, _ = runs[size, stalled] = _peaks(folder, scenario, stalled)
            detail = ", ".join(f"{role} {mib:.0f}" for role, mib in peaks.items())
            yield Row(
                f"MiB, {size} MiB files{', a user stalled' * stalled}",
                max(peaks.values()),
                detail,
                at_most=100,
            )
        floors[size] = floor_seconds(folder, runs[size, False][1].links, size * MIB)
    for stalled in (False, True):
        (small, _), (large, _) = runs[100, stalled], runs[1024, stalled]
        growth = max(large[role] / small[role] for role in small)
        yield Row(
            f"1 GiB over 100 MiB, worst role{', a user stalled' * stalled}", growth, at_most=1.2
        )
    small_s, large_s = (runs[size, False][1].seconds["delivery"] for size in (100, 1024))
    yield Row(
        "time per byte, 1 GiB over 100 MiB",
        large_s / small_s / 10.24,
        f"{large_s:.2f} s, {small_s:.2f} s",
        at_most=1.3,
    )
    # The larger output is written back to the disk meanwhile, which can slow any program.
    yield Row(
        "the same for the floor",
        floors[1024] / floors[100] / 10.24,
        f"{floors[1024]:.2f} s, {floors[100]:.2f} s",
    )


def many_subfiles(folder):
    """H=6, r=3, M=4 against H=4, r=2, M=2, 64 MiB files; the median of three"""
    costs = []
    for network, cache in ((PAPER, "2"), (Network.combination(6, 3), "4")):
        scenario = scenario_in(folder, network, 64 * MIB, cache=cache)
        times, (links, *_) = zip(*_repeated(folder, scenario), strict=True)
        seconds = statistics.median(times)
        costs.append(1e9 * seconds / sum(link.payload_bytes for link in links))
    yield Row(
        "headers on the worst link, %",
        100 * max(k.wire_bytes / k.payload_bytes - 1 for k in links),
        at_most=2,
    )
    yield Row(
        "time per link byte over H=4",
        costs[1] / costs[0],
        "{:.2f} ns, {:.2f} ns".format(*costs[::-1]),
        at_most=1.5,
    )


def small_files(folder):
    """H=4, r=2, a third cached, files of 4 KiB"""
    few_s, many_s = (
        deliver(folder, scenario_in(folder, PAPER, 4096, files)).seconds["placement"]
        for files in (1000, 10_000)
    )
    yield Row(
        "placement time per file, 10,000 over 1,000",
        many_s / few_s / 10,
        f"{many_s:.2f} s, {few_s:.2f} s",
        at_most=1.3,
    )
