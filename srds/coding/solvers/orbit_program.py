"""The placement program on a combination network: by orbits, and by column generation.

A column is a layer: an orbit of holder sets, with the relay that brings it to each other user, or
none. Given the duals, the best layer of an orbit is found user by user, so all orbits are priced
at once and few ever enter the program.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from srds.coding.model.arrays import Bools, Floats, Ints
from srds.coding.solvers.lattice import Lattice
from srds.coding.solvers.lp import Deadline, Solver, check_size
from srds.coding.solvers.orbits import Renaming, orbit_leaders, orbit_of, renamings
from srds.coding.solvers.placement_program import (
    NOISE,
    SYMBOL_COST,
    Problem,
    ProgramBase,
    members_of,
)
from srds.coding.solvers.refinement import shrink
from srds.common.model.network import Network

MAX_SYMMETRIC_USERS = 21

_LAYERS_PER_PASS = 200
_NOWHERE = -1


class Layer(NamedTuple):
    """The holder sets of an orbit, and who decodes from each: its holders and those sent it.

    Every user takes as many of them as any other. `part` is how much of a file that gives it.
    """

    holders: Bools  # sets x users
    takers: Bools
    part: float


class Layers(NamedTuple):
    """A solution. `eliminated` is the part of a file left to `srds-ies`."""

    layers: list[Layer]
    eliminated: float
    time: float


def is_symmetric(problem: Problem) -> bool:
    network = problem.network
    alike = len(set(problem.shares)) == len(set(network.speeds)) == 1
    return alike and network.combination_degree is not None


def solve_by_orbits(problem: Problem, deadline: Deadline) -> Layers:
    users = len(problem.shares)
    check_size(users, MAX_SYMMETRIC_USERS, "users")
    base, moves = ProgramBase(problem), renamings(problem.network)
    program = base.builder.program()
    orbits = np.arange(len(program.lower))
    for alike in (base.links, base.needs, base.caches):
        orbits[alike] = alike[0]
    orbits[base.buckets] = base.buckets[_bucket_leaders(problem.network, base.lattice, moves)]
    program, rows, columns = shrink(program, deadline, orbits)
    # One row stands for its orbit, over which a layer spreads evenly.
    weights = 1 / np.bincount(rows)

    sets = np.unique(orbit_leaders(1 << users, [move.sets for move in moves]))
    pricer = _Pricer(base, rows, members_of(sets, users).T, problem.precode)
    solver = Solver(program)
    tried: list[tuple[int, int]] = []
    places, routes = pricer.uncached()
    while len(places):
        entries, at = pricer.entries(places, routes)
        solver.add_columns(np.full(len(places), SYMBOL_COST), entries, at, weights[entries])
        takers = sets[places] | (1 << np.arange(users)) @ (routes != _NOWHERE)
        tried += zip(sets[places].tolist(), takers.tolist(), strict=True)
        solution = solver.prove(deadline)
        places, routes = pricer.best(solution.duals * weights)

    sizes: dict[tuple[int, int], float] = defaultdict(float)
    for pair, size in zip(tried, solution.values[len(program.cost) :].tolist(), strict=True):
        sizes[pair] += size
    layers = []
    for pair, size in sorted(sizes.items()):
        if size > NOISE:
            holders, taking = (members_of(s, users) for s in np.array(orbit_of(pair, moves)).T)
            layers.append(Layer(holders, taking, size * pair[1].bit_count() / users))
    values = solution.values[columns]
    return Layers(layers, float(values[base.eliminated]), float(values[base.time]))


class _Pricer:
    """Finds the layers that would lower the load. A layer is given by the place of its orbit,
    and a route for each user: the row of the bucket that it enters, or _NOWHERE."""

    def __init__(self, base: ProgramBase, rows: Ints, held: Bools, precode: bool) -> None:
        self._held, self._precode = held, precode
        self._need, self._cache = int(rows[base.needs[0]]), int(rows[base.caches[0]])
        self._options = rows[np.array(base.entries(held))]  # users x relays x orbits

    def uncached(self) -> tuple[Ints, Ints]:
        """A layer that makes the program feasible: nobody holds it, and all are sent it."""
        return np.zeros(1, int), self._options[:, 0, :1]

    def best(self, duals: Floats) -> tuple[Ints, Ints]:
        """The layers that gain most for their size, among those that gain at all."""
        prices = duals[self._options]
        sent = duals[self._need] + prices.max(axis=1)
        worth = sent > 0 if self._precode else np.ones_like(self._held)
        kept = duals[self._need] + duals[self._cache]
        gains = np.where(self._held, kept, sent * worth).sum(axis=0) - SYMBOL_COST
        places = np.argsort(-gains, kind="stable")[:_LAYERS_PER_PASS]
        places = places[gains[places] > NOISE]
        routes = np.take_along_axis(self._options, prices.argmax(axis=1, keepdims=True), 1)[:, 0]
        return places, np.where(worth & ~self._held, routes, _NOWHERE)[:, places]

    def entries(self, places: Ints, routes: Ints) -> tuple[Ints, Ints]:
        """The rows in which these layers have a one, and the layer that each belongs to."""
        _, held = np.nonzero(self._held[:, places])
        receivers, sent = np.nonzero(routes != _NOWHERE)
        own = np.repeat([self._cache, self._need], [len(held), len(held) + len(sent)])
        return np.append(own, routes[receivers, sent]), np.concatenate([held, held, sent, sent])


def _bucket_leaders(network: Network, lattice: Lattice, moves: Sequence[Renaming]) -> Ints:
    users = len(network.users)
    _, relay_of, user_of, _ = np.array(lattice.memberships)[lattice.membership_of].T
    members = np.array(network.users_of)[relay_of][:, ::-1]
    holders = ((lattice.masks[:, None] >> np.arange(members.shape[1]) & 1) << members).sum(axis=1)

    def keys(relays: Ints, owners: Ints, sets: Ints) -> Ints:
        return np.asarray((relays * users + owners) << users | sets)

    own = keys(relay_of, user_of, holders)
    order = np.argsort(own)
    images = (
        keys(np.array(move.relays)[relay_of], np.array(move.users)[user_of], move.sets[holders])
        for move in moves
    )
    return orbit_leaders(len(own), [order[np.searchsorted(own[order], key)] for key in images])
