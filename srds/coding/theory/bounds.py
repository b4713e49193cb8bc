"""Loads that no scheme can go below, on any network. docs/bounds.md gives the reasoning.

If some users have all their relays within x relays, then those x links are one shared link for
them. So a bound for a shared link, over x, is a bound on the busiest link. Such a set is a cut.
Here each cut is taken alone; all_cuts.py takes them together.
"""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from fractions import Fraction
from math import ceil, comb
from typing import NamedTuple

from srds.coding.model.placement import Budget
from srds.coding.placements.centralized import memory_sharing
from srds.coding.theory.formulas import Mixture, mean
from srds.common.model.network import Network

_MAX_RELAYS_FOR_ALL_CUTS = 12
_SIZES_TRIED = 8  # For each cut, where files are unequal.

SharedLinkBound = Callable[[int, Fraction], Fraction]
"""The least load of one link to this many users, who cache this share and want different files."""


def any_caches(files: int) -> SharedLinkBound:
    """For caches that may hold anything, code symbols too.

    This is Theorem 2 of arXiv:1702.04563, in which s is `count` and l is `level`.
    For each s and l the bound is linear in alpha, so only the ends of alpha's range are tried.
    """

    def bound(users: int, share: Fraction) -> Fraction:
        best, level = Fraction(0), 1
        for count in range(1, min(users, files) + 1):
            while True:
                pairs, others = comb(count, 2) - comb(level, 2), files - level + 1
                alpha = min(Fraction(others * level - pairs, count), Fraction(1))
                if alpha >= 0:
                    slope = (pairs + alpha * count) / others
                    best = max(best, count - 1 + alpha - slope * share * files)
                if alpha == 1:
                    break
                level += 1
        return best

    return bound


def plain_caches(users: int, share: Fraction) -> Fraction:
    """For caches that hold the files' own bytes (arXiv:1511.02256)."""
    return mean(memory_sharing(users, share), lambda t: Fraction(users - t, t + 1))


def given_placement(all_users: int, parts: Mixture) -> SharedLinkBound:
    """The cut-set bound for one placement: each user in turn needs what none so far holds."""

    def lacked(users: int, t: int) -> Fraction:
        pieces = comb(all_users, t + 1) - comb(all_users - users, t + 1)
        return Fraction(pieces, comb(all_users, t))

    return lambda users, _: mean(parts, lambda t: lacked(users, t))


def cut_set(files: int) -> SharedLinkBound:
    """The classic bound for any caches: n users decode n files in each of floor(N / n) rounds."""
    return lambda users, share: max(
        Fraction(0), *(n - n * share * files / (files // n) for n in range(1, users + 1))
    )


class _Requester(NamedTuple):
    file: int
    size: int
    share: Fraction  # Its relays' caches count as its own, which can only lower a bound.
    relays: frozenset[int]


class Cuts:
    """For each number of relays, the cut whose users lack most: it gives the highest bound.

    `wanted` gives each asking user's file. Without `sizes` the files are equal.
    """

    def __init__(
        self,
        network: Network,
        budget: Budget,
        wanted: Mapping[int, int],
        sizes: Sequence[int] | None = None,
    ) -> None:
        asking, self._own_links = [], Fraction(0)
        for user, file in wanted.items():
            size, relays = sizes[file] if sizes else 1, frozenset(network.relays_of[user])
            share = min(budget.users[user] + budget.relay * len(relays), Fraction(1))
            asking.append(_Requester(file, size, share, relays))
            self._own_links = max(self._own_links, size * (1 - budget.users[user]) / len(relays))
        asking.sort(key=lambda one: (-one.size, one.share))
        self._unit = asking[0].size or 1
        lacks = [float(one.size * (1 - one.share)) for one in asking]
        self._cuts: dict[int, list[_Requester]] = {}
        most: dict[int, float] = {}
        for relays in _relay_sets(len(network.relays), [one.relays for one in asking]):
            inside: dict[int, int] = {}  # One user for each file.
            for place, one in enumerate(asking):
                if one.relays <= relays:
                    inside.setdefault(one.file, place)
            if (lacked := sum(lacks[place] for place in inside.values())) > most.get(
                len(relays), 0
            ):
                most[len(relays)] = lacked
                self._cuts[len(relays)] = [asking[place] for place in inside.values()]

    def least_load(self, bound: SharedLinkBound) -> Fraction:
        """In units of the largest file asked for. A user's own links are a cut as well.

        Unequal caches count as their mean, and unequal files as the smallest that is counted.
        """
        best = self._own_links
        for relays, users in self._cuts.items():
            ends = list({user.size: count for count, user in enumerate(users, 1)}.values())
            for count in ends[:: -ceil(len(ends) / _SIZES_TRIED)]:
                share = sum((user.share for user in users[:count]), Fraction(0)) / count
                best = max(best, users[count - 1].size * bound(count, share) / relays)
        return best / self._unit


def _relay_sets(count: int, users: Sequence[frozenset[int]]) -> Iterator[frozenset[int]]:
    """Every set of relays. Where those are too many: each user's own set, and the sets that
    remain as the relays with the fewest users are dropped one by one."""
    if count <= _MAX_RELAYS_FOR_ALL_CUTS:
        for size in range(1, count + 1):
            yield from map(frozenset, itertools.combinations(range(count), size))
        return
    yield from set(users)
    while users:
        relays = frozenset[int]().union(*users)
        yield relays
        idlest = min(relays, key=lambda relay: sum(relay in own for own in users))
        users = [own for own in users if idlest not in own]
