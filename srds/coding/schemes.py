"""The table of schemes, and the two steps that every scheme goes through: place, then deliver."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

from srds.coding.best import best_delivery, best_placement
from srds.coding.delivery import baselines
from srds.coding.delivery.checking import check_plan
from srds.coding.delivery.elimination import srds_ies, with_elimination
from srds.coding.delivery.multi_server import multi_server, too_many_pieces
from srds.coding.delivery.sources import assign_sources
from srds.coding.delivery.srds import srds
from srds.coding.model.demand import Demand
from srds.coding.model.placement import Budget, Placement
from srds.coding.model.plan import Message, Plan, Spread
from srds.coding.optimal import optimal
from srds.coding.placements.centralized import centralized
from srds.coding.placements.decentralized import decentralized
from srds.coding.placements.grouped import grouped
from srds.coding.placements.relay_symbols import with_relay_caches, zewail_yener
from srds.common.model.errors import InputError
from srds.common.model.network import Network
from srds.common.model.settings import PLACEMENTS, Settings
from srds.common.model.text import quoted, suggestion
from srds.common.model.units import CacheSize

Planner = Callable[[Demand], Plan | Iterable[Message | Spread]]
Placer = Callable[[Network, Budget, Settings], Placement]


@dataclass(frozen=True)
class Scheme:
    """A way to deliver, and perhaps to place.

    `place` is set if the scheme chooses its own placement, and `slow_to_place` if that takes a
    solver. A `checked` scheme's plans are proved decodable before they are sent. `obstacle` gives
    the reason, if there is one, why a round could be planned but not sent. A planner that
    `chooses_sources` says itself what helpers upload; any other's messages are shared out to them.
    `own_placement` is a placement of one's own, for a scheme that takes its placement as given.
    """

    deliver: Planner
    place: Placer | None = None
    slow_to_place: bool = False
    checked: bool = False
    obstacle: Callable[[Demand], str] | None = None
    chooses_sources: bool = False
    own_placement: Placer | None = None

    @property
    def uses_repeats(self) -> bool:
        """Whether it may send less when users want the same file. The solvers and planners of
        one's own do, and those are the checked ones."""
        return self.checked


SCHEMES = {
    "srds": Scheme(srds),
    "srds-ies": Scheme(srds_ies),
    "routing": Scheme(baselines.routing),
    "network-coding": Scheme(baselines.network_coding),
    "direct": Scheme(baselines.direct),
    "zewail-yener": Scheme(baselines.per_relay_shared_link, zewail_yener),
    "multi-server": Scheme(multi_server, obstacle=too_many_pieces),
    "optimal": Scheme(optimal, checked=True, chooses_sources=True),
    "best": Scheme(
        best_delivery, best_placement, slow_to_place=True, checked=True, chooses_sources=True
    ),
}

# The baselines as the paper draws them in its decentralized figure.
WITH_ELIMINATION = {
    "routing-ies": Scheme(with_elimination(baselines.routing)),
    "network-coding-ies": Scheme(with_elimination(baselines.network_coding)),
    "direct-ies": Scheme(with_elimination(baselines.direct)),
    "multi-server-ies": Scheme(with_elimination(multi_server), obstacle=too_many_pieces),
}


def scheme_named(name: str) -> Scheme:
    known = SCHEMES | WITH_ELIMINATION
    if name not in known:
        hint = suggestion(name.lower(), known, most=len(known))
        raise InputError(f"there is no scheme {quoted(name)}: {hint}")
    return known[name]


def budget_for(
    network: Network,
    settings: Settings,
    files: int,
    library_bytes: int | None,
    *,
    clamp: bool = False,
) -> Budget:
    sizes = [own or settings.cache for own in network.caches]
    shares = {
        size: CacheSize.parse(size).share(files, library_bytes, clamp=clamp)
        for size in {*sizes, settings.relay_cache}
    }
    if shares[settings.relay_cache] and network.direct:
        raise InputError(
            f"--relay-cache needs every user behind a relay, and {quoted(min(network.direct))} has "
            "a link of its own"
        )
    return Budget(tuple(shares[size] for size in sizes), shares[settings.relay_cache])


def place(scheme: Scheme, network: Network, budget: Budget, settings: Settings) -> Placement:
    if scheme.place:
        if settings.placement != "centralized":
            raise InputError(
                f"the scheme {settings.scheme} chooses its own placement: "
                f"leave out --placement {settings.placement}"
            )
        return scheme.place(network, budget, settings)
    if budget.relay:
        return with_relay_caches(
            network, budget, settings, lambda rest: place(scheme, network, rest, settings)
        )
    if scheme.own_placement:
        return scheme.own_placement(network, budget, settings)
    if settings.placement not in PLACEMENTS:
        raise InputError("a placement of one's own works only in plan, run and curve")
    if settings.placement == "decentralized":
        scatter = decentralized(network, budget.users, settings.seed, settings.max_subfiles)
        return Placement(network, budget, (), scatter)
    if settings.placement == "grouped":
        segments, colours = grouped(network, budget.users, settings.max_subfiles)
        return Placement(network, budget, segments, colours=colours)
    return Placement(network, budget, centralized(budget.users, settings.max_subfiles))


def deliver(scheme: Scheme, demand: Demand) -> Plan:
    """The scheme's messages for this round, and those that the relays serve themselves."""
    made = scheme.deliver(demand)
    plan = made if isinstance(made, Plan) else Plan([m for m in made if m.length])
    if demand.network.upload_links and not scheme.chooses_sources:
        plan = _with_uploads(demand, plan)
    plan = replace(plan, messages=[*plan.messages, *demand.stored])
    if scheme.checked and not (demand.exact and plan.approximate):
        check_plan(demand, plan)
    return plan


def _with_uploads(demand: Demand, plan: Plan) -> Plan:
    messages = assign_sources(demand, plan.messages)
    if any(isinstance(message, Message) and message.source is not None for message in messages):
        return replace(plan, messages=messages, approximate=True)
    if plan.unlisted or any(isinstance(message, Spread) for message in messages):
        reason = (
            "nothing is uploaded: only the server can send shares of a code over several relays"
        )
        return replace(plan, note=plan.note or reason)
    return plan
