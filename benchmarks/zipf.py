"""A library of 100 files of 1 MiB under skewed demand, with a 25% cache at each user."""

from collections import Counter

import numpy as np

from benchmarks.clients import write_files
from benchmarks.deployment import Deployment, estimate
from benchmarks.rounds import MIB

NAMES = [f"file-{n}" for n in range(100)]
_CACHE_BYTES, _DOWNLOADS_BYTES = 25 * MIB, MIB
DISK_BYTES = _CACHE_BYTES + _DOWNLOADS_BYTES  # What a peer gets as its cache.


def write_library(folder):
    write_files(folder / "library", dict.fromkeys(NAMES, MIB))


def requests(exponent, count, seed, ranking=NAMES):
    """Names in a random order. Systematic sampling gives each file its share of them."""
    random = np.random.default_rng(seed)
    weights = (np.arange(1, len(NAMES) + 1) ** -exponent).cumsum()
    ranks = np.searchsorted(weights, (np.arange(count) + random.random()) / count * weights[-1])
    return [ranking[rank] for rank in random.permutation(ranks)]


def history(exponent):
    """Earlier requests. They are drawn independently, so they have the noise of a real log."""
    weights = np.arange(1, len(NAMES) + 1) ** -exponent
    return np.random.default_rng(0).choice(NAMES, 5000, p=weights / weights.sum()).tolist()


def warm(peer, exponent):
    """Every file once, and then a hundred requests for each user."""
    peer.get_busily(NAMES + history(exponent)[-100 * len(peer.network.users) :])
    peer.rest()


def popularity_option(folder, exponent):
    counts = Counter(history(exponent))
    (path := folder / "counts.csv").write_text("".join(f"{f},{n}\n" for f, n in counts.items()))
    return f"--popularity={path}"


def deployment(folder, spaces, exponent, *options, megabits=None):
    """srds, starting from the counts of the history."""
    disk = f"--cache={_CACHE_BYTES}B", f"--downloads={_DOWNLOADS_BYTES}"
    options += (*disk, popularity_option(folder, exponent))
    return Deployment(folder, spaces, *options, megabits=megabits)


def estimated(folder, network, exponent, names, *options, together=True):
    """What `srds estimate` says of `names`, from a log in which they make the busiest hour.

    It is told when they are asked for, and nothing that was measured.
    """
    earlier, users = history(exponent), network.users
    slow_gap_s = 4 * 3600 / len(names)  # So that each earlier hour has a quarter of the requests.
    start_s = 3600 * (len(earlier) * slow_gap_s // 3600 + 2)
    gap_s = 1e-4 if together else 3500 / len(names)
    timed = [(slow_gap_s * n + 0.5, name, MIB) for n, name in enumerate(earlier)]
    # A log cannot say that a busy user asks for one file after another, so this one has all the
    # requests at once. The replay would answer a user's equal requests with one download, which
    # the real run cannot do. So each request is a byte longer than the one before.
    shortest = MIB - len(names)
    timed += [(start_s + gap_s * n, name, shortest + n) for n, name in enumerate(names)]
    rows = [(at_s, users[n % len(users)], name, size) for n, (at_s, name, size) in enumerate(timed)]
    disk = f"--cache={DISK_BYTES}B", f"--downloads={_DOWNLOADS_BYTES}"
    return estimate(folder, network, rows, *disk, popularity_option(folder, exponent), *options)
