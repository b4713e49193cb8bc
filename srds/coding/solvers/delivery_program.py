"""The delivery program: how much of each piece goes through which relay, in which message.

A helper is one more sender, with an uplink for its link and its own groups, which only the pieces
that it holds may enter.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from srds.coding.delivery.groups import Group
from srds.coding.model.arrays import Floats, Ints
from srds.coding.model.demand import Demand, Want
from srds.coding.model.plan import Message, Plan, Spread
from srds.coding.solvers.lattice import MAX_BUCKETS, Lattice, memberships_of
from srds.coding.solvers.lp import Builder, Deadline, LinearProgram, Options, Solver, check_size
from srds.coding.solvers.refinement import shrink

MAX_ROUTES = 6_000_000  # Pieces lacked times the relays they may take: about 1 GiB to set up.
MAX_VARIABLES = 500_000  # What HiGHS is given, after symmetry.

# A program with more variables than this is solved only if the users lack enough bytes for each
# variable. Otherwise solving would take longer than sending the bytes that it could save.
_QUICK_VARIABLES = 25_000
_BYTES_PER_VARIABLE = 64

# The quickest method up to each number of variables. The first-order one can stall near the
# optimum, so its iterations are limited, but it has a point to offer whenever it is stopped.
_FIRST_ORDER: Options = {"solver": "hipdlp", "pdlp_iteration_limit": 20_000}
_METHODS: dict[float, Options] = {
    6_000: {"solver": "simplex"},
    30_000: {"solver": "ipm", "run_crossover": "off"},
    100_000: {**_FIRST_ORDER, "kkt_tolerance": 1e-4},
    math.inf: {**_FIRST_ORDER, "kkt_tolerance": 1e-3},
}

UNHELD = -1
"""In place of a mask: the group's helper does not have these pieces."""

_FIXED = -1
_SNAP = 1 / 4096  # Lengths this close, or one byte apart, differ only by rounding.
_GRID = 2.0**-26  # Sums of its multiples are exact in any order, so equal sums hash alike.
_SERVER_WEIGHT = 0.01  # With relay caches the server's links break ties, after the busiest link.


class Kinds(NamedTuple):
    """A want's pieces, sorted into kinds that look alike from all of the user's groups."""

    rows: Ints
    kind_of: Ints  # For each of `rows`.
    choice_of: Ints  # For each kind: the choice that its pieces are in, if any.
    memberships: list[int]
    masks: Ints  # memberships x kinds


@dataclass(frozen=True)
class Routes:
    """A solution. Amounts are in multiples of `unit`, which is a length of the demand."""

    demand: Demand
    groups: Sequence[Group]
    lattice: Lattice
    kinds: list[Kinds]
    lengths: list[Floats]  # For each want, of each kind.
    sent: list[Floats]  # For each want, memberships x kinds.
    flows: Floats
    messages: Floats
    unit: int
    objective: float
    limit: str  # What stopped the solver short of the optimum, if anything.

    def chosen(self) -> Demand:
        """The demand with the whole symbols nearest to this solution as each want's pieces."""
        wants = map(_choose, self.demand.wants, self.kinds, self.lengths, self.sent)
        return replace(self.demand, wants=tuple(wants))


