"""`optimal`: the quickest of the delivery program's plan, SRDS and the plans for popular files."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

from srds.coding.delivery.groups import Group, coding_groups, with_upload_groups
from srds.coding.delivery.multicast import multicast_routing, once_per_file
from srds.coding.delivery.repeats import plans_for_repeats
from srds.coding.delivery.sources import LEAST_UPLOAD_BYTES, assign_sources
from srds.coding.delivery.srds import srds
from srds.coding.model.codes import guard_bytes, mds_share_bytes
from srds.coding.model.demand import Demand, Want
from srds.coding.model.plan import Linear, Mds, Message, Plan, Spread
from srds.coding.solvers.delivery_program import solve_routes
from srds.coding.solvers.lp import Deadline, LimitReached
from srds.coding.solvers.rounding import whole_messages

Messages = Sequence[Message | Spread]

_WORTH_SOLVING = 1.0005  # No program is solved for a gain that must be smaller than this.


class PlanTime(NamedTuple):
    """Load over speed: of the busiest link, and of the busiest server link.

    They differ only where relays serve bytes themselves. A user's link counts as the fastest.
    Where more than the server's links has a rate, both are of the busiest resource.
    """

    overall: Fraction
    server: Fraction


def optimal(demand: Demand) -> Plan:
    quickest = QuickestPlan(demand, Deadline(demand.settings.solver_s))
    quickest.solve(demand)
    return quickest.result()


def time_taken(demand: Demand, messages: Messages) -> PlanTime:
    """Of a real round, this counts what the codes add to each share."""
    loads = Plan([*messages, *demand.stored]).loads(demand.network)
    for spread in () if demand.exact else messages:
        if isinstance(spread, Spread) and not isinstance(spread.code, Linear):
            if isinstance(spread.code, Mds):
                added = mds_share_bytes(int(spread.length), spread.code.needed)
                extra = added - spread.share_length
            else:
                extra = guard_bytes(spread.code.rows)
            for relay in spread.relays:
                loads.server[relay] += extra
    if demand.network.has_other_limits:
        time = Fraction(loads.seconds(demand.network) * max(demand.network.server_rates))
        return PlanTime(time, time)
    speeds = demand.network.exact_speeds
    server = max(load / speed for load, speed in zip(loads.server, speeds, strict=True))
    return PlanTime(max(server, Fraction(max(loads.user.values(), default=0))), server)


class QuickestPlan:
    """The quickest of the plans offered for a round. It starts with those that need no program."""

    def __init__(self, demand: Demand, deadline: Deadline) -> None:
        self._demand, self._deadline = demand, deadline
        self._limit = ""
        greedy = srds(demand)
        self._name, self._messages = "srds", assign_sources(demand, greedy.messages)
        self.time = self._greedy_time = time_taken(demand, self._messages)
        self._least = _cut_bound(_pending(demand))
        if self.unbeatable:
            return
        self.offer("multicast routing", multicast_routing(demand).messages)
        spreads = once_per_file(demand)
        self.offer("each file once under an MDS code", list(spreads.values()))
        if len({want.file for want in demand.wants}) < len(demand.wants):
            self.offer("multicast routing", multicast_routing(demand, by_piece=True).messages)
            for plan in plans_for_repeats(demand):
                before = self.time
                self.offer("XORs without those that follow from others", plan.messages)
                if self.time < before:
                    self._limit = plan.note
            popular, rest = _set_popular_aside(demand, spreads, greedy)
            if popular and rest.wants:
                name = "popular files under an MDS code and srds for the rest"
                self.offer(name, [*popular, *srds(rest).messages])
                self.solve(rest, popular)

    @property
    def unbeatable(self) -> bool:
        return self.time.overall == self.time.server <= self._least * _WORTH_SOLVING

    def offer(self, name: str, messages: Messages) -> None:
        """Offer a plan in which the server sends everything. Helpers take their part of it."""
        self._compare(name, assign_sources(self._demand, messages))

    def _compare(self, name: str, messages: Messages) -> None:
        """A tie goes to the earlier plan, and no plan may load the server more than SRDS does."""
        time = time_taken(self._demand, messages)
        if time < self.time and time.server <= self._greedy_time.server:
            self._name, self._messages, self.time = name, list(messages), time

    def solve(self, demand: Demand, beside: Messages = ()) -> None:
        """Offer the program's plan for this part of the round, with `beside` for the other."""
        demand = _pending(demand)
        if not demand.wants or self.time.overall <= _cut_bound(demand) * _WORTH_SOLVING:
            return
        for attempt, (name, groups) in enumerate(_programs(demand)):
            try:
                self._solve(name, demand, groups, beside)
                return
            except LimitReached as limit:
                if not attempt:
                    self._limit = str(limit)

    def _solve(self, name: str, demand: Demand, groups: list[Group], beside: Messages) -> None:
        """Solve for the symbols that users take by default. If others could do better, round the
        program's own choice to whole symbols and solve for those too."""

        def enter(wants: Demand) -> float:
            routes = solve_routes(wants, groups, self._deadline, beside=beside)
            self._limit = routes.limit or self._limit
            label = "the solver's unfinished solution" if routes.limit else name
            with_helpers = any(group.source is not None for group in groups)
            offer = self._compare if with_helpers else self.offer
            offer(label, [*beside, *whole_messages(routes)])
            return routes.objective

        objective = enter(demand)
        if not self.unbeatable and any(want.choices for want in demand.wants):
            bound = solve_routes(demand, groups, self._deadline, beside=beside, choose=True)
            self._limit = bound.limit or self._limit
            if objective > bound.objective * _WORTH_SOLVING:
                enter(bound.chosen())

    def result(self) -> Plan:
        note = self._limit and f"{self._limit}, so this round uses the best at hand: {self._name}"
        return Plan(self._messages, approximate=True, note=note)


