"""Plan one step for the caches and links as they are, reusing the plan of a like step."""

import contextlib
import threading
from collections import Counter
from collections.abc import Collection, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from srds.coding.delivery.baselines import routing
from srds.coding.delivery.multicast import Multicast, without
from srds.coding.delivery.sources import assign_sources
from srds.coding.delivery.steering import steer
from srds.coding.model.arrays import Ranges
from srds.coding.model.demand import Demand, File, Request, build_demand
from srds.coding.model.placement import Placement
from srds.coding.model.plan import Loads, Message, Plan, Spread, Term
from srds.coding.model.span import RangeList
from srds.coding.schemes import SCHEMES, Scheme, deliver
from srds.coding.tiers.sources import is_quick_helper
from srds.common.model.intervals import Intervals, Range
from srds.common.model.lru import Lru
from srds.common.model.network import Network
from srds.common.model.settings import Settings
from srds.server.delivery.framing import Stream, streams_of
from srds.server.threads import Spawn

# Plans are remembered by their pieces, which is what takes the memory. Each counts as a few too,
# and so does each message of filling, since one plan may have a hundred small files.
_REMEMBERED_PIECES, _PIECES_PER_PLAN, _PIECES_PER_MESSAGE = 2_000_000, 4000, 128
# A step with at most this many pieces and links is planned in a few milliseconds. That is done in
# the loop, since a thread would cost about as much again.
_SMALL_STEP = 500
_SPARED = 0.001


class Purpose(Enum):
    DOWNLOAD = auto()
    PARTY = auto()  # A measurement: its users stay in step, and the scheme's plan is sent as it is.
    FILL = auto()


class LinkState(NamedTuple):
    """The living (relay, user) links, and the rates of the server's links and the users' uplinks.
    With no rates, those of the configuration hold."""

    alive: frozenset[tuple[int, int]]
    rates: tuple[tuple[float, ...], tuple[float, ...]] | None

    def applied_to(self, network: Network) -> Network:
        living = network.with_links(self.alive)
        return living.with_rates(*self.rates) if self.rates else living


class Wanted(NamedTuple):
    """A node wants the stripe at this place of the step, less the ranges `left_out`. In filling
    that is only what its tier gives the node, unless it wants the stripe `whole`."""

    node: int
    place: int
    left_out: tuple[Range, ...]
    whole: bool = False


class StepShape(NamedTuple):
    """All that a plan depends on: sizes and holders, and not which stripes of which files.

    `listeners` may be given a stripe as well, if that is cheap. In filling, each node wants what
    its cache is to hold of a stripe, within that stripe's span of addresses in `spans`.
    """

    placement: Placement
    links: LinkState
    stripes: tuple[File, ...]
    wants: tuple[Wanted, ...]
    purpose: Purpose = Purpose.DOWNLOAD
    listeners: tuple[Wanted, ...] = ()
    spans: tuple[Range, ...] = ()


@dataclass(frozen=True, eq=False)
class StepPlan:
    """`routing` is what uncoded routing would send, and `seconds` how long the plan should take.
    Listeners get the stripes at the places `merged`."""

    streams: list[Stream]
    loads: Loads
    routing: Loads
    seconds: float
    note: str = ""
    merged: frozenset[int] = frozenset()


