"""The placement program: the delivery program with the size of every holder set as a variable.

It is for the round in which all users ask for different files of one size. A set of users is a
mask in which user k is bit k.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from srds.coding.delivery.groups import Group
from srds.coding.model.arrays import Bools, Floats, Ints
from srds.coding.solvers.lattice import Lattice, memberships_of
from srds.coding.solvers.lp import Builder, Deadline, Solver, check_size
from srds.coding.solvers.refinement import shrink
from srds.common.model.network import Network

MAX_DIRECT_USERS = 15
MAX_DIRECT_VARIABLES = 120_000  # After symmetry.

SYMBOL_COST = 1e-5  # Of equally good placements, the one with least parity decodes fastest.
NOISE = 2e-7  # Just over the solver's tolerance.


class Problem(NamedTuple):
    """A network and its users' shares of the library, to find the best placement for.

    `elimination_loads` are the server loads of `srds-ies` when each user alone holds an equal
    part of every file, where that applies. Without `precode`, users need all that they lack.
    """

    network: Network
    shares: Sequence[float]
    elimination_loads: Sequence[float] = ()
    precode: bool = True


class ProgramBase:
    """The program before it has any holder set. A file is `file_size` long in it."""

    def __init__(self, problem: Problem, file_size: float = 1) -> None:
        self._network = network = problem.network
        users = len(network.users)
        memberships = memberships_of(
            [Group(relay, list(own)) for relay, own in enumerate(network.users_of)]
        )
        others = [
            (1 << len(network.users_of[membership.relay])) - 1 - membership.bit
            for membership in memberships
        ]
        self.lattice = Lattice(memberships, np.array(others)[:, None])
        self.builder = builder = Builder()
        self.links = builder.rows(len(network.relays), upper=0)
        self.needs = builder.rows(users, file_size, file_size)
        self.caches = builder.rows(users, upper=np.array(problem.shares) * file_size)
        (self.time,), (self.eliminated,) = builder.columns(1, 1), builder.columns(1, SYMBOL_COST)
        builder.add(self.links, self.time, -np.array(network.speeds))
        if problem.elimination_loads:
            builder.add(self.links, self.eliminated, problem.elimination_loads)
            builder.add(self.needs, self.eliminated, 1)
            builder.add(self.caches, self.eliminated, 1 / users)
        self.buckets = self.lattice.add_to(builder, self.links, network.speeds).buckets

    def entries(self, held: Bools) -> list[Ints]:
        """For each user, relays x sets: the row of the bucket that each holder set enters."""
        rows: list[list[Ints]] = [[] for _ in held]
        for number, membership in enumerate(self.lattice.memberships):
            members = list(self._network.users_of[membership.relay])
            masks = (1 << np.arange(len(members)))[::-1] @ held[members]
            rows[membership.user].append(
                self.buckets[self.lattice.find(number, masks & ~membership.bit)]
            )
        return [np.array(own) for own in rows]


class Sizes(NamedTuple):
    """A solution, in files. `eliminated` is left to `srds-ies`; `time` is load over speed."""

    holders: Bools  # sets x users
    sizes: Floats
    taken: Floats  # sets x users: how much of the set each user holds or is sent.
    eliminated: float
    time: float


def members_of(sets: Ints, users: int) -> Bools:
    """Sets x users."""
    return np.asarray(sets[:, None] >> np.arange(users) & 1, bool)


def solve_directly(problem: Problem, deadline: Deadline) -> Sizes:
    """Any network, with a variable for every holder set."""
    users = len(problem.shares)
    check_size(users, MAX_DIRECT_USERS, "users")
    file_size = 2.0**users / 8  # The solver's tolerances are absolute, so sizes should be near 1.
    base = ProgramBase(problem, file_size)
    builder = base.builder
    holders = members_of(np.arange(1 << users), users)
    holders = holders[~holders[:, np.array(problem.shares) == 0].any(axis=1)]
    sizes = builder.columns(len(holders), SYMBOL_COST)
    routes = []
    for user, buckets in enumerate(base.entries(holders.T)):
        held = holders[:, user]
        builder.add([[base.needs[user]], [base.caches[user]]], sizes[held], 1)
        buckets = buckets[:, ~held]
        routes.append(builder.columns(buckets.size).reshape(buckets.shape))
        supply = builder.rows(buckets.shape[1], -np.inf if problem.precode else 0, 0)
        builder.add(supply, sizes[~held], -1)
        for rows in (supply, buckets, base.needs[user]):
            builder.add(rows, routes[-1], 1)
    program, _, columns = shrink(builder.program(), deadline)
    check_size(len(program.cost), MAX_DIRECT_VARIABLES, "variables")
    # Crossover ends at a vertex, which has few holder sets and so rounds well to symbols.
    solution = Solver(program, solver="ipm", run_crossover="on").prove(deadline)
    values = solution.values[columns] / file_size
    taken = holders * values[sizes][:, None]
    for user, sent in enumerate(routes):
        taken[~holders[:, user], user] = values[sent].sum(axis=0)
    used = values[sizes] > NOISE
    return Sizes(
        holders[used],
        values[sizes][used],
        taken[used],
        float(values[base.eliminated]),
        float(values[base.time]),
    )
