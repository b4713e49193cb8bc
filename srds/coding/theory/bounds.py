"""Loads that no scheme can go below, on any network. docs/bounds.md gives the reasoning.

If some users have all their relays within x relays, then those x links are one shared link for
them. So a bound for a shared link, over x, is a bound on the busiest link. Such a set is a cut.
Where links differ in speed, x is the sum of their speeds, and the bound is on the round's time.
Here each cut is taken alone; all_cuts.py takes them together.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from fractions import Fraction
from math import comb
from typing import NamedTuple

from srds.coding.model.placement import Budget
from srds.coding.placements.centralized import memory_sharing
from srds.coding.theory.formulas import Mixture, mean
from srds.common.model.network import Network

_MAX_RELAYS_FOR_ALL_CUTS = 12
_SIZES_TRIED = 8  # For each cut, where files are unequal.
_COUNTS_TRIED = 32  # Of users, for each cut, where caches are unequal.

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
    """For uncoded placement, in which caches hold the files' own bytes (arXiv:1511.02256)."""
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
    """The cuts that may give the highest bound. A cut may leave out any users of its relays.

    `wanted` gives each asking user's file, and a cut has one user for each. Without `sizes` the
    files are equal. A cut has at most `most_users`: that and a file for each user give the worst
    case of a library that has fewer files than users.
    """

    def __init__(
        self,
        network: Network,
        budget: Budget,
        wanted: Mapping[int, int],
        sizes: Sequence[int] | None = None,
        most_users: int | None = None,
    ) -> None:
        asking, speeds = [], network.exact_speeds
        self._own_links = Fraction(0)
        for user, file in wanted.items():
            size, relays = sizes[file] if sizes else 1, frozenset(network.relays_of[user])
            share = min(budget.users[user] + budget.relay * len(relays), Fraction(1))
            asking.append(_Requester(file, size, share, relays))
            # A time counts only the server's links, which do not carry what the relays hold.
            lacked = size * (1 - (share if network.unequal_rates else budget.users[user]))
            self._own_links = max(self._own_links, lacked / sum(speeds[r] for r in relays))
        asking.sort(key=lambda one: one.share)
        self._unit = max(one.size for one in asking) or 1
        # By the number of users and their mean share: the most that a file's size over speed is.
        self._weights: dict[int, dict[Fraction, Fraction]] = defaultdict(dict)
        for users, speed in _slowest_cuts(asking, speeds).items():
            for count, share, size in _selections(users, most_users):
                weights = self._weights[count]
                weights[share] = max(size / speed, weights.get(share, Fraction(0)))

    def least_load(self, bound: SharedLinkBound) -> Fraction:
        """In units of the largest file asked for. A user's own links are a cut as well."""
        best = self._own_links
        for count, weights in self._weights.items():
            heaviest = Fraction(0)
            for share, weight in sorted(weights.items()):
                if weight > heaviest:  # Or else a cut with smaller caches gives more.
                    heaviest = weight
                    best = max(best, weight * bound(count, share))
        return best / self._unit


_Users = tuple[tuple[int, Fraction], ...]
"""The size of each user's file and its share, from the smallest cache up."""


def _slowest_cuts(
    asking: Sequence[_Requester], speeds: Sequence[Fraction]
) -> dict[_Users, Fraction]:
    """The users of each set of relays, one for each file, and the least speed of such a set."""
    slowest: dict[_Users, Fraction] = {}
    for relays in _relay_sets(len(speeds), [one.relays for one in asking]):
        inside: dict[int, _Requester] = {}
        for one in asking:
            if one.relays <= relays:
                inside.setdefault(one.file, one)
        if users := tuple((one.size, one.share) for one in inside.values()):
            speed = sum((speeds[relay] for relay in relays), Fraction(0))
            slowest[users] = min(speed, slowest.get(users, speed))
    return slowest


def _selections(users: _Users, most: int | None) -> Iterator[tuple[int, Fraction, int]]:
    """The ways to leave out the users with the smallest files, and those with the largest caches.

    Each gives how many remain, their mean share, and the size that all their files reach.
    """
    for least in _some(sorted({size for size, _ in users}), _SIZES_TRIED):
        shares = [share for size, share in users if size >= least][:most]
        # Among users with equal caches, each further one raises the bound.
        alike = shares.count(shares[0])
        totals = list(itertools.accumulate(shares[alike:], initial=shares[0] * alike))
        for count in {*_some(range(alike, len(shares)), _COUNTS_TRIED), len(shares)}:
            yield count, totals[count - alike] / count, least


def _some(values: Sequence[int], most: int) -> Sequence[int]:
    """The first, and others at even steps."""
    return values[:: math.ceil(len(values) / most) or 1]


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
