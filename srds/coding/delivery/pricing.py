"""Share work among sources so that they end together, by putting a price on each one's bytes.

A job can be done in several ways. A way is some sends, and each send may come from any source of
one pool. Work goes to the cheapest ways and sources, and a source that would end late gets dearer.
The choice is soft, so that near ties are shared, and the prices settle in some tens of turns.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from srds.coding.model.arrays import Floats, Ints

Way = Sequence[tuple[int, float]]
"""For each send: its pool, and its length as a share of the job's."""

# A source's price moves by at most this in a turn, in units of 1 / sharpness. An idle source
# would otherwise become so cheap at once that it took everything.
_LARGEST_STEP = 2.5
_DAMPING = 0.8  # Whole steps can swing between two prices for ever.
_MOMENTUM = 0.6  # Crosses the ranges of prices in which no choice changes in half the turns.
_CHEAPEST = -500.0  # The lowest level of a price. Its exponential still fits in a float.


class Effort(NamedTuple):
    """A way that costs 1% more than another gets exp(-sharpness / 100) times as much work.
    The search ends after `turns`, or once all sources end within `tolerance` of each other."""

    sharpness: float
    turns: int
    tolerance: float


class WorkShares(NamedTuple):
    """For each job the share of each of its ways, and for each pool that of each of its sources."""

    ways: list[list[float]]
    sources: list[list[float]]


def even_out(
    jobs: Sequence[tuple[float, Sequence[Way]]],
    pools: Sequence[Sequence[int]],
    rates: Sequence[float],
    loads: Sequence[float],
    effort: Effort,
) -> WorkShares:
    """`jobs` are lengths and ways. `rates` and the `loads` that they already have are by source."""
    job_of, first_ways = _grouping([len(own) for _, own in jobs])
    ways = [way for _, own in jobs for way in own]
    way_of, first_sends = _grouping(list(map(len, ways)))
    send_pools = np.array([pool for way in ways for pool, _ in way])
    send_sizes = np.array([size for way in ways for _, size in way])
    lengths = np.array([length for length, _ in jobs])
    send_lengths = send_sizes * lengths[job_of][way_of]
    pool_of, first_members = _grouping(list(map(len, pools)))
    used, members = np.unique([source for pool in pools for source in pool], return_inverse=True)
    rate, before = np.array(rates)[used], np.array(loads)[used]

    level = np.zeros(len(used))  # The logarithm of each price, times the sharpness.
    motion = np.zeros(len(used))
    best: tuple[float, Floats, Floats] | None = None
    for _ in range(effort.turns):
        price = np.exp(level / effort.sharpness)
        appeal = (rate * np.exp(-level))[members]
        source_shares = appeal / np.add.reduceat(appeal, first_members)[pool_of]
        pool_prices = np.add.reduceat(source_shares * price[members], first_members)
        costs = np.add.reduceat(pool_prices[send_pools] * send_sizes, first_sends)
        cheapest = np.minimum.reduceat(costs, first_ways)
        appeal = (cheapest[job_of] / costs) ** effort.sharpness
        way_shares = appeal / np.add.reduceat(appeal, first_ways)[job_of]
        pooled = np.bincount(send_pools, way_shares[way_of] * send_lengths, len(pools))
        times = (before + np.bincount(members, pooled[pool_of] * source_shares)) / rate
        last = times.max()
        # Of near ties the later is better, since it has evened out the other sources too.
        if best is None or last <= best[0] * (1 + effort.tolerance):
            best = (min(last, best[0]) if best else last, way_shares, source_shares)
        step = np.log(np.maximum(times / last, np.exp(-_LARGEST_STEP)))
        if step.min() > -effort.tolerance:
            break
        motion = _MOMENTUM * motion + _DAMPING * step
        level += motion
        level = np.maximum(level - level.max(), _CHEAPEST)
    assert best
    return WorkShares(_ungrouped(best[1], first_ways), _ungrouped(best[2], first_members))


def _grouping(sizes: list[int]) -> tuple[Ints, Ints]:
    """For groups of these sizes laid end to end: each item's group, and each group's first item."""
    counts = np.array(sizes)
    return np.repeat(np.arange(len(sizes)), counts), counts.cumsum() - counts


def _ungrouped(values: Floats, firsts: Ints) -> list[list[float]]:
    listed, starts = values.tolist(), firsts.tolist()
    return [listed[a:b] for a, b in zip(starts, [*starts[1:], len(listed)], strict=True)]
