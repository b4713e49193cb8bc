"""The grouped placement: users of one colour cache alike, so large networks need few subfiles.

That is, it trades some coding gain for a low subpacketization.
"""

import itertools
import math
from bisect import bisect_left
from collections.abc import Iterable, Sequence
from fractions import Fraction

import numpy as np
from msgspec.structs import replace

from srds.coding.model.layout import CHEAP_PIECE_BYTES, Segment
from srds.coding.placements.centralized import layers, memory_sharing, subfile_count, subsets
from srds.coding.placements.errors import PlacementTooLargeError
from srds.common.model.network import Network
from srds.common.model.settings import Settings

MAX_SUBFILES = 4096
MAX_TERMS = 600_000  # In a round in which every user asks; it keeps planning to seconds.
_MIN_FITTED_SUBFILES = 256  # With fewer the gain falls fast, and larger files may come later.
_COLOURING_PASSES = 20


def grouped(
    network: Network, shares: Sequence[Fraction], max_subfiles: int = 0
) -> tuple[tuple[Segment, ...], tuple[int, ...]]:
    """The segments, and each user's colour."""
    top, stack = max(shares), layers(shares)
    limit = max_subfiles or MAX_SUBFILES
    busiest = max(map(len, network.users_of))
    sizes = {count: subfile_count(count, top) * len(stack) for count in range(1, busiest + 1)}
    allowed = min(limit, max(sizes[1], MAX_TERMS // len(network.links)))
    fitting = [count for count, size in sizes.items() if size <= allowed]
    if not fitting:
        raise PlacementTooLargeError(
            f"these caches need {sizes[1]} subfiles or more: raise --max-subfiles"
        )
    count = min(fitting, key=lambda count: (_relay_load(busiest, count, top), sizes[count]))
    colours = _colour_users(network, count)
    segments = []
    for layer, members in stack:
        inside = np.isin(np.arange(len(shares)), members)
        for t, part in memory_sharing(count, top):
            holders = subsets(count, t)[:, colours] & inside
            segments.append(Segment(layer * part, np.ones(len(holders), np.int64), holders))
    return tuple(segments), tuple(colours)


def fitted_to_files(settings: Settings, network: Network, sizes: Iterable[int]) -> Settings:
    """The settings for a new deployment: unless they limit the subfiles, the files' size does.

    The size that counts is the one at or above which half of the library's bytes lie.
    """
    ordered = sorted(sizes, reverse=True)
    if settings.placement != "grouped" or settings.max_subfiles or not ordered:
        return settings
    totals = list(itertools.accumulate(ordered))
    fitting = ordered[bisect_left(totals, totals[-1] / 2)] // CHEAP_PIECE_BYTES
    # A power of two, so that a library which changed a little gives the same placement.
    limit = 1 << max(fitting, _MIN_FITTED_SUBFILES).bit_length() - 1
    least = 2 * len(set(network.caches))  # Each size of cache needs a layer.
    return replace(settings, max_subfiles=min(max(limit, least), MAX_SUBFILES))


def _relay_load(users: int, colours: int, share: Fraction) -> Fraction:
    """What a relay carries if its users' colours are perfectly balanced, up to a factor."""
    full, rest = divmod(users, colours)
    load = Fraction(0)
    for t, part in memory_sharing(colours, share):
        messages = (full + 1) * math.comb(colours, t + 1) - math.comb(colours - rest, t + 1)
        load += part * Fraction(messages, math.comb(colours, t))
    return load


def _colour_users(network: Network, count: int) -> list[int]:
    """Give each user in turn the colour that is rarest on its relays, until little changes."""
    tally = np.zeros((len(network.relays), count), np.int64)
    colours = [-1] * len(network.users)
    for turn in range(_COLOURING_PASSES):
        for user, own in enumerate(map(list, network.relays_of)):
            if turn:
                tally[own, colours[user]] -= 1
            # Ties go to the next colour along, which lets the search leave a plateau.
            first = colours[user] + 1
            colours[user] = (
                int(np.roll((tally[own] ** 2).sum(0), -first).argmin()) + first
            ) % count
            tally[own, colours[user]] += 1
        if (np.ptp(tally, axis=1) <= 1).all():
            break
    return colours


def colour_groups(users: Iterable[int], colours: Sequence[int]) -> list[list[int]]:
    """Split a relay's users into the fewest groups in which no colour repeats."""
    groups: list[list[int]] = []
    seen: dict[int, int] = {}
    for user in sorted(users, key=colours.__getitem__):
        rank = seen[colours[user]] = seen.get(colours[user], -1) + 1
        if rank == len(groups):
            groups.append([])
        groups[rank].append(user)
    return groups
