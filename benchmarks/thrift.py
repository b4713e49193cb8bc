"""What slow links carry beside the files that are asked for. The kernel counts every packet."""

import statistics
import time

from benchmarks.clients import write_files
from benchmarks.deployment import Deployment, in_front_of_nginx
from benchmarks.namespaces import Namespaces, needs, one_relay, own_links
from benchmarks.nginx import origin
from benchmarks.rounds import MIB, Row

_SMALL_BYTES, _SMALL_FILES = 6000, 5000
_IDLE_S, _MONTH_S = 120, 30 * 86_400


@needs("nginx")
def small_files(folder):
    """5,000 files of 6 kB at an origin, each read once by one user"""
    names = [f"o/pool/package-{number}.deb" for number in range(_SMALL_FILES)]
    write_files(folder / "library", dict.fromkeys(names, _SMALL_BYTES))
    asked_bytes = _SMALL_BYTES * _SMALL_FILES
    for what, network in (("2 links", own_links(2, 100)), ("a relay with 2 users", one_relay(2))):
        with (
            Namespaces(network) as spaces,
            in_front_of_nginx(folder, spaces, "--cache=1GB") as srds,
        ):
            spaces.count_every_packet()
            for name in names:
                srds.get("user-1", name)
            srds.rest()
            sent = srds.sent("wire_bytes", "placement_bytes", "control_bytes")
            yield Row(f"{what}: sent, over their bytes", sent / asked_bytes, at_most=1.3)
            yield Row("  with the packets' headers", spaces.link_bytes() / asked_bytes, at_most=1.3)
            yield Row("  and the way up", spaces.link_bytes(both_ways=True) / asked_bytes)


@needs("nginx")
def idle(folder):
    """Two minutes in which nobody asks for anything; both ways, with the packets' headers"""
    write_files(folder / "library", {"file": MIB})
    with Namespaces(own_links(1, 100)) as direct, Namespaces(one_relay(8)) as shared:
        (folder / "shared").mkdir()
        (folder / "shared" / "library").symlink_to(folder / "library")
        with Deployment(folder, direct) as one, Deployment(folder / "shared", shared) as other:
            one.rest()
            other.rest()
            time.sleep(20)
            before = [spaces.link_bytes(both_ways=True) for spaces in (direct, shared)]
            time.sleep(_IDLE_S)
            after = [spaces.link_bytes(both_ways=True) for spaces in (direct, shared)]
    for what, first, last in zip(("a user", "a relay with 8 users"), before, after, strict=True):
        yield Row(
            f"the link to {what}: MB a month",
            (last - first) / _IDLE_S * _MONTH_S / 1e6,
            at_most=180,
        )


@needs("nginx")
def miss_while_filling(folder):
    """Misses of 6 kB at an origin, while a folder fills the caches over 2 Mbit/s"""
    write_files(folder / "library", {f"video-{number}": 5_000_000 for number in range(12)})
    at_origin = folder / "origin"
    write_files(at_origin / "library", {f"small-{n}": _SMALL_BYTES for n in range(30)})
    options = "--cache=100MB", "--origin=o=http://127.0.0.1/files"
    for what, network in (("own link", own_links(1, 2)), ("behind a relay", one_relay(2))):
        with (
            Namespaces(network) as spaces,
            spaces.shaped([2]),
            origin(at_origin, spaces),
            Deployment(folder, spaces, *options) as srds,
        ):
            spaces.count_every_packet()
            time.sleep(5)
            began, before = time.monotonic(), srds.sent("placement_bytes")
            time.sleep(5)
            share = (srds.sent("placement_bytes") - before) / (time.monotonic() - began) / 250_000
            seconds = [_timed_miss(srds, at_origin / "library", f"small-{n}") for n in range(30)]
        detail = f"{statistics.median(seconds):.2f} in the median"
        yield Row(f"{what}: the longest, in seconds", max(seconds), detail, at_most=0.2)
        yield Row("  the share of the link that filling has alone", share, at_least=0.85)


def _timed_miss(srds, library, name):
    time.sleep(0.37)
    began = time.monotonic()
    if srds.read("user-1", f"/files/o/{name}") != (library / name).read_bytes():
        raise RuntimeError(f"{name} arrived wrong")
    return time.monotonic() - began