class Plans:
    """Several may be made at once, each in a thread."""

    def __init__(self, scheme: Scheme, settings: Settings, spawn: Spawn) -> None:
        self._scheme, self._settings, self._spawn = scheme, settings, spawn
        self._plans = Lru[StepShape, StepPlan](_REMEMBERED_PIECES)
        self._lock = threading.Lock()

    def start(self, shape: StepShape) -> Future[StepPlan]:
        """The plan of a like step, or else a new one. A long one is made beside the loop."""
        with self._lock:
            plan = self._plans.get(shape)
        if not plan and self._is_quick(shape):
            with contextlib.suppress(Exception):  # It is tried again below, which reports it.
                plan = self._solve(shape)
        if not plan:
            return self._spawn(lambda: self._solve(shape))
        known: Future[StepPlan] = Future()
        known.set_result(plan)
        return known

    def _is_quick(self, shape: StepShape) -> bool:
        """Solvers, planners of one's own, and those that cut subfiles further may take long."""
        if self._scheme.checked or self._scheme.obstacle:
            return False
        return _pieces(shape) + len(shape.placement.network.links) <= _SMALL_STEP

    def _solve(self, shape: StepShape) -> StepPlan:
        network = shape.links.applied_to(shape.placement.network)
        if shape.purpose is Purpose.FILL:
            plan = self._fill(shape, network)
            pieces = _PIECES_PER_MESSAGE * sum(len(stream.messages) for stream in plan.streams)
        else:
            planner = self._as_published if shape.purpose is Purpose.PARTY else self._download
            plan = planner(shape, network)
            pieces = _pieces(shape)
        with self._lock:
            return self._plans.put(shape, plan, pieces + _PIECES_PER_PLAN)

    def _demand(self, shape: StepShape, network: Network, wants: Sequence[Wanted]) -> Demand:
        requests = [Request(user, place, Intervals(skipped)) for user, place, skipped, _ in wants]
        files = dict(enumerate(shape.stripes))
        return build_demand(shape.placement, network, files, requests, self._settings)

    def _as_published(self, shape: StepShape, network: Network) -> StepPlan:
        """The scheme's own plan, even where merging equal requests, or routing, would send less."""
        whole, demand = shape.placement.network, self._demand(shape, network, shape.wants)
        plan = deliver(self._scheme, demand)
        loads, uncoded = plan.loads(whole), routing(demand).loads(whole)
        return StepPlan(
            streams_of(plan.messages), loads, uncoded, loads.seconds(network), plan.note
        )

    def _download(self, shape: StepShape, network: Network) -> StepPlan:
        whole = shape.placement.network
        takers = Counter(want.place for want in (*shape.wants, *shape.listeners))
        shared = frozenset(place for place, count in takers.items() if count > 1)
        # Equal requests for a stripe that nobody caches are always merged. For a cached one, that
        # takes its users out of the XORs, so both ways are tried. Listeners make the two unlike in
        # size, so they are compared by their time for each byte that users get.
        uncached = frozenset(place for place in shared if not shape.stripes[place].cached_by)
        options, sources = [], _sparing_the_server(shape, network)
        for merged in dict.fromkeys((shared, uncached)):
            plan, uncoded = self._merging(shape, sources, merged)
            options.append((plan, uncoded.loads(whole), merged))
        plan, uncoded_loads, merged = min(
            options,
            key=lambda one: one[0].loads(whole).seconds(network) / (sum(one[1].server) or 1),
        )
        messages = plan.messages
        if not network.upload_links and network.judged_by_time:
            messages = steer(network, messages)
        loads = Plan(messages).loads(whole)
        seconds = loads.seconds(network)
        streams = streams_of(messages, in_turns=True)
        return StepPlan(streams, loads, uncoded_loads, seconds, plan.note, merged)

    def _merging(
        self, shape: StepShape, network: Network, merged: Collection[int]
    ) -> tuple[Plan, Plan]:
        """The plan that sends the `merged` stripes once each, and routing's for the same wants."""
        wants = [want for want in shape.wants if want.place not in merged]
        demand = self._demand(shape, network, wants)
        plan, uncoded = deliver(self._scheme, demand) if wants else Plan([]), routing(demand)
        if _bytes_sent(plan, network) > _bytes_sent(uncoded, network):
            plan = deliver(SCHEMES["routing"], demand)
        if not merged:
            return plan, uncoded
        equal = [want for want in (*shape.wants, *shape.listeners) if want.place in merged]
        demand, multicast = self._demand(shape, network, equal), _multicast(network)
        messages: list[Message | Spread] = [*plan.messages, *demand.stored]
        for place in merged:
            lacked = {
                want.user: (want.layout.offsets[want.rows], want.layout.lengths[want.rows])
                for want in demand.wants
                if want.file == place
            }
            messages += multicast.messages(place, lacked)
        messages = _with_sources(demand, messages, spare_server=False)
        return replace(plan, messages=messages), Plan(uncoded.messages + routing(demand).messages)

    def _fill(self, shape: StepShape, network: Network) -> StepPlan:
        users, multicast = len(network.users), _multicast(network)
        lacked: list[dict[int, Ranges]] = [{} for _ in shape.stripes]
        parts = [_Part(file, span) for file, span in zip(shape.stripes, shape.spans, strict=True)]
        for_relays: list[Message | Spread] = []
        for node, place, left_out, whole in shape.wants:
            held = parts[place].plain if whole else parts[place].held_by(node, users)
            ranges = without(held, left_out)
            if node < users:
                lacked[place][node] = ranges
            else:
                term = Term(place, (node,), RangeList(*ranges).whole())
                for_relays.append(Message(node - users, (term,)))
        messages = [m for place, own in enumerate(lacked) for m in multicast.messages(place, own)]
        messages = _with_sources(self._demand(shape, network, []), messages, spare_server=True)
        loads = Plan([]).loads(network)
        return StepPlan(streams_of(messages + for_relays), loads, loads, 0.0)


class _Part:
    """The pieces of a stripe that lie within a span of its addresses."""

    def __init__(self, file: File, span: Range) -> None:
        self._layout = layout = file.layout
        starts = np.maximum(layout.offsets, span[0])
        lengths = np.minimum(layout.offsets + layout.lengths, span[0] + span[1]) - starts
        self._rows = rows = np.flatnonzero(lengths > 0)
        self._starts, self._lengths = starts[rows], lengths[rows]
        self._holders = layout.holders[rows]
        plain_bytes = max(0, min(span[1], layout.size - span[0]))
        self.plain: Ranges = np.array([span[0]]), np.array([plain_bytes])

    def held_by(self, node: int, users: int) -> Ranges:
        if node < users:
            held = self._holders[:, node]
        else:
            held = self._layout.stored[self._rows] & (self._layout.home[self._rows] == node - users)
        return self._starts[held], self._lengths[held]


def _pieces(shape: StepShape) -> int:
    return sum(len(shape.stripes[want.place].layout.lengths) for want in shape.wants)


def _sparing_the_server(shape: StepShape, network: Network) -> Network:
    """The network to plan on. If quick neighbours have downloaded all that is wanted, its server
    links are so slow that those bytes do not cross them again."""
    if not network.upload_links:
        return network
    for user, place, *_ in shape.wants:
        holders = network.neighbours_of(user) & shape.stripes[place].copies
        if not any(is_quick_helper(network, holder, user) for holder in holders):
            return network
    slowed = tuple(rate * _SPARED for rate in network.server_rates)
    return network.with_rates(slowed, network.upload_rates)


def _multicast(network: Network) -> Multicast:
    """No helper can send a share of a code, and on unequal links it goes at the slowest's pace."""
    return Multicast(network, may_code=not network.judged_by_time)


def _with_sources(
    demand: Demand, messages: list[Message | Spread], *, spare_server: bool
) -> list[Message | Spread]:
    if demand.network.upload_links:
        messages = assign_sources(demand, messages, spare_server=spare_server)
    return steer(demand.network, messages)


def _bytes_sent(plan: Plan, network: Network) -> float:
    loads = plan.loads(network)
    return float(sum(loads.server) + sum(loads.uploads.values()))
