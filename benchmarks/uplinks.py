"""Download time when neighbours help, beside nginx at each user and nginx sharded over them."""

import functools
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks import zipf
from benchmarks.clients import at_times, write_files
from benchmarks.deployment import Deployment
from benchmarks.namespaces import Namespaces, needs, one_relay
from benchmarks.peers import LocalCaches, ShardedCaches
from benchmarks.rounds import MIB, Row
from srds import Network

_PICTURE = Path(__file__).parents[1] / "docs/images/uplinks.png"
_NETWORK, _MEGABITS, _EXPONENT = one_relay(8), 20, 0.8
_LEAST_TIME = 0.2571  # At H=4, r=2, M=2 with equal rates, in files over a link's rate.


def _play(gateways, names, together):
    return (gateways.get_busily if together else gateways.get_in_turn)(names)


def _peer_seconds(peer_class, folder, spaces, names, uplinks, together):
    """By the uplink's rate. The caches are warmed anew for each."""
    seconds = {}
    with peer_class(folder, spaces, zipf.DISK_BYTES) as peer:
        for uplink in uplinks:
            zipf.warm(peer, _EXPONENT)
            with spaces.shaped([_MEGABITS], uplink):
                seconds[uplink] = _play(peer, names, together)
    return seconds


def _options(uplink, together):
    return [f"--upload={uplink}Mbit/s"] * bool(uplink) + ["--busy=100%"] * together


def _srds(folder, spaces, names, uplink, together):
    """(seconds, bytes on the server's link). The caches fill before the links are shaped, and a
    few downloads then show the server their rates."""
    options = _options(uplink, together)
    with zipf.deployment(folder, spaces, _EXPONENT, *options, megabits=_MEGABITS) as srds:
        srds.rest()
        with spaces.shaped([_MEGABITS], uplink):
            _play(srds, zipf.requests(_EXPONENT, len(names) // 3, 2), together)
            before = spaces.link_bytes()
            return _play(srds, names, together), spaces.link_bytes() - before


def _against_estimate(folder, names, uplink, sent):
    options = *_options(uplink, True), f"--rate={_MEGABITS}Mbit/s"
    outcome = zipf.estimated(folder, _NETWORK, _EXPONENT, names, *options)["srds"]
    expected = outcome["busiest_hour_bytes"]
    return Row("  the estimate over those bytes", expected / sent, "", 0.9, 1.1)


@needs("nginx")
def busy(folder):
    """96 downloads by 8 busy users on one relay of 20 Mbit/s; 100 files of 1 MiB, Zipf 0.8, 25%"""
    zipf.write_library(folder)
    names, ours = zipf.requests(_EXPONENT, 96, 1), {}
    with Namespaces(_NETWORK) as spaces:
        local_s = _peer_seconds(LocalCaches, folder, spaces, names, [None], True)[None]
        yield Row("nginx at each user, s", local_s)
        sharded = _peer_seconds(ShardedCaches, folder, spaces, names, [5, 20, 100], True)
        unaided_s, unaided_bytes = _srds(folder, spaces, names, None, True)
        yield Row("srds without uploads, s", unaided_s, f"{unaided_bytes / MIB:.1f} MiB")
        for uplink in (1, 5, 20, 100):
            ours[uplink], sent = _srds(folder, spaces, names, uplink, True)
            # Sharding would take minutes at 1 Mbit/s, so it counts with its time at 5.
            sharded_s = sharded[max(uplink, 5)]
            detail = f"{ours[uplink]:.1f} s; sharded {'over ' * (uplink < 5)}{sharded_s:.1f} s"
            ratio, most = ours[uplink] / min(local_s, sharded_s), 1.25 if uplink == 100 else 0.5
            yield Row(f"uplinks of {uplink}: over the quicker peer", ratio, detail, at_most=most)
            if uplink == 5:
                yield Row("  over srds without uploads", ours[5] / unaided_s, at_most=0.6)
            limit = {"at_most": 0.2} if uplink == 100 else {}
            what = "  the server's bytes, over those without uploads"
            yield Row(what, sent / unaided_bytes, f"{sent / MIB:.1f} MiB", **limit)
            yield _against_estimate(folder, names, uplink, sent)
    _draw(ours, sharded, local_s, unaided_s)


def _draw(ours, sharded, local_s, unaided_s):
    figure = Figure(figsize=(6.4, 4), dpi=150, layout="constrained")
    axes = figure.subplots()
    axes.axhline(local_s, color="tab:gray", label="nginx, a cache at each user")
    axes.plot(sharded.keys(), sharded.values(), "s-", color="tab:orange", label="nginx, sharded")
    axes.axhline(unaided_s, color="tab:blue", linestyle=":", label="srds without uploads")
    axes.plot(ours.keys(), ours.values(), "o-", color="tab:blue", label="srds")
    axes.set(xscale="log", xlabel="Each user's uplink, Mbit/s", ylabel="Seconds for 96 downloads")
    axes.set_xticks(list(ours), list(map(str, ours)))
    axes.set_ylim(bottom=0)
    axes.set_title(f"Eight busy users, 25% caches, a server link of {_MEGABITS} Mbit/s")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    figure.savefig(_PICTURE)


@needs("nginx")
def alone(folder):
    """The same library and network; 16 downloads, by one user at a time"""
    zipf.write_library(folder)
    names = zipf.requests(_EXPONENT, 16, 1)
    with Namespaces(_NETWORK) as spaces:
        local_s = _peer_seconds(LocalCaches, folder, spaces, names, [None], False)[None]
        sharded = _peer_seconds(ShardedCaches, folder, spaces, names, [5, 20], False)
        for uplink, sharded_s in sharded.items():
            seconds, _ = _srds(folder, spaces, names, uplink, False)
            detail = (
                f"{seconds:.1f} s; nginx at each user {local_s:.1f} s, sharded {sharded_s:.1f} s"
            )
            ratio = seconds / min(local_s, sharded_s)
            yield Row(f"uplinks of {uplink}: over the quicker peer", ratio, detail, at_most=0.5)


@needs()
def relays(folder):
    """H=4, r=2, a third cached, 48 MiB files, everyone at once; all links have 20 Mbit/s"""
    network, sizes = Network.combination(4, 2), {"lead-in": 8 * MIB, "file": 48 * MIB}
    files = {f"{kind}-{user}": size for kind, size in sizes.items() for user in network.users}
    write_files(folder / "library", files)
    options = "--popularity=uniform", f"--upload={_MEGABITS}Mbit/s"
    with (
        Namespaces(network) as spaces,
        Deployment(folder, spaces, *options, megabits=_MEGABITS) as srds,
    ):
        srds.wait_full()
        with spaces.shaped([_MEGABITS] * 4, _MEGABITS):
            least_s = _LEAST_TIME * sizes["file"] / spaces.throughput("relay-1", 1)
            for kind in sizes:
                jobs = [functools.partial(srds.get, u, f"{kind}-{u}") for u in network.users]
                seconds = max(download.seconds for download in at_times([0] * len(jobs), jobs))
    yield Row("over the least time", seconds / least_s, f"{seconds:.1f} s", at_most=1.15)
