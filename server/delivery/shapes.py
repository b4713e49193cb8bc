"""Describes a step for its planner: who wants what, who holds it, and how the links are."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from srds.coding.model.demand import File
from srds.common.model.intervals import Range
from srds.common.model.network import Network
from srds.common.store.catalogue import Stripe
from srds.server.delivery.asks import DownloadAsk, FillAsk
from srds.server.delivery.holdings import Holders
from srds.server.delivery.overhearing import Overheard
from srds.server.delivery.planning import LinkState, Purpose, StepShape, Wanted
from srds.server.delivery.step import Choice
from srds.server.library.edition import Edition
from srds.server.links.links import Links


class FillPortion(NamedTuple):
    """A span of a stripe's addresses, and the asks that want it, each with what it has of it.
    `number` is the entry's, when they asked."""

    number: int
    stripe: Stripe
    span: Range
    takers: list[tuple[FillAsk, tuple[Range, ...]]]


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
        asks: Sequence[DownloadAsk],
        offers: Mapping[Overheard, tuple[Range, ...]],
    ) -> Choice:
        """`offers` has the stripes that others may overhear, with what they have of each."""
        stripes = list(dict.fromkeys(ask.portion.stripe for ask in asks))
        places = {stripe.id: place for place, stripe in enumerate(stripes)}
        wants = tuple(Wanted(a.node, places[a.portion.stripe.id], a.left_out) for a in asks)
        listeners = tuple(Wanted(one.user, places[one.stripe], had) for one, had in offers.items())
        aided = not any(ask.unaided for ask in asks)
        takers = {want.node for want in wants + listeners}
        helpers = self._helpers_near(takers) if aided else set()
        # A user who distrusts the caches gets a plan that relies on neither its own nor a relay's.
        trusted = (takers | helpers) - {ask.node for ask in asks if ask.message.distrust}
        doubted = {ask.message.key for ask in asks if ask.message.distrust}
        first_relay = len(self._network.users)
        relays = range(first_relay, len(self._links.names))
        files = []
        for stripe in stripes:
            key = stripe.id.key
            storing = self.holders.caching(() if key in doubted else relays, edition.catalogue, key)
            file = self._file(edition, stripe, trusted, helpers)
            files.append(file._replace(stored_by=frozenset(n - first_relay for n in storing)))
        links = self.link_state(aided=aided)
        shape = StepShape(edition.placement, links, tuple(files), wants, listeners=listeners)
        return Choice(asks, stripes, shape, max(ask.portion.size for ask in asks), list(offers))

    def of_filling(
        self, edition: Edition, asks: Sequence[FillAsk], portions: Sequence[FillPortion]
    ) -> Choice:
        wants = tuple(
            Wanted(ask.node, place, had, portion.number in ask.whole)
            for place, portion in enumerate(portions)
            for ask, had in portion.takers
        )
        aided = not any(ask.unaided for ask in asks)
        helpers = self._helpers_near({want.node for want in wants}) if aided else set()
        files = tuple(self._file(edition, one.stripe, helpers, helpers) for one in portions)
        links, spans = self.link_state(aided=aided), tuple(one.span for one in portions)
        shape = StepShape(edition.placement, links, files, wants, Purpose.FILL, spans=spans)
        return Choice(asks, [one.stripe for one in portions], shape, sum(size for _, size in spans))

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
