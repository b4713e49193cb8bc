"""The centralized placement of Maddah-Ali and Niesen: a subfile for each set of t users.

It is the paper's equation 2. The number of subfiles is also called the subpacketization.
"""

import itertools
import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from srds.coding.model.arrays import Bools
from srds.coding.model.layout import Segment
from srds.coding.placements.errors import PlacementTooLargeError

MAX_SUBFILES = 400_000
MAX_LACKED_SUBFILES = 8_000_000  # Subfiles times users: what one round's planner must look at.


def subsets(count: int, size: int) -> Bools:
    """One row for each way to choose `size` of `count`, in lexicographic order."""
    rows = math.comb(count, size)
    chosen = itertools.chain.from_iterable(itertools.combinations(range(count), size))
    columns = np.fromiter(chosen, np.int16, rows * size).reshape(rows, size)
    table = np.zeros((rows, count), bool)
    np.put_along_axis(table, columns, True, axis=1)
    return table


def memory_sharing(count: int, share: Fraction) -> list[tuple[int, Fraction]]:
    """The whole values of t around `count * share`, each with its part of the file."""
    below, above = divmod(count * share, 1)
    return [(t, part) for t, part in ((below, 1 - above), (below + 1, above)) if part]


def subfile_count(count: int, share: Fraction) -> int:
    return sum(math.comb(count, t) for t, _ in memory_sharing(count, share))


def layers(shares: Sequence[Fraction]) -> list[tuple[Fraction, list[int]]]:
    """Unequal caches as layers of a file: (part of the file, the users who cache it).

    Each user caches the largest share of every layer that it is in, which fills its own budget.
    """
    levels = sorted({share for share in shares if share})
    return [
        ((level - lower) / levels[-1], [user for user, own in enumerate(shares) if own >= level])
        for lower, level in zip([Fraction(0), *levels], levels, strict=False)
    ] or [(Fraction(1), [])]


def centralized(shares: Sequence[Fraction], max_subfiles: int = 0) -> tuple[Segment, ...]:
    top = max(shares)
    limit = max_subfiles or min(MAX_SUBFILES, MAX_LACKED_SUBFILES // len(shares))
    count = sum(subfile_count(len(members), top) for _, members in layers(shares))
    if count > limit:
        raise PlacementTooLargeError(_too_many(count, limit, len(shares)))
    segments = []
    for layer, members in layers(shares):
        for t, part in memory_sharing(len(members), top):
            holders = np.zeros((math.comb(len(members), t), len(shares)), bool)
            holders[:, members] = subsets(len(members), t)
            segments.append(Segment(layer * part, np.ones(len(holders), np.int64), holders))
    return tuple(segments)


def _too_many(count: int, limit: int, users: int) -> str:
    fits = 0
    while fits < users // 2 and math.comb(users, fits + 1) <= limit:
        fits += 1
    shown = f"{count:,}" if count < 10**24 else f"about 10^{int(math.log10(count))}"
    return (
        f"the centralized placement cuts each file into {shown} subfiles for {users} users, and "
        f"the limit is {limit:,} (--max-subfiles). Use --placement grouped, or give every user a "
        f"cache of {fits}/{users} of the library"
    )
