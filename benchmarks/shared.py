"""Bytes on the server's links when users want the same bytes, and when a deployment changes."""

from benchmarks.clients import write_files
from benchmarks.deployment import Deployment
from benchmarks.namespaces import Namespaces, needs, one_relay
from benchmarks.rounds import MIB, Row
from srds import Network

_PAPER = Network.combination(4, 2)
_FILE_COUNTERS = ("wire_bytes", "placement_bytes")  # All but heartbeats and the catalogue.


def _sent_during(spaces, action):
    """As the kernel counts it, with every header."""
    before = spaces.link_bytes()
    action()
    return spaces.link_bytes() - before


def _sent_for_update(srds, *options, network=None):
    """The bytes of files, with their headers, until the caches have followed a change."""
    before = srds.sent(*_FILE_COUNTERS)
    srds.update(*options, network=network)
    srds.rest()
    return srds.sent(*_FILE_COUNTERS) - before


def _cache_bytes(srds, user):
    return srds.status(user)["node"]["cache_bytes"]


@needs()
def same_file(folder):
    """All users fetch one uncached file, at 20 Mbit/s; in files on the server's links"""
    write_files(folder / "library", {"at-once": 16 * MIB, "staggered": 32 * MIB})
    for network, what, name, gap_s, most in [
        (one_relay(8), "eight on one relay, at once", "at-once", 0, 1.1),
        (one_relay(8), "  a second apart", "staggered", 1, 1.7),
        (_PAPER, "H=4, r=2, at once", "at-once", 0, 1.1 * 4 / 2),
    ]:
        with Namespaces(network) as spaces, Deployment(folder, spaces, "--cache=0") as srds:
            srds.wait_full()
            with spaces.shaped([20] * len(network.relays)):
                seconds = max(d.seconds for d in srds.get_at_once(name, gap_s=gap_s))
            files = spaces.link_bytes() / (folder / "library" / name).stat().st_size
        yield Row(what, files, f"{seconds:.1f} s", at_most=most)


@needs()
def shared_fill(folder):
    """Eight users on one relay of 40 Mbit/s, 25% caches, a library of 48 MiB"""
    sizes = {f"file-{n}": MIB for n in range(28)} | {"large": 16 * MIB, "pinned": 4 * MIB}
    write_files(folder / "library", sizes := sizes | {"small": 20_000})
    with (
        Namespaces(one_relay(8)) as spaces,
        spaces.shaped([40]),
        Deployment(folder, spaces, "--cache=25%") as srds,
    ):
        srds.wait_full()
        libraries = spaces.link_bytes() / sum(sizes.values())
        yield Row("the first fill, in libraries", libraries, at_most=1.15)
        for name, pins, most in [("small", ["small"], 1.5), ("pinned", ["small", "pinned"], 1.15)]:
            sent = _sent_for_update(srds, *(f"--pin={pin}" for pin in pins))
            what = f"{sizes[name] // 1000} kB are pinned, in files"
            yield Row(what, sent / sizes[name], at_most=most)
            before = srds.sent("payload_bytes")
            srds.get_at_once(name)
            yield Row("  bytes to fetch them then", srds.sent("payload_bytes") - before, at_most=0)
    with Namespaces(one_relay(8)) as spaces, Deployment(folder, spaces, "--cache=25%") as srds:
        srds.wait_full()
        with spaces.shaped([20]):
            sent = _sent_during(spaces, lambda: srds.get_at_once("large"))
        yield Row(
            "all fetch a file of which each has a quarter", sent / sizes["large"], at_most=1.1
        )


@needs()
def sites(folder):
    """H=4, r=2, M=2, six files of 8 MiB, 20 Mbit/s; users come, go and grow"""
    write_files(folder / "library", {f"file-{n}": 8 * MIB for n in range(6)})
    links = {relay: _PAPER.below(relay) for relay in _PAPER.relays}
    seven = Network.from_links(links | {r: [*links[r], "user-7"] for r in ("relay-1", "relay-2")})
    grown = Network.from_links(links, caches={"user-1": "3"})
    with (
        Namespaces(seven) as spaces,
        spaces.shaped([20] * 4),
        Deployment(folder, spaces, "--cache=2", network=_PAPER) as srds,
    ):
        srds.wait_full()
        yield Row("the first fill, in libraries", spaces.link_bytes() / (48 * MIB), at_most=1.35)
        sent, held = _sent_for_update(srds, network=seven), _cache_bytes(srds, "user-7")
        detail = f"it holds {held / MIB:.1f} MiB"
        yield Row("a seventh joins: over its cache", sent / (16 * MIB), detail, at_most=1.05)
        yield Row("it leaves: bytes", _sent_for_update(srds, network=_PAPER), at_most=0)
        sent, held = _sent_for_update(srds, network=grown), _cache_bytes(srds, "user-1")
        detail = f"it holds {held / MIB:.1f} MiB"
        yield Row("a cache grows: over the growth", sent / (8 * MIB), detail, at_most=1.05)
