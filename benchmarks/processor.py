"""Processor time for each role, by which an operator can size the machines."""

import functools
import statistics

from benchmarks.clients import at_times, wait_until, write_files
from benchmarks.deployment import SRDS, Deployment
from benchmarks.namespaces import Namespaces, needs
from benchmarks.releases import release_command
from benchmarks.rounds import MIB, Row
from srds import Network

_PAPER = Network.combination(4, 2)
_FILE_BYTES = 64 * MIB
_SMALL_FILES, _SMALL_BYTES = 600, 50_000


def _costs(what, srds, spaces, work, user_bytes):
    """The server's and the relays' time is for each gigabyte on the server's links, and the
    users' for each of the `user_bytes` that they store or hand over."""
    before, sent = srds.processor_seconds(), spaces.link_bytes()
    work()
    used, sent = srds.processor_seconds(), spaces.link_bytes() - sent
    for role, count in (("server", sent), ("relay", sent), ("user", user_bytes)):
        seconds_per_gb = (used[role] - before[role]) / count * 1e9
        detail = f"one core carries {8000 / seconds_per_gb:.0f} Mbit/s"
        yield Row(f"{what}: {role}, s/GB", seconds_per_gb, detail)


@needs()
def per_gigabyte(folder):
    """H=4, r=2, a third cached, unshaped links; processor seconds, the kernel's included"""
    users = _PAPER.users
    large = {f"{use}-{user}": _FILE_BYTES for use in ("coded", "alone") for user in users}
    small = {f"small-{n}": _SMALL_BYTES for n in range(_SMALL_FILES)}
    write_files(folder / "staged", large | small)

    def fill():
        for name in large | small:
            (folder / "staged" / name).rename(folder / "library" / name)
        wait_until(lambda: srds.status()["files"] == len(large | small), "the files", period_s=0.5)
        srds.wait_full()

    def together():
        at_times([0] * len(users), [functools.partial(srds.get, u, f"coded-{u}") for u in users])

    def in_turn():
        srds.get_in_turn(f"alone-{user}" for user in users)

    with Namespaces(_PAPER) as spaces, Deployment(folder, spaces, "--popularity=uniform") as srds:
        for what, work, user_bytes in [
            ("hashing and filling", fill, len(users) * sum((large | small).values()) / 3),
            ("six at once", together, len(users) * _FILE_BYTES),
            ("one at a time", in_turn, len(users) * _FILE_BYTES),
            ("50 kB files", lambda: srds.get_busily(small), sum(small.values())),
        ]:
            yield from _costs(what, srds, spaces, work, user_bytes)


def _small_file_costs(folder, program):
    small = {f"small-{n}": _SMALL_BYTES for n in range(5 * _SMALL_FILES)}
    write_files(folder / "library", small)
    options = {"program": program}
    with (
        Namespaces(_PAPER) as spaces,
        Deployment(folder, spaces, "--popularity=uniform", **options) as srds,
    ):
        srds.wait_full()
        rows = _costs("", srds, spaces, lambda: srds.get_busily(small), sum(small.values()))
        return [row.value for row in rows]


@needs()
def small_files(folder):
    """3,000 files of 50 kB as in `processor`, beside 0.3.0 in turns; the median of three"""
    programs = SRDS, release_command("ac6c8bb")
    runs = [[_small_file_costs(folder, program) for program in programs] for _ in range(3)]
    for place, role in enumerate(("server", "relay", "user")):
        now, then = (statistics.median(pair[side][place] for pair in runs) for side in (0, 1))
        yield Row(f"{role}: s/GB over 0.3.0's", now / then, f"{now:.0f}, {then:.0f}", at_most=0.5)