def _programs(demand: Demand) -> Iterator[tuple[str, list[Group]]]:
    """The names and groups of the programs to try, each smaller than the one before."""
    programs = [("the program", coding_groups(demand, None))]
    if demand.colours:
        programs.append(
            ("the program within groups of colours", coding_groups(demand, demand.colours))
        )
    for name, groups in programs if demand.network.upload_links else ():
        helped = with_upload_groups(demand, groups)
        # The program would cut a small file among all the sources there are.
        sources = len({group.source for group in helped})
        if demand.exact or sum(map(_lacked, demand.wants)) >= sources * LEAST_UPLOAD_BYTES:
            yield name, helped
    yield from programs


def _lacked(want: Want) -> int:
    return int(want.layout.lengths[want.rows].sum())


def _pending(demand: Demand) -> Demand:
    """The demand without empty pieces, and without the users who then lack nothing."""
    wants = (replace(w, rows=w.rows[w.layout.lengths[w.rows] > 0]) for w in demand.wants)
    return replace(demand, wants=tuple(want for want in wants if len(want.rows)))


def _cut_bound(demand: Demand) -> float:
    """No plan is quicker than the time that one user's own bytes need from all its sources."""
    network = demand.network

    def speed(user: int) -> float:
        relays = network.relays_of[user]
        helped = 0.0
        if network.upload_links:
            helped = sum(network.upload_rates[other] for other in network.neighbours_of(user))
        return sum(network.speeds[relay] for relay in relays) + helped / max(network.server_rates)

    return max((_lacked(want) / speed(want.user) for want in demand.wants), default=0)


def _set_popular_aside(
    demand: Demand, spreads: dict[int, Spread], coded: Plan
) -> tuple[list[Message | Spread], Demand]:
    """The spreads that cost less than their file's share of the XOR plan `coded`, and the rest."""
    spent: dict[int, float] = defaultdict(float)
    for message in coded.messages:
        if isinstance(message, Message):
            for term in message.terms:
                spent[term.file] += message.length / len(message.terms)
    popular = {
        file: spread
        for file, spread in spreads.items()
        if len(spread.takes) > 1 and spread.share_length * len(spread.relays) < spent[file]
    }
    rest = tuple(want for want in demand.wants if want.file not in popular)
    return list(popular.values()), replace(demand, wants=rest)
