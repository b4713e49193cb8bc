"""Busy users on one medium that carries a copy of each message for each of them."""

import dataclasses

from benchmarks import zipf
from benchmarks.clients import write_files
from benchmarks.deployment import Deployment
from benchmarks.namespaces import Namespaces, needs, one_relay
from benchmarks.peers import TopFiles
from benchmarks.rounds import MIB, Row

_NETWORK = one_relay(8)
_FILE_BYTES, _CACHED_FILES, _MEGABITS, _EXPONENT = 2 * MIB, 25, 20, 0.8
_DOWNLOADS = 96


def _measured(gateways, medium_bytes, names):
    """Each user gets the same share of the names, so that both sides are asked the same."""
    before = medium_bytes()
    seconds = gateways.get_in_shares(names)
    return medium_bytes() - before, seconds


def _beside_the_top_files(folder, stated):
    write_files(folder / "library", dict.fromkeys(zipf.NAMES, _FILE_BYTES))
    names, cache_bytes = zipf.requests(_EXPONENT, _DOWNLOADS, 1), _CACHED_FILES * _FILE_BYTES
    network = dataclasses.replace(_NETWORK, media=(f"{_MEGABITS} Mbit/s",)) if stated else _NETWORK
    options = (
        f"--cache={cache_bytes}B",
        "--downloads=1MiB",
        zipf.popularity_option(folder, _EXPONENT),
    )
    with Namespaces(_NETWORK) as spaces:
        with (
            TopFiles(folder, spaces, zipf.NAMES[:_CACHED_FILES]) as nginx,
            spaces.medium("relay", _MEGABITS) as medium_bytes,
        ):
            theirs, their_s = _measured(nginx, medium_bytes, names)
        with Deployment(folder, spaces, *options, network=network) as srds:
            srds.rest()
            with spaces.medium("relay", _MEGABITS) as medium_bytes:
                if not stated:  # This shows the server where its bytes wait.
                    srds.get_in_shares(zipf.requests(_EXPONENT, _DOWNLOADS, 2))
                    srds.rest()
                ours, our_s = _measured(srds, medium_bytes, names)
            lone = len(srds.status()["lone_users"])
    yield Row("users who cache by their own demand", lone, at_least=len(_NETWORK.users))
    detail = f"{ours / MIB:.1f} MiB, {theirs / MIB:.1f} MiB"
    yield Row("bytes on the medium, over nginx's", ours / theirs, detail, at_most=1.03)
    yield Row("time, over nginx's", our_s / their_s, f"{our_s:.1f} s, {their_s:.1f} s")


@needs("nginx")
def stated(folder):
    """8 busy users on 20 Mbit/s; 100 files of 2 MiB, Zipf 0.8, warm caches of 25%"""
    return _beside_the_top_files(folder, stated=True)


@needs("nginx")
def unstated(folder):
    """The same, with a network file that does not name the medium"""
    return _beside_the_top_files(folder, stated=False)
