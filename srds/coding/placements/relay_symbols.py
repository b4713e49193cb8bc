"""Placements that give each relay one symbol of an MDS code: relay caches, and Zewail-Yener."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from srds.coding.model.arrays import integers
from srds.coding.model.layout import Segment
from srds.coding.model.placement import Budget, Placement
from srds.coding.placements.centralized import MAX_SUBFILES, centralized, subfile_count
from srds.coding.placements.errors import PlacementTooLargeError
from srds.common.model.errors import InputError
from srds.common.model.network import Network
from srds.common.model.settings import Settings
from srds.common.model.text import quoted

Reads = tuple[tuple[int, ...], ...]


class _Split(NamedTuple):
    """The part of a file that the relays hold, and each user's share of it and of the rest."""

    relay_part: Fraction
    of_relay_part: tuple[Fraction, ...]
    of_rest: tuple[Fraction, ...]


def with_relay_caches(
    network: Network, budget: Budget, settings: Settings, place: Callable[[Budget], Placement]
) -> Placement:
    """Section IV-C: relays cache one part of each file, and `place` deals with the other."""
    reads = choose_reads(network)
    split = _split_caches(budget, len(reads[0]), settings)
    rest = 1 - split.relay_part
    base = place(Budget(split.of_rest))
    front = _symbols(network, reads, split.relay_part, split.of_relay_part, stored=True)
    return replace(
        base,
        budget=budget,
        segments=(front, *(segment.scaled(rest) for segment in base.segments)),
        scatter=base.scatter and replace(base.scatter, share=rest),
        reads=reads,
    )


def zewail_yener(network: Network, budget: Budget, settings: Settings) -> Placement:
    """Each relay runs the shared-link scheme on its own symbol, for its own users."""
    degrees = [len(relays) for relays in network.relays_of]
    if min(degrees) != max(degrees):
        few, many = (network.users[degrees.index(pick(degrees))] for pick in (min, max))
        raise InputError(
            "the scheme zewail-yener needs every user on the same number of relays, but "
            f"{quoted(few)} has {min(degrees)} and {quoted(many)} has {max(degrees)}"
        )
    limit = settings.max_subfiles or MAX_SUBFILES
    count = sum(subfile_count(len(users), max(budget.users)) for users in network.users_of)
    if count > limit:
        raise PlacementTooLargeError(
            f"the scheme zewail-yener cuts each file into {count:,} subfiles here, and the limit "
            f"is {limit:,} (--max-subfiles). Use --scheme srds with --placement grouped"
        )
    return with_relay_caches(
        network,
        budget,
        settings,
        lambda rest: Placement(
            network,
            rest,
            (_symbols(network, network.relays_of, Fraction(1), rest.users, stored=False),),
        ),
    )


def _split_caches(budget: Budget, degree: int, settings: Settings) -> _Split:
    part = min(degree * budget.relay, Fraction(1))
    if settings.cache_split == "even" or part in (0, 1):
        return _Split(part, budget.users, budget.users)
    of_rest = tuple(min(share / (1 - part), Fraction(1)) for share in budget.users)
    of_part = tuple(max((share - (1 - part)) / part, Fraction(0)) for share in budget.users)
    return _Split(part, of_part, of_rest)


def choose_reads(network: Network) -> Reads:
    """Every user reads as many symbols as the least connected one can, from the idlest relays."""
    degree = min(map(len, network.relays_of))
    readers = [0] * len(network.relays)
    reads = []
    for relays in network.relays_of:
        reads.append(tuple(sorted(sorted(relays, key=readers.__getitem__)[:degree])))
        for relay in reads[-1]:
            readers[relay] += 1
    return tuple(reads)


def _symbols(
    network: Network, reads: Reads, share: Fraction, shares: Sequence[Fraction], *, stored: bool
) -> Segment:
    """A coded segment in which each symbol is shared out among the users who read it.

    A symbol that its relay stores needs no coding gain, so its readers all hold a prefix.
    """
    sizes: list[Fraction] = []
    tables, home = [], []
    for relay in range(len(network.relays)):
        readers = [user for user in network.users_of[relay] if relay in reads[user]]
        own = [shares[user] for user in readers]
        for part in _prefixes(own) if stored else centralized(own, MAX_SUBFILES):
            table = np.zeros((len(part.holders), len(shares)), bool)
            table[:, readers] = part.holders
            tables.append(table)
            sizes += [part.share / len(table)] * len(table)
            home += [relay] * len(table)
    scale = math.lcm(*{size.denominator for size in sizes})
    return Segment(
        share,
        integers((int(size * scale) for size in sizes), scale * len(network.relays)),
        np.concatenate(tables),
        code=(len(reads[0]), len(network.relays)),
        home=np.array(home),
        stored=np.full(len(home), stored),
    )


def _prefixes(shares: Sequence[Fraction]) -> list[Segment]:
    levels = sorted({*shares, Fraction(1)} - {Fraction(0)})
    return [
        Segment(level - lower, np.ones(1, np.int64), np.array([[s >= level for s in shares]], bool))
        for lower, level in zip([Fraction(0), *levels], levels, strict=False)
    ]
