"""Takes the users' asks for downloads, and starts the steps that the scheduler picks."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

from srds.common.model.intervals import Range
from srds.common.model.network import Network
from srds.common.net.node import Node
from srds.common.store.catalogue import Stripe
from srds.common.store.digest import block_count
from srds.common.wire.messages import Ask
from srds.common.wire.packing import FormatError
from srds.server.delivery.asks import HeldAsk, OpenAsk, OpenAsks, SeenAsks
from srds.server.delivery.overs import Ending, Overs
from srds.server.delivery.rides import Ride, Rides, RideState
from srds.server.delivery.rounds import Rounds
from srds.server.delivery.scheduler import Scheduler
from srds.server.delivery.shapes import Shapes
from srds.server.delivery.step import OnUpload, Purpose, Step
from srds.server.delivery.steps import Steps
from srds.server.library.edition import Edition
from srds.server.links.links import Links
from srds.server.publishing.served import Library

# Looking at a crowd takes time too, so each user beyond a few adds to the pause between two looks.
_FEW_USERS, _PAUSE_PER_USER_S = 20, 3e-5
_MAX_RIDES = 256  # In a step.
_LONG_TURN_S = 2.0  # Where a stripe takes longer, a user's downloads take turns block by block.
_KEEPING_UP = 0.2  # A slow user is forgiven after a step that was held up for less than this part.


class DownloadSteps:
    def __init__(
        self,
        node: Node,
        links: Links,
        library: Library,
        shapes: Shapes,
        steps: Steps,
        overs: Overs,
        on_upload: OnUpload,
        network: Network,
    ) -> None:
        self.asks = OpenAsks()
        self.rounds = Rounds(network.users, self.asks, node.log)
        self._scheduler = Scheduler(self.asks, links, node.tuning, len(network.users))
        self._node, self._links, self._library, self._shapes = node, links, library, shapes
        self._steps, self._overs, self._on_upload = steps, overs, on_upload
        self._seen, self._rides = SeenAsks(), Rides()
        self._riding: dict[Step, list[Ride]] = {}
        self._held_up: set[Step] = set()
        self._look_at, self._looked_at = math.inf, -math.inf

    def on_ask(self, user: int, ask: Ask, via: str) -> None:
        edition, now = self._library.edition, self._node.now
        if not edition or not self._seen.is_new(user, ask.id):
            return
        self._scheduler.on_ask(user, now, opens=ask.id == ask.flow, party=ask.party > 0)
        self._look_soon()
        if ask.first_block >= ask.stop_block:
            self._overs.send(user, ask.id, Ending(served=True))
        elif refusal := self._refusal(edition, ask):
            self._overs.send(user, ask.id, refusal)
        elif ask.first_block >= block_count((entry := edition.catalogue.entry(ask.key)).size):
            raise FormatError("an ask begins past the end of its file")
        elif not self.asks.add(OpenAsk(user, ask, entry, via, now, cached=edition.caches(entry))):
            self._overs.send(user, ask.id, Ending("too many requests are waiting"))
        elif ask.distrust:
            self._library.doubt(edition.sources[ask.key])

    def work(self, edition: Edition) -> float:
        """Start a step if one is due. Returns the seconds until the next look."""
        if (now := self._node.now) >= self._look_at:
            self._looked_at = now
            running = [step for step in self._steps if step.purpose is not Purpose.FILL]
            asks, self._look_at = self._scheduler.next_step(self._heads(), running, now)
            if asks := self._servable(edition, asks):
                self._begin(edition, asks)
                return 0.0
            self.rounds.close_finished()
        return self._look_at - now

    def forget(self, ask: HeldAsk, why: str) -> None:
        assert isinstance(ask, OpenAsk)
        if why and (ask.running or ask.begun):
            self.rounds.interrupt(ask, why)
        self.asks.remove(ask)
        self._look_soon()

    def on_slow(self, user: int) -> None:
        name = self._links.names[user]
        self._node.log.warning("%s is slow, and is served alone until it keeps up", name)
        self._scheduler.slow.add(user)

    def on_planned(self, step: Step) -> None:
        plan, offered = step.planning.result(), self._riding[step]
        merged = {step.encoder.stripes[place][0].id for place in plan.merged}
        self._riding[step] = [ride for ride in offered if ride.stripe in merged]
        for ride in offered:
            if ride.stripe not in merged:
                self._rides.forget(ride)
        step.start(plan, (ride.user for ride in self._riding[step]), self._node.now)
        self.rounds.on_planned(step, plan, self._node.now)
        self._look_soon()

    def on_progress(self, step: Step) -> None:
        self.rounds.on_progress(step, self._node.now)
        if step.held_up != (step in self._held_up):  # Others need not queue behind it.
            self._held_up ^= {step}
            self._look_soon()

    def on_served(self, step: Step, nodes: Iterable[int]) -> None:
        for user in nodes:
            if user in step.riders:
                for ride in (ride for ride in self._riding[step] if ride.user == user):
                    self._rides.note(ride, RideState.SENT)
                step.drop_rider(user)
            if ask := step.downloads.get(user):
                step.remove(user)
                if step.held_up_s <= _KEEPING_UP * (self._node.now - step.began_at):
                    self._scheduler.slow.discard(user)
                self._advance(ask)
        self._look_soon()

    def on_ended(self, step: Step) -> None:
        for ride in self._riding.pop(step):
            if self._rides.state(ride) is RideState.UNDER_WAY:
                self._rides.forget(ride)
        self._held_up.discard(step)
        self.rounds.on_ended(step)
        self._look_soon()

    def _look_soon(self) -> None:
        pause_s = max(0, len(self.asks.by_user) - _FEW_USERS) * _PAUSE_PER_USER_S
        self._look_at = min(self._look_at, self._looked_at + pause_s)

    def _advance(self, ask: OpenAsk) -> None:
        if not ask.advance():
            self.asks.remove(ask)
            self._overs.end(ask, Ending(served=True))
            self._scheduler.on_served(ask, self._node.now)

    def _heads(self) -> list[OpenAsk]:
        """Each download's next ask, past the stripes that it rode, unless it is riding one now."""
        heads = list(self.asks.heads())
        while ridden := [a for a in heads if self._rides.state(Ride.of(a)) is RideState.SENT]:
            for ask in ridden:
                if ask.portion.stop == ask.portion.stripe.size or not ask.bytes_after:
                    self._rides.forget(Ride.of(ask))
                self._advance(ask)
            heads = list(self.asks.heads())
        return [ask for ask in heads if not self._rides.state(Ride.of(ask))]

    def _refusal(self, edition: Edition, ask: Ask) -> Ending | None:
        if refusal := self._library.refusal(ask.key):
            return Ending(refusal.reason, final=refusal.final, coming=refusal.coming)
        if edition.catalogue.entry(ask.key).layout_id != ask.layout:
            return Ending("the placement keeps changing")
        return None

    def _servable(self, edition: Edition, chosen: Sequence[OpenAsk]) -> list[OpenAsk]:
        asks = []
        for ask in chosen:
            if not self._links.relays_of(ask.user):
                self.forget(ask, "")
            elif refusal := self._refusal(edition, ask.ask):
                self.forget(ask, refusal.reason)
                self._overs.end(ask, refusal)
            else:
                asks.append(ask)
        return asks

    def _begin(self, edition: Edition, asks: Sequence[OpenAsk]) -> None:
        now = self._node.now
        for ask in asks:
            ask.running = True
            self.asks.end_turn(ask)
            if not ask.party and self._keeps_others_waiting(ask):
                ask.take_one_block()
        if not asks[0].party:
            self._library.publisher.tiering.counts.saw_step(
                len(asks), sum(ask.portion.size for ask in asks)
            )
        stripes = list(dict.fromkeys(ask.portion.stripe for ask in asks))
        rides = dict([] if asks[0].party else [*self._offer_rides(asks)][:_MAX_RIDES])
        shape = self._shapes.of_downloads(edition, asks, stripes, rides.items())
        within, size = self.rounds.round_for(asks, now), max(ask.portion.size for ask in asks)
        step = self._steps.begin(
            edition, shape, stripes, asks, size, within.status.id, self._on_upload, now
        )
        self._riding[step] = list(rides)
        for ride in rides:
            self._rides.note(ride, RideState.UNDER_WAY)
        self.rounds.on_begun(step, within)
        self._look_soon()

    def _keeps_others_waiting(self, ask: OpenAsk) -> bool:
        """Whether the portion would leave the user's other clients with nothing for long."""
        if all(other.ask.flow == ask.ask.flow for other in self.asks.of(ask.user)):
            return False
        rate = sum(self._links.view(relay).bytes_per_s for relay in self._links.relays_of(ask.user))
        return ask.entry.stripe_bytes > 0 and ask.portion.size > _LONG_TURN_S * rate > 0

    def _offer_rides(self, asks: Sequence[OpenAsk]) -> Iterator[tuple[Ride, tuple[Range, ...]]]:
        """A whole stripe can go to others who read its file, if its relays reach them anyway."""
        links, takers = self._links, defaultdict[Stripe, set[int]](set)
        for ask in asks:
            takers[ask.portion.stripe].add(ask.user)
        whole = [ask for ask in asks if ask.portion.size == ask.portion.stripe.size]
        for stripe in {ask.portion.stripe: None for ask in whole if not ask.ask.distrust}:
            offers = {
                user: offer
                for user in self.asks.readers_of(stripe.id.key)
                if user not in takers[stripe] and not links.lag_s(user, self._node.now)
                if (offer := next(self._rides.offers(self.asks.of(user), stripe), None))
            }
            used = {relay for user in takers[stripe] for relay in links.relays_of(user)}
            while near := [user for user in offers if not used.isdisjoint(links.relays_of(user))]:
                for user in near:
                    used.update(links.relays_of(user))
                    yield offers.pop(user)
