"""The lower bound for uncoded placement, or caches of plain bytes, from all cuts at once.

Let x_W be the part of the library that exactly the users W hold. Put some users who want different
files in any order. Their relays must carry, for each of them, the x_W of every W that has neither
that user nor an earlier one. The least load for which some x meets every such row, and fits the
caches, is a linear program. Where links differ in speed, it gives the least time.

There is a row for each order, so the program starts with none and takes in those that its
solution breaks most. It is solved as its dual, in which a row is a column and can be added
cheaply. A set of users is a mask in which user k is bit k.
"""

import logging
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from srds.coding.model.arrays import Floats, Ints, numbers_in
from srds.coding.solvers.lp import Builder, Deadline, LimitReached, Solver
from srds.coding.solvers.orbits import orbit_leaders, renamings, renumbered_sets
from srds.common.model.network import Network

_MAX_USERS = 20  # Tables have an entry for every set of users.
_MAX_ORBITS = 1024  # What ten unlike users have. A combination network may have more.
_ORDERS_PER_PASS = 8
_TOLERANCE = 1e-9


class _AskingUser(NamedTuple):
    """Users that are equal in all three can swap places. `file` is -1 if no other user wants it."""

    relays: frozenset[int]
    share: Fraction
    file: int


class _Orbits(NamedTuple):
    """The sets of users, sorted into orbits: sets that a symmetry turns into each other.

    Some best placement treats an orbit's sets alike, so one variable will do for them all. The
    orbits are in an order in which a set comes after its subsets.
    """

    leaders: Ints  # One set of each orbit.
    holding: Floats  # users x orbits: the part of the orbit's sets that have this user.
    avoiding: Floats  # orbits x orbits: the part of the second's sets that miss the first's leader.
    smaller: list[Ints]  # For each orbit, the orbits that its leader is in with one user less.


def all_cuts_bound(
    network: Network,
    shares: Sequence[Fraction],
    wanted: Mapping[int, int],
    limit_s: float,
    most_users: int = _MAX_USERS,
) -> Fraction | float | None:
    """For equal files, and cuts of at most `most_users`. It is a fraction only if it is exact.

    None if the network is too large, or the solver runs out of time.
    """
    files = list(wanted.values())
    askers = [
        _AskingUser(
            frozenset(network.relays_of[user]), shares[user], file if files.count(file) > 1 else -1
        )
        for user, file in sorted(wanted.items())[: _MAX_USERS + 1]
    ]
    # Users that are all alike make one cut, which the bound for a single cut already has.
    if len(askers) > _MAX_USERS or len(set(askers)) == 1:
        return None
    if not (orbits := _orbits_for(network, askers)):
        return None
    cuts = ([askers[k] for k in numbers_in(int(leader))] for leader in orbits.leaders)
    speeds = np.array([_speed_of(cut, network.speeds, most_users) for cut in cuts])
    try:
        return _simplified(_least_load(askers, orbits, speeds, Deadline(limit_s)))
    except LimitReached:
        why = "the bound for plain caches takes each cut alone: raise --solver-time for all at once"
        logging.getLogger("srds").warning(why)
        return None


def _orbits_for(network: Network, askers: list[_AskingUser]) -> _Orbits | None:
    alike = {(asker.share, asker.file) for asker in askers} == {(askers[0].share, -1)}
    symmetric = network.combination_degree and not network.unequal_rates
    if alike and symmetric and len(askers) == len(network.users):
        return _orbits(len(askers), tuple(tuple(one.users) for one in renamings(network)))
    twins = defaultdict(list)
    for user, asker in enumerate(askers):
        twins[asker].append(user)
    if math.prod(len(users) + 1 for users in twins.values()) > _MAX_ORBITS:
        return None
    moves = []
    for users in twins.values():
        # A rotation and a swap together make every permutation.
        for images in (users[1:] + users[:1], users[1::-1] + users[2:]) if users[1:] else ():
            moved = dict(zip(users, images, strict=True))
            moves.append(tuple(moved.get(user, user) for user in range(len(askers))))
    return _orbits(len(askers), tuple(moves))


