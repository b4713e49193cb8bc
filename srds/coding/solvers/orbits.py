"""What renaming the relays of a combination network does to its users and to sets of them.

A set of users is a mask in which user k is bit k.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from srds.coding.model.arrays import Ints
from srds.common.model.network import Network


class Renaming(NamedTuple):
    """Where a permutation of the relays takes each relay, each user and each set of users."""

    relays: list[int]
    users: list[int]
    sets: Ints


def renamings(network: Network) -> list[Renaming]:
    """A rotation and a swap, which together generate every permutation of the relays."""
    numbers = list(range(len(network.relays)))
    user_on = {frozenset(own): user for user, own in enumerate(network.relays_of)}
    found = []
    for relays in (numbers[1:] + numbers[:1], numbers[1::-1] + numbers[2:]):
        users = [user_on[frozenset(relays[relay] for relay in own)] for own in network.relays_of]
        found.append(Renaming(relays, users, renumbered_sets(users)))
    return found


def renumbered_sets(images: Sequence[int]) -> Ints:
    """What each set of users becomes when user k becomes `images[k]`."""
    sets = np.zeros(1, np.int32)
    for image in images:
        sets = np.concatenate([sets, sets | 1 << image])
    return sets


def orbit_leaders(count: int, permutations: Sequence[Ints]) -> Ints:
    """For each of `count` things, the lowest that the permutations can turn it into."""
    leaders = np.arange(count, dtype=np.int32)
    while True:
        before = leaders
        for permutation in permutations:
            leaders = np.minimum(leaders, leaders[permutation])
        leaders = leaders[leaders]
        if np.array_equal(leaders, before):
            return leaders


def orbit_of(sets: tuple[int, int], moves: Sequence[Renaming]) -> list[tuple[int, int]]:
    """Every image of a pair of sets, in order."""
    found, fresh = {sets}, {sets}
    while fresh:
        fresh = {(int(m.sets[a]), int(m.sets[b])) for a, b in fresh for m in moves} - found
        found |= fresh
    return sorted(found)