def solve_routes(
    demand: Demand,
    groups: Sequence[Group],
    deadline: Deadline,
    *,
    beside: Sequence[Message | Spread] = (),
    choose: bool = False,
) -> Routes:
    """Solve the round, with the messages `beside` already on the links.

    With `choose`, the program may take any part of any symbol of a choice, which bounds from
    below what whole symbols can do.
    """
    network, memberships = demand.network, memberships_of(groups)
    rows = [_all_rows(want) if choose else want.rows for want in demand.wants]
    own: dict[int, list[int]] = {want.user: [] for want in demand.wants}
    for membership, (_, _, user, _) in enumerate(memberships):
        own[user].append(membership)
    routes = sum(len(r) * len(own[want.user]) for want, r in zip(demand.wants, rows, strict=True))
    check_size(routes, MAX_ROUTES, "routes for pieces")
    kinds, buckets = [], 0
    entries: dict[int, Ints] = {}
    for want, pieces in zip(demand.wants, rows, strict=True):
        deadline.left_s()
        views = [groups[memberships[membership].group] for membership in own[want.user]]
        kinds.append(_sort(demand, replace(want, rows=pieces), own[want.user], views, choose))
        for membership, masks in zip(own[want.user], kinds[-1].masks, strict=True):
            entries[membership] = np.unique(masks[masks != UNHELD])
        buckets += sum(len(entries[membership]) for membership in own[want.user])
        check_size(buckets, MAX_BUCKETS, "buckets")
    lattice = Lattice(memberships, (entries[membership] for membership in range(len(memberships))))

    scale = _LengthScale(demand, rows)
    before = Plan([*beside, *demand.stored]).loads(network)
    builder = Builder()
    resources, fastest = network.resources, max(network.server_rates)
    speeds = [rate / fastest for rate in resources.rates]
    links = builder.rows(len(speeds), upper=-scale.snapped(before.on_resources(network)))
    senders = [resources.to_relay(relay, source) for relay, _, source in groups]
    user_links_count = bool(demand.stored) and not network.has_other_limits
    time = builder.columns(1, _SERVER_WEIGHT if user_links_count else 1)
    builder.add(links, time, -np.array(speeds))
    block = lattice.add_to(builder, links[senders], [speeds[one] for one in set(senders)])
    user_links = None
    if user_links_count:
        # A relay that serves bytes itself can make a user's link the busiest.
        served = [before.user[relay, user] for _, relay, user, _ in memberships]
        user_links = builder.rows(len(memberships) + 1, upper=-scale.snapped([*served, 0]))
        builder.add(user_links, builder.columns(1, 1), -1)
        builder.add(user_links[-1], time, 1)
    lengths, columns = [], []
    for want, sorted_ in zip(demand.wants, kinds, strict=True):
        length = np.bincount(sorted_.kind_of, scale.pieces(want, sorted_.rows)).astype(float)
        # One column for each of `held`, which pairs a membership's place with a kind.
        places, kind_of = held = np.nonzero(sorted_.masks != UNHELD)
        sent = builder.columns(len(places))
        fixed = sorted_.choice_of == _FIXED
        totals = builder.rows(len(length), np.where(fixed, length, -np.inf), length)
        builder.add(totals[kind_of], sent, 1)
        for number, choice in enumerate(want.choices if choose else ()):
            needed = scale.pieces(want, choice.rows[: choice.needed]).sum()
            builder.add(
                builder.rows(1, needed, needed), sent[sorted_.choice_of[kind_of] == number], 1
            )
        through = np.array(sorted_.memberships)[places]
        builder.add(block.buckets[lattice.find(through, sorted_.masks[held])], sent, 1)
        for place, membership in enumerate(sorted_.memberships):
            for resource in resources.for_copy(memberships[membership].relay, want.user):
                builder.add(links[resource], sent[places == place], 1)
        if user_links is not None:
            builder.add(user_links[through], sent, 1)
        lengths.append(length)
        columns.append(sent)

    program = builder.program()
    del builder
    program, _, colours = shrink(program, deadline)
    solution = _solver(demand, program).solve(deadline)
    values = solution.values[colours]
    return Routes(
        demand,
        groups,
        lattice,
        kinds,
        lengths,
        [_as_table(sorted_, values[sent]) for sorted_, sent in zip(kinds, columns, strict=True)],
        values[block.flows],
        values[block.messages],
        scale.unit,
        solution.objective * scale.unit,
        solution.limit,
    )


def _as_table(kinds: Kinds, sent: Floats) -> Floats:
    table = np.zeros(kinds.masks.shape)
    table[kinds.masks != UNHELD] = sent
    return table