@lru_cache(maxsize=1)  # A curve asks for the same ones at each cache size.
def _orbits(users: int, symmetries: tuple[tuple[int, ...], ...]) -> _Orbits:
    lowest = orbit_leaders(1 << users, [renumbered_sets(images) for images in symmetries])
    leaders, orbit_of, sizes = np.unique(lowest, return_inverse=True, return_counts=True)
    holding = [
        np.bincount(orbit_of.reshape(-1, 2, 1 << user)[:, 1].ravel(), minlength=len(sizes))
        for user in range(users)
    ]
    avoiding, smaller = np.empty((len(sizes), len(sizes))), []
    by_member = orbit_of.reshape((2,) * users)  # One axis for each user, the last user first.
    for orbit, leader in enumerate(leaders.tolist()):
        outside = tuple(slice(2 - (leader >> user & 1)) for user in reversed(range(users)))
        avoiding[orbit] = np.bincount(by_member[outside].ravel(), minlength=len(sizes))
        smaller.append(orbit_of[[leader ^ 1 << user for user in numbers_in(leader)]])
    return _Orbits(leaders, np.array(holding) / sizes, avoiding / sizes, smaller)


def _least_load(
    askers: list[_AskingUser], orbits: _Orbits, speeds: Floats, deadline: Deadline
) -> float:
    count = len(orbits.leaders)
    # The dual has a row for each x and one for the load. Its first columns say that the x add up
    # to one file, and that they fit each cache.
    builder = Builder()
    part_rows, load_row = builder.rows(count, upper=0), builder.rows(1, upper=1)
    builder.add(part_rows, builder.columns(1, cost=-1), 1)
    for asker, holding in zip(askers, orbits.holding, strict=True):
        builder.add(part_rows, builder.columns(1, cost=float(asker.share)), -holding)
    solver = Solver(builder.program(), simplex_strategy=4)  # Primal, which suits new columns.
    rows, known = np.append(part_rows, load_row), set[tuple[int, ...]]()
    while True:
        solution = solver.prove(deadline)
        load, parts = -solution.objective, -solution.duals[:count]
        need, before = _worst_orders(orbits, orbits.avoiding @ parts)
        excess = need / speeds - load
        worst = np.argsort(-excess, kind="stable")[:_ORDERS_PER_PASS].tolist()
        orders = {_order(before, last) for last in worst if excess[last] > _TOLERANCE} - known
        if not orders:
            return load
        known |= orders
        for order in sorted(orders):
            column = np.append(-orbits.avoiding[list(order)].sum(axis=0), speeds[order[0]])
            used = np.flatnonzero(column)
            solver.add_columns(np.zeros(1), rows[used], np.zeros_like(used), column[used])


def _speed_of(askers: list[_AskingUser], speeds: Sequence[float], most_users: int) -> float:
    """The speed of all these users' server links together. Infinite if they are no cut."""
    repeated = [asker.file for asker in askers if asker.file >= 0]
    if not 0 < len(askers) <= most_users or len(set(repeated)) < len(repeated):
        return math.inf
    return sum(speeds[relay] for relay in {relay for asker in askers for relay in asker.relays})


def _worst_orders(orbits: _Orbits, lacked: Floats) -> tuple[Floats, list[int]]:
    """For each set: the most that its users need in any order, and the set without the last.

    `lacked` is the part of a file that no user of the set holds, which its last user needs.
    """
    need, before = np.zeros(len(lacked)), [0] * len(lacked)
    for orbit, smaller in enumerate(orbits.smaller[1:], 1):
        before[orbit] = smaller[need[smaller].argmax()]
        need[orbit] = need[before[orbit]] + lacked[orbit]
    return need, before


def _order(before: list[int], orbit: int) -> tuple[int, ...]:
    """An order of users, as the sets that its beginnings make, from the longest down."""
    return (orbit, *_order(before, before[orbit])) if orbit else ()


def _simplified(load: float) -> Fraction | float:
    """The simple fraction that the solver has found, or else nine decimals that stay below it."""
    simple = Fraction(load).limit_denominator(10_000)
    return simple if abs(simple - load) < 1e-11 else math.floor(load * 10**9) / 10**9
