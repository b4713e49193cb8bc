"""Bytes on the server's links under skewed demand, beside plain caches with the same disk."""

import math

import numpy as np

from benchmarks import zipf
from benchmarks.namespaces import Namespaces, needs, one_relay
from benchmarks.peers import LocalCaches
from benchmarks.rounds import MIB, Row
from srds import Network


def _mib(count):
    return f"{count / MIB:.0f} MiB"


def _measure(srds, spaces, megabits, names, *, together=True, lead_in=()):
    """(the kernel's count less filling, filling). The `lead_in` is not counted: it shows the
    server that its links have become slow."""
    with spaces.shaped([megabits] * len(spaces.network.relays)):
        srds.get_busily(lead_in)
        before, filled = spaces.link_bytes(), srds.sent("placement_bytes")
        (srds.get_busily if together else srds.get_in_turn)(names)
        fill = srds.sent("placement_bytes") - filled
        return spaces.link_bytes() - before - fill, fill


def _nginx_bytes(folder, spaces, exponent, megabits, names, together):
    with LocalCaches(folder, spaces, zipf.DISK_BYTES) as peer:
        zipf.warm(peer, exponent)
        # Its bytes do not depend on the rate, so long as it has the time to trim its cache.
        with spaces.shaped([2 * megabits] * len(spaces.network.relays)):
            before = spaces.link_bytes()
            (peer.get_busily if together else peer.get_in_turn)(names)
            return spaces.link_bytes() - before


def _skewed(folder, network, megabits, exponent, of_nginx, of_top, together=True):
    zipf.write_library(folder)
    names = zipf.requests(exponent, 600 if together else 300, 1)
    # Computed, so with no overhead: the files of the true ranking are cached while they fit.
    top = MIB * sum(name not in zipf.NAMES[: zipf.DISK_BYTES // MIB] for name in names)
    with Namespaces(network) as spaces:
        nginx = _nginx_bytes(folder, spaces, exponent, megabits, names, together)
        with zipf.deployment(folder, spaces, exponent) as srds:
            srds.rest()
            if together:  # It is not told how many users are busy.
                _measure(srds, spaces, megabits, zipf.requests(exponent, 220, 2))
                srds.rest()
            filled = srds.sent("placement_bytes")
            lead_in = zipf.requests(exponent, 100, 3) if together else ()
            sent, fill = _measure(srds, spaces, megabits, names, together=together, lead_in=lead_in)
    detail = f"{_mib(sent)}; filling {_mib(filled)} before and {_mib(fill)} meanwhile"
    yield Row("srds, for each byte asked for", sent / len(names) / MIB, detail)
    yield Row("srds over nginx", sent / nginx, _mib(nginx), at_most=of_nginx)
    yield Row("srds over the top files", sent / top, _mib(top), at_most=of_top)
    # The log has no earlier peak from which to learn how many users are busy.
    options = [f"--rate={megabits}Mbit/s"] + ["--busy=100%"] * together
    estimated = zipf.estimated(folder, network, exponent, names, *options, together=together)
    for kind, measured in (("srds", sent), ("lru", nginx)):
        ratio = estimated[kind]["busiest_hour_bytes"] / measured
        yield Row(f"estimate over measured: {kind}", ratio, "", 0.9, 1.1)


def _case(text, *arguments, **options):
    def benchmark(folder):
        return _skewed(folder, *arguments, **options)

    benchmark.__doc__ = f"{text}; 100 files of 1 MiB, a 25% cache"
    return needs("nginx")(benchmark)


@needs()
def shuffled(folder):
    """8 busy users on one relay, Zipf 0.8; a new ranking, and a rest every 300 requests"""
    zipf.write_library(folder)
    ranking = np.random.default_rng(3).permutation(zipf.NAMES).tolist()
    with (
        Namespaces(one_relay(8)) as spaces,
        zipf.deployment(folder, spaces, 0.8, "--busy=100%") as srds,
    ):
        srds.rest()
        lead_in = zipf.requests(0.8, 100, 1)
        before, _ = _measure(srds, spaces, 40, zipf.requests(0.8, 300, 0), lead_in=lead_in)
        filled = srds.sent("placement_bytes")
        for turn in range(10):
            ratio = _measure(srds, spaces, 40, zipf.requests(0.8, 300, turn, ranking))[0] / before
            detail = f"filling {_mib(srds.sent('placement_bytes') - filled)} so far"
            over = ratio <= 1.1 or turn == 9
            what = f"after {300 * turn} requests, over the old bytes"
            yield Row(what, ratio, detail, at_most=1.1 if over else math.inf)
            if over:
                return
            srds.rest()


_PAPER = Network.combination(4, 2)
BENCHMARKS = {
    "zipf-0.8": _case("8 busy users on one relay, Zipf 0.8", one_relay(8), 40, 0.8, 0.5, 0.65),
    "zipf-1.2": _case("8 busy users on one relay, Zipf 1.2", one_relay(8), 25, 1.2, 0.55, 0.75),
    "zipf-0.8-relays": _case("H=4, r=2, all busy, Zipf 0.8", _PAPER, 15, 0.8, 1.03, 1.03),
    "zipf-1.2-relays": _case("H=4, r=2, all busy, Zipf 1.2", _PAPER, 10, 1.2, 1.03, 1.03),
    "zipf-0.8-alone": _case(
        "H=4, r=2, one at a time, Zipf 0.8", _PAPER, 40, 0.8, 1.03, 1.03, False
    ),
    "zipf-1.2-alone": _case(
        "H=4, r=2, one at a time, Zipf 1.2", _PAPER, 40, 1.2, 1.03, 1.03, False
    ),
    "shuffled": shuffled,
}
