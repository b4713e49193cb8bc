"""Describes a step for its planner: who wants what, who holds it, and how the links are."""

from collections.abc import Collection, Iterable, Sequence

from srds.coding.model.demand import File
from srds.common.model.intervals import Range
from srds.common.model.network import Network
from srds.common.store.catalogue import Stripe
from srds.server.delivery.asks import OpenAsk
from srds.server.delivery.fill_asks import FillPortion
from srds.server.delivery.holdings import Holders
from srds.server.delivery.planning import DownloadShape, FillShape, LinkState, Wanted
from srds.server.delivery.rides import Ride
from srds.server.library.edition import Edition
from srds.server.links.links import Links


class Shapes:
    def __init__(self, network: Network, links: Links, holders: Holders) -> None:
        self._network, self._links, self.holders = network, links, holders

    def link_state(self, *, aided: bool = True) -> LinkState:
        rates = self._links.rates
        uploads = rates.uploads if aided else (0.0,) * len(rates.uploads)
        return LinkState(self._links.alive, (rates.server, uploads))

    def of_downloads(
        self,
        edition: Edition,
        asks: Sequence[OpenAsk],
        stripes: Sequence[Stripe],
        rides: Iterable[tuple[Ride, tuple[Range, ...]]],
    ) -> DownloadShape:
        places = {stripe.id: place for place, stripe in enumerate(stripes)}
        wants = tuple(Wanted(a.user, places[a.portion.stripe.id], a.left_out) for a in asks)
        riders = tuple(Wanted(ride.user, places[ride.stripe], had) for ride, had in rides)
        party = any(ask.party for ask in asks)
        aided = not any(ask.ask.unaided or ask.ask.distrust for ask in asks)
        takers = {want.node for want in wants + riders}
        helpers = self._helpers_near(takers) if aided else set()
        # A user who distrusts the caches gets a plan that relies on neither its own nor a relay's.
        trusted = (takers | helpers) - {ask.user for ask in asks if ask.ask.distrust}
        doubted = {ask.ask.key for ask in asks if ask.ask.distrust}
        first_relay = len(self._network.users)
        relays = range(first_relay, len(self._links.names))
        files = []
        for stripe in stripes:
            key = stripe.id.key
            storing = self.holders.caching(() if key in doubted else relays, edition.catalogue, key)
            file = self._file(edition, stripe, trusted, set() if party else helpers)
            files.append(file._replace(stored_by=frozenset(n - first_relay for n in storing)))
        # A party measures the plan for the network as it was described.
        links = (
            LinkState(self._links.alive, None) if party and aided else self.link_state(aided=aided)
        )
        return DownloadShape(edition.placement, links, tuple(files), wants, riders, party)

    def of_filling(self, edition: Edition, portions: Sequence[FillPortion]) -> FillShape:
        wants = tuple(
            Wanted(ask.node, place, had)
            for place, portion in enumerate(portions)
            for ask, had in portion.takers
        )
        aided = not any(ask.unaided for portion in portions for ask, _ in portion.takers)
        helpers = self._helpers_near({want.node for want in wants}) if aided else set()
        files = tuple(self._file(edition, one.stripe, helpers, helpers) for one in portions)
        spans = tuple(portion.span for portion in portions)
        return FillShape(edition.placement, self.link_state(aided=aided), files, spans, wants)

    def _helpers_near(self, nodes: Collection[int]) -> set[int]:
        helpers, users_of = self._links.helpers, self._network.users_of
        relays = {r for node in nodes for r in self._links.relays_of(node)} if helpers else ()
        return {user for relay in relays for user in users_of[relay] if user in helpers}

    def _file(self, edition: Edition, stripe: Stripe, users: set[int], helpers: set[int]) -> File:
        key = stripe.id.key
        return File(
            edition.layout(key, stripe.id.index),
            self.holders.caching(users, edition.catalogue, key),
            frozenset(),
            self.holders.keeping(helpers, stripe.id),
        )