def _solver(demand: Demand, program: LinearProgram) -> Solver:
    count = len(program.cost)
    check_size(count, MAX_VARIABLES, "variables")
    if not demand.exact:
        lacked = sum(int(want.layout.lengths[want.rows].sum()) for want in demand.wants)
        limit = max(_QUICK_VARIABLES, lacked // _BYTES_PER_VARIABLE)
        check_size(count, limit, "variables, too many for so few bytes")
    return Solver(program, **next(options for most, options in _METHODS.items() if count <= most))


def _all_rows(want: Want) -> Ints:
    return np.concatenate([want.rows, *(rows[needed:] for rows, needed in want.choices)])


def _sort(
    demand: Demand, want: Want, memberships: list[int], views: list[Group], choose: bool
) -> Kinds:
    choice_of = np.full(len(want.layout.lengths), _FIXED)
    for number, choice in enumerate(want.choices if choose else ()):
        choice_of[choice.rows] = number
    choice_of = choice_of[want.rows]
    seen = [_seen_in(demand, want, group) for group in views]
    keys, bound = choice_of - _FIXED, len(want.choices) + 1
    for masks, labels in seen:
        if bound * len(masks) >= 1 << 62:
            keys, bound = np.unique(keys, return_inverse=True)[1], len(keys)
        keys, bound = keys * len(masks) + labels, bound * len(masks)
    _, first, kind_of = np.unique(keys, return_index=True, return_inverse=True)
    table = np.array([np.array(masks, np.int64)[labels[first]] for masks, labels in seen])
    return Kinds(want.rows, kind_of, choice_of[first], memberships, table)


def _seen_in(demand: Demand, want: Want, group: Group) -> tuple[list[int], Ints]:
    """As `Demand.holders_among`, with the mask UNHELD for what the group's helper lacks."""
    masks, labels = demand.holders_among(want, group.users)
    if group.source is None:
        return masks, labels
    held = want.layout.holders[want.rows, group.source]
    if group.source in demand.copies.get(want.file, ()):
        held = held | (want.layout.offsets[want.rows] < want.layout.size)
    return [*masks, UNHELD], np.where(held, labels, len(masks))


class _LengthScale:
    """Lengths as the program sees them: near 1, and equal if only rounding set them apart."""

    def __init__(self, demand: Demand, rows: Sequence[Ints]) -> None:
        self._exact = demand.exact
        lengths = [want.layout.lengths[r] for want, r in zip(demand.wants, rows, strict=True)]
        self.unit = max(sum(int(own.sum()) for own in lengths) // sum(map(len, lengths)), 1)
        self._known = np.unique(np.concatenate([np.unique(self._scaled(own)) for own in lengths]))
        self._snapped = self._snap(self._known)

    def pieces(self, want: Want, rows: Ints) -> Floats:
        return self._snapped[np.searchsorted(self._known, self._scaled(want.layout.lengths[rows]))]

    def snapped(self, amounts: Sequence[object]) -> Floats:
        known, places = np.unique(self._scaled(np.array(amounts, object)), return_inverse=True)
        return self._snap(known)[places]

    def _scaled(self, lengths: Ints) -> Floats:
        return np.asarray(lengths / self.unit, float)

    def _snap(self, rising: Floats) -> Floats:
        snapped, start = rising.copy(), 0
        while start < len(rising) and not self._exact:
            reach = rising[start] + max(1.5 / self.unit, rising[start] * _SNAP)
            stop = int(np.searchsorted(rising, reach, "right"))
            snapped[start:stop] = (rising[start] + rising[stop - 1]) / 2
            start = stop
        return np.ceil(snapped / _GRID) * _GRID


def _choose(want: Want, kinds: Kinds, lengths: Floats, sent: Floats) -> Want:
    """Within a kind the solution fills one symbol after another; the fullest are taken."""
    counts = np.bincount(kinds.kind_of)
    order = np.argsort(kinds.kind_of, kind="stable")
    kind_of = kinds.kind_of[order]
    symbols = sent.sum(axis=0) / np.maximum(lengths, _GRID) * counts
    filled = np.zeros(len(want.layout.lengths))
    filled[kinds.rows[order]] = (symbols + counts.cumsum() - counts)[kind_of] - np.arange(
        len(order)
    )
    rows = [kinds.rows[kinds.choice_of[kinds.kind_of] == _FIXED]]
    for options, needed in want.choices:
        rows.append(options[np.argsort(-filled[options].round(6), kind="stable")[:needed]])
    return Want(want.user, want.file, want.layout, np.sort(np.concatenate(rows)))
