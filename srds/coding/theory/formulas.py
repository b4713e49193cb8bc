"""Loads in closed form, for equal files, equal caches and distinct demands.

Where the server's links differ in speed, these are times.
"""

from collections import Counter
from collections.abc import Callable, Iterable
from fractions import Fraction
from math import comb

import numpy as np

from srds.coding.placements.centralized import memory_sharing, subsets
from srds.common.model.network import Network

Mixture = list[tuple[int, Fraction]]
"""For each t, the part of a file that exactly t users hold."""


def mixture(users: int, share: Fraction, *, decentralized: bool = False) -> Mixture:
    if not decentralized:
        return memory_sharing(users, share)
    return [(t, comb(users, t) * share**t * (1 - share) ** (users - t)) for t in range(users + 1)]


def quantity_of(network: Network) -> str:
    """What schemes on this network are judged by."""
    return "time" if network.judged_by_time else "max link load"


def time_for(network: Network, loads: Iterable[Fraction | float]) -> Fraction:
    """When the server's links are done with these loads, if the fastest has a speed of 1."""
    speeds = network.exact_speeds
    return max(Fraction(load) / speed for load, speed in zip(loads, speeds, strict=True))


def theorem_1(relays: int, t: int) -> Fraction:
    """The load of SRDS on a combination network with r = 2."""
    near, far = relays - 2, comb(relays - 2, 2)
    total = sum(
        Fraction(1 if b1 == b2 else 2, b1 + 1)
        * comb(near, b1)
        * comb(near, b2)
        * comb(far, t - b1 - b2)
        for b1 in range(min(t, near) + 1)
        for b2 in range(min(b1, t - b1) + 1)
    )
    users = comb(relays, 2)
    return Fraction(users, relays * comb(users, t)) * total


def network_coding(network: Network, parts: Mixture) -> Fraction:
    users, degree = len(network.users), min(map(len, network.relays_of))
    load = mean(parts, lambda t: Fraction(users - t, degree * (t + 1)))
    return time_for(network, [load] * len(network.relays))


def direct(network: Network, parts: Mixture) -> Fraction:
    """Counts the sets of t + 1 users by what each asks of each relay."""
    users = len(network.users)
    joined = np.array(
        [[relay in own for relay in range(len(network.relays))] for own in network.relays_of]
    )
    degrees = joined.sum(axis=1)
    loads = [Fraction(0)] * len(network.relays)
    for t, part in parts:
        sets = subsets(users, t + 1)
        reached = sets.astype(np.int16) @ joined.astype(np.int16)
        shared = reached == t + 1
        any_shared = shared.any(axis=1)
        carriers = np.where(any_shared[:, None], shared, reached > 0)
        ways = np.where(
            any_shared, shared.sum(axis=1), np.where(sets, degrees, degrees.max()).min(axis=1)
        )
        for relay in range(len(loads)):
            for count, number in Counter(ways[carriers[:, relay]].tolist()).items():
                loads[relay] += part * Fraction(number, count * comb(users, t))
    return time_for(network, loads)


def mean(parts: Mixture, load: Callable[[int], Fraction]) -> Fraction:
    return sum((part * load(t) for t, part in parts), Fraction(0))
