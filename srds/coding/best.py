"""`best`: the placement program's caches, delivered by the quickest plan of any scheme."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

from srds.coding.delivery import baselines
from srds.coding.delivery.elimination import eliminate, srds_ies
from srds.coding.model.demand import Demand, File, Request, build_demand
from srds.coding.model.layout import ANY_RELAY, Segment
from srds.coding.model.placement import Budget, Placement
from srds.coding.model.plan import Plan
from srds.coding.optimal import QuickestPlan
from srds.coding.placements.centralized import centralized
from srds.coding.placements.errors import PlacementTooLargeError
from srds.coding.placements.grouped import grouped
from srds.coding.placements.relay_symbols import with_relay_caches, zewail_yener
from srds.coding.solvers.lp import Deadline, LimitReached, check_size
from srds.coding.solvers.orbit_program import MAX_SYMMETRIC_USERS, is_symmetric, solve_by_orbits
from srds.coding.solvers.placement_program import Problem, solve_directly
from srds.coding.solvers.quantising import (
    fits_the_code,
    layer_segments,
    symbol_counts,
    symbol_segments,
)
from srds.common.model.errors import InputError
from srds.common.model.network import Network
from srds.common.model.settings import Settings

_SYMBOL_LOSS = 1.002  # More symbols decode more slowly, and are not worth a smaller gain.
_TIE = 1.000_01  # Times this close differ only by the solver's tolerance.
# `direct` and `network-coding` seldom win, so they are tried only if users lack this few pieces.
_CHEAP_PIECES = 20_000
_RIVAL_SUBFILES = 5_000  # A centralized placement with more is too slow to plan for a comparison.
_GRANULES_PER_FILE = 16  # In a smaller file, whole symbols waste more than the program gains.


class _Candidate(NamedTuple):
    time: float
    name: str
    placement: Placement


def best_delivery(demand: Demand) -> Plan:
    return _compare_plans(demand, Deadline(demand.settings.solver_s)).result()


def _compare_plans(demand: Demand, deadline: Deadline) -> QuickestPlan:
    """`optimal`, with the deliveries of the other schemes offered as well."""
    quickest = QuickestPlan(demand, deadline)
    if quickest.unbeatable:
        return quickest
    if any((want.layout.home[want.rows] != ANY_RELAY).any() for want in demand.wants):
        quickest.offer("zewail-yener", baselines.per_relay_shared_link(demand).messages)
    if 0 < sum(len(want.rows) for want in demand.wants) <= _CHEAP_PIECES:
        quickest.offer("direct", baselines.direct(demand).messages)
        quickest.offer("network-coding", baselines.network_coding(demand).messages)
    mixed, rest = eliminate(demand)
    if mixed:
        quickest.offer("srds-ies", srds_ies(demand).messages)
        quickest.solve(
            replace(rest, wants=tuple(replace(w, choices=()) for w in rest.wants)), mixed
        )
    quickest.solve(demand)
    return quickest


def best_placement(network: Network, budget: Budget, settings: Settings) -> Placement:
    if not budget.relay:
        return _choose(network, budget, settings)
    placement = with_relay_caches(
        network, budget, settings, lambda rest: _choose(network, rest, settings)
    )
    front = placement.segments[0]
    if not placement.small_below or not (rest := 1 - front.share):
        return replace(placement, small=(), small_below=0)
    return replace(
        placement,
        small=(front, *(segment.scaled(rest) for segment in placement.small)),
        small_below=math.ceil(placement.small_below / rest),
    )


def _choose(network: Network, budget: Budget, settings: Settings) -> Placement:
    if not any(budget.users) or min(budget.users) == 1:
        return Placement(network, budget, centralized(budget.users))
    deadline = Deadline(settings.solver_s)
    try:
        # The placement program knows the server's links only.
        one_way = network.with_rates(network.server_rates, [0] * len(network.users))
        solved = _solve(one_way, budget, settings, deadline)
    except LimitReached as limit:
        others = list(_others(network, budget, settings))
        if not others:
            raise PlacementTooLargeError(
                f"{limit}, and no other placement fits either: raise --max-subfiles"
            ) from None
        name, placement = others[0]
        if len(others) > 1:
            _, name, placement = min(
                (_timed(*other, settings, deadline) for other in others), key=lambda c: c.time
            )
        return replace(placement, note=f"{limit}, so the caches follow the {name} placement")
    solved = solved._replace(placement=replace(solved.placement, network=network))
    if network.has_other_limits:
        solved = _timed(solved.name, solved.placement, settings, deadline)
    # Prefer the centralized placement unless the solved one is quicker: it needs no MDS code.
    subfiles = min(settings.max_subfiles or _RIVAL_SUBFILES, _RIVAL_SUBFILES)
    with suppress(InputError):
        plain = Placement(network, budget, centralized(budget.users, subfiles))
        if _timed("centralized", plain, settings, deadline).time <= solved.time * _TIE:
            return plain
    return _with_small_files(solved.placement, settings)


def _solve(network: Network, budget: Budget, settings: Settings, deadline: Deadline) -> _Candidate:
    def placed(segments: tuple[Segment, ...]) -> Placement:
        if settings.max_subfiles:
            pieces = sum(len(segment.weights) for segment in segments)
            check_size(pieces, settings.max_subfiles, "subfiles in its solution (--max-subfiles)")
        if not fits_the_code(segments):
            raise LimitReached("the solved placement has more symbols than the code allows")
        return Placement(network, budget, segments, solved=True)

    check_size(len(network.users), MAX_SYMMETRIC_USERS, "users")
    shares = [float(share) for share in budget.users]
    problem = Problem(network, shares, _elimination_loads(network, settings))
    if is_symmetric(problem):
        layers = solve_by_orbits(problem, deadline)
        segments = layer_segments(layers, budget.users[0], len(network.users))
        return _Candidate(layers.time, "solved", placed(segments))
    sizes = solve_directly(problem, deadline)
    tried: list[_Candidate] = []
    for count in symbol_counts(sizes):
        try:
            placement = placed(symbol_segments(sizes, budget.users, count))
        except LimitReached:
            if tried:
                break
            raise
        tried.append(_timed("solved", placement, settings, deadline))
        if tried[-1].time <= sizes.time * _SYMBOL_LOSS:
            break
    return min(tried, key=lambda candidate: candidate.time)


def _others(
    network: Network, budget: Budget, settings: Settings
) -> Iterator[tuple[str, Placement]]:
    """The placements of the other schemes that fit this network and the limit on subfiles."""
    with suppress(InputError):
        segments = centralized(budget.users, settings.max_subfiles)
        yield "centralized", Placement(network, budget, segments)
    with suppress(InputError):
        segments, colours = grouped(network, budget.users, settings.max_subfiles)
        yield "grouped", Placement(network, budget, segments, colours=colours)
    with suppress(InputError):
        yield "zewail-yener", zewail_yener(network, budget, settings)


def _with_small_files(placement: Placement, settings: Settings) -> Placement:
    """Give files too short for the symbols a placement that cuts at any byte."""
    if granules := sum(segment.granule for segment in placement.segments if segment.code):
        for _, other in _others(placement.network, placement.budget, settings):
            if not other.reads:
                limit = granules * _GRANULES_PER_FILE
                return replace(placement, small=other.segments, small_below=limit)
    return placement


def _elimination_loads(network: Network, settings: Settings) -> list[float]:
    degree = network.combination_degree
    if not degree or len(network.relays) < 2 * degree:
        return []
    shares = (Fraction(1, len(network.users)),) * len(network.users)
    placement = Placement(network, Budget(shares), centralized(shares))
    loads = srds_ies(_full_demand(placement, settings)).loads(network).server
    return [float(load / placement.ideal_granule) for load in loads]


def _timed(name: str, placement: Placement, settings: Settings, deadline: Deadline) -> _Candidate:
    time = _compare_plans(_full_demand(placement, settings), deadline).time.overall
    return _Candidate(float(time / placement.ideal_granule), name, placement)


def _full_demand(placement: Placement, settings: Settings) -> Demand:
    """Every user asks for another file, and all are equal and long."""
    file = File(placement.ideal_layout(placement.ideal_granule))
    users = range(len(placement.network.users))
    requests = [Request(user, user) for user in users]
    files = dict.fromkeys(users, file)
    return build_demand(placement, placement.network, files, requests, settings, exact=True)
