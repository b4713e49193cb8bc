"""Takes the nodes' asks for their caches, and starts the steps that fill them."""

import math
from collections.abc import Callable, Collection, Iterable

from srds.common.net.node import Node
from srds.common.wire.fill_messages import AskParts
from srds.common.wire.packing import unpack_ranges
from srds.server.delivery.asks import HeldAsk, SeenAsks
from srds.server.delivery.fill_asks import FillAsk, FillAsks, FillPortion, Lack, Outlook
from srds.server.delivery.overs import Ending, Overs
from srds.server.delivery.shapes import Shapes
from srds.server.delivery.step import OnUpload, Purpose, Step
from srds.server.delivery.steps import Steps
from srds.server.library.edition import Edition
from srds.server.links.links import Links
from srds.server.publishing.served import Library

_STARTING_PAUSE_S = 0.1
_PAUSE_PER_NODE_S = 3e-5  # Between two looks at a crowd, which take time too.

WhoIsComing = Callable[[], tuple[Collection[int], Collection[int]]]
"""The nodes that should soon ask for parts, and those of them that wait for the server to read
the library first."""


class FillSteps:
    def __init__(
        self,
        node: Node,
        links: Links,
        library: Library,
        shapes: Shapes,
        steps: Steps,
        overs: Overs,
        on_upload: OnUpload,
        coming: WhoIsComing,
    ) -> None:
        self.asks = FillAsks(node.tuning.slow_user_s)
        self._node, self._links, self._library, self._shapes = node, links, library, shapes
        self._steps, self._overs, self._on_upload, self._coming = steps, overs, on_upload, coming
        self._seen = SeenAsks()
        self._look_at, self._looked_at = math.inf, -math.inf
        self._pause_s = len(links.names) * _PAUSE_PER_NODE_S

    def on_ask(self, node: int, ask: AskParts, via: str) -> None:
        """Entries that have changed since the node asked are left out."""
        if not (edition := self._library.edition) or not self._seen.is_new(node, ask.id):
            return
        lacks = []
        for key, number, first, stop, received in ask.parts:
            entry, ranges = edition.catalogue.by_key.get(key), tuple(unpack_ranges(received))
            if entry and entry.number == number and first < min(stop, entry.stripe_count):
                lacks.append(Lack(entry, range(first, min(stop, entry.stripe_count)), ranges))
        held = FillAsk(node, ask, via, lacks)
        if not (lacks and edition.descends_from(ask.catalogue) and self.asks.add(held)):
            self._overs.end(held, Ending())
        self._look_soon()

    def leave_out(self, user: int, key: bytes) -> list[HeldAsk]:
        """Take this file out of the user's asks. Returns those that are alone in a step which has
        it. A step with others goes on, or the rest of it would be sent to this user again."""
        for ask in list(self.asks.of(user)):
            ask.leave_out(key)
            self._end_if_served(ask)
        return [
            step.asks[user]
            for step in self._steps
            if step.purpose is Purpose.FILL and step.asks.keys() == {user}
            if any(stripe.id.key == key for stripe, _ in step.encoder.stripes)
        ]

    def work(self, edition: Edition) -> float:
        """Start a step if one is due. Returns the seconds until the next look."""
        if (now := self._node.now) < self._look_at:
            return self._look_at - now
        if not self._library.in_hours or self._library.problem:
            return math.inf
        if self._links.are_starting(now):  # Those who come later would be sent it all again.
            return _STARTING_PAUSE_S
        links, self._looked_at = self._links, now
        filling = [step for step in self._steps if step.purpose is Purpose.FILL]
        busy = {relay for step in filling if not step.held_up for relay in step.server_links}
        coming, being_read = self._coming()
        outlook = Outlook(
            lambda node: links.lag_s(node, now) > 0,
            lambda node: not busy.issuperset(links.relays_of(node)),
            lambda node, entry: self._shapes.holders.is_lacking(node, edition.catalogue, entry.key),
            coming,
            being_read,
        )
        portions, self._look_at = self.asks.next_step(outlook, now)
        if not portions:
            self._look_at = max(self._look_at, now + self._pause_s)
        asks = {ask: None for portion in portions for ask, _ in portion.takers}
        if portions := [portion for portion in portions if self._is_servable(edition, portion)]:
            stripes, size = [one.stripe for one in portions], sum(one.span[1] for one in portions)
            shape = self._shapes.of_filling(edition, portions)
            self._steps.begin(edition, shape, stripes, asks, size, None, self._on_upload, now)
        for ask in asks:
            self._end_if_served(ask)
        return self._look_at - now

    def forget(self, ask: HeldAsk, why: str) -> None:
        assert isinstance(ask, FillAsk)
        self.asks.remove(ask)
        self._look_soon()

    def on_planned(self, step: Step) -> None:
        step.start(step.planning.result(), (), self._node.now)

    def on_progress(self, step: Step) -> None:
        """Filling is counted on the links alone."""

    def on_served(self, step: Step, nodes: Iterable[int]) -> None:
        for node in nodes:
            ask = step.asks[node]
            assert isinstance(ask, FillAsk)
            step.remove(node)
            ask.running = False
            self._end_if_served(ask)
        self._look_soon()

    def on_ended(self, step: Step) -> None:
        self._look_soon()

    def _look_soon(self) -> None:
        self._look_at = min(self._look_at, self._looked_at + self._pause_s)

    def _end_if_served(self, ask: FillAsk) -> None:
        if not ask.lacks and not ask.running:
            self.asks.remove(ask)
            self._overs.end(ask, Ending(served=True))

    def _is_servable(self, edition: Edition, portion: FillPortion) -> bool:
        """A file that has changed, or cannot be read, is passed over. Those behind it go on."""
        key = portion.stripe.id.key
        entry = edition.catalogue.by_key.get(key)
        is_current = entry and entry.number == portion.number
        if is_current and not self._library.refusal(key, for_client=False):
            portion.takers[:] = [
                one for one in portion.takers if self._links.relays_of(one[0].node)
            ]
            return bool(portion.takers)
        for ask, _ in portion.takers:
            ask.leave_out(key)
        return False
