"""Turns open asks into steps, plans them, and ends each ask when its last step is done.

A step is never repaired. A node that loses a link or a helper, or keeps the others waiting, is
taken out of it and told `Over`. It asks again for what it lacks, and that is planned anew.
"""

import itertools
import math
from collections.abc import Collection, Iterable

from srds.common.model.errors import SrdsError
from srds.common.model.network import Network
from srds.common.net.node import Node
from srds.common.wire.fill_messages import AskParts
from srds.common.wire.messages import Ask
from srds.server.delivery.asks import DownloadAsk, HeldAsk
from srds.server.delivery.book import AskBook, AskResult
from srds.server.delivery.chooser import Chooser, Context
from srds.server.delivery.downloads import DownloadChooser
from srds.server.delivery.encoding import Encoder
from srds.server.delivery.filling import FillChooser, WhoIsComing
from srds.server.delivery.holdings import Holders
from srds.server.delivery.party import Party
from srds.server.delivery.planning import Plans, Purpose
from srds.server.delivery.rounds import Rounds
from srds.server.delivery.shapes import Shapes
from srds.server.delivery.step import Choice, Step, StreamSender
from srds.server.library.edition import Edition
from srds.server.library.sources import SourceReader
from srds.server.links.links import Links
from srds.server.publishing.served import Library

_TEND_S = 0.1  # How often a step that sends nothing is looked at, for slow users and helpers.
_MAX_NODES_IN_PLANNING = 128  # Planners' threads compete with the loop for the interpreter.
_MAX_STEERED_MESSAGES = 2000  # At each change of rates.
# Filling can wait for its next step to follow the rates, unless a link is this many times slower.
_FAR_SLOWER = 8


class Dispatcher:
    """`steps` are those under way: from their plans to their last frames."""

    def __init__(
        self,
        node: Node,
        network: Network,
        links: Links,
        library: Library,
        holders: Holders,
        plans: Plans,
        coming: WhoIsComing,
        first_share: int,
    ) -> None:
        self.steps: list[Step] = []
        self.asks, self.reader = AskBook(links, node.send), SourceReader()
        self.rounds = Rounds(network.users, self.asks, node.log)
        self.party = Party(network, self.asks, links, node.tuning)
        self._shapes = Shapes(network, links, holders)
        context = Context(node, links, library, self.asks, self._shapes, self.steps)
        self._downloads = DownloadChooser(context, self.rounds, self.party, len(network.users))
        self._filling = FillChooser(context, coming)
        self._node, self._network, self._links, self._library = node, network, links, library
        self._plans, self._share_ids = plans, itertools.count(first_share)

    @property
    def nodes_in_planning(self) -> int:
        return sum(len(step.asks) for step in self.steps if step.is_being_planned)

    def senders(self) -> list[StreamSender]:
        return [stream for step in self.steps for stream in step.streams or ()]

    def on_ask(self, node: int, message: Ask | AskParts, via: str, edition: Edition) -> None:
        if not self.asks.is_new(node, message.id):
            return
        fill = isinstance(message, AskParts)
        ask: HeldAsk | AskResult
        if isinstance(message, AskParts):
            ask = self._filling.accept(node, message, via, edition)
        else:
            ask = self._downloads.accept(node, message, via, edition)
            # A file that a user downloads is not filled meanwhile. It is copied there afterwards.
            self._end(self._filling.leave_out(node, message.key), AskResult())
        if isinstance(ask, AskResult):
            self.asks.tell_over(node, message.id, ask, fill=fill)
        else:
            self.asks.add(ask)
        self._chooser(fill).look_soon()

    def on_report(self, node: int, via: str, ids: Collection[int]) -> None:
        """The node has these asks open. Any other is dropped, and any unknown one is ended."""
        # Only on the path that brought an ask is a report sure to be the newer of the two.
        self._end([ask for ask in self.asks.of(node) if ask.via == via and ask.id not in ids], None)
        for number in set(ids) - self.asks.open_ids(node):
            self.asks.tell_over(node, number, AskResult(), only_through=via)

    def on_links_lost(self, nodes: Iterable[int]) -> None:
        for node in nodes:
            for step in self.steps:
                step.drop_listener(node)
            self._end(self.asks.of(node), AskResult(), "a link was lost")

    def work(self) -> float:
        """Returns the seconds until more is due, unless a message comes first."""
        now, edition = self._node.now, self._library.edition
        if self._links.work(now) and self.steps:
            self._steer()
        for step in list(self.steps):
            self._tend(step, now)
        pause = _TEND_S if self.steps or self._links.awaits_uploads else math.inf
        if edition and self.nodes_in_planning < _MAX_NODES_IN_PLANNING:
            for chooser in (self._downloads, self._filling):
                if choice := chooser.next_step(edition, now):
                    self._begin(choice, edition, now)
                    pause = min(pause, _TEND_S)
                pause = min(pause, chooser.look_at - now)
        self.party.set_windows(self.steps)
        return pause

    def _chooser(self, fill: bool) -> Chooser:
        return self._filling if fill else self._downloads

    def _begin(self, choice: Choice, edition: Edition, now: float) -> None:
        downloads = [ask for ask in choice.asks if isinstance(ask, DownloadAsk)]
        within = self.rounds.round_for(downloads, now) if downloads else None
        round_id = within.status.id if within else None
        sources = [(stripe, edition.sources[stripe.id.key]) for stripe in choice.stripes]
        encoder = Encoder(round_id, sources, self._links.names, self.reader, self._share_ids)
        planning = self._plans.start(choice.shape)
        self.steps.append(
            step := Step(
                choice, planning, encoder, self._links, self._on_upload, self.asks.downloads, now
            )
        )
        for ask in choice.asks:
            ask.running = True
        if within:
            self.rounds.on_begun(step, within)
        self._tend(step, now)  # If its plan is there already, it sends in this turn of the loop.

    def _tend(self, step: Step, now: float) -> None:
        if step.is_being_planned:
            return
        if step.fill:  # Those whose hours are over ask again, and that waits for their next.
            asks, may_fill = step.asks.values(), self._library.may_fill
            self._end([ask for ask in asks if not may_fill(ask.node)], AskResult())
        if step.streams is None and step.present:
            self._start_sending(step, now)
        if step.fault:
            self._library.source_changed(step.fault)
            self._abandon(step, AskResult(), str(step.fault))
        self.rounds.on_progress(step, now)
        self._release_slow_users(step)
        if step.tend(now):
            for node in step.served():
                self._on_served(step, node)
            self._chooser(step.fill).look_soon()
        if not step.present:
            self.steps.remove(step)
            self.rounds.on_ended(step)
            self._chooser(step.fill).look_soon()

    def _start_sending(self, step: Step, now: float) -> None:
        if error := step.planning.exception():
            # A planner may be anyone's code, and one bad step must not stop the service.
            text = str(error) if isinstance(error, SrdsError) else repr(error)
            self._node.complain(f"a step could not be planned: {text}")
            self._abandon(step, AskResult(f"the server could not plan the delivery: {text}"), text)
            return
        step.start(plan := step.planning.result(), now)
        within = self.rounds.on_planned(step, plan, now)
        if step.purpose is Purpose.PARTY and within is self.rounds.recent[0]:
            self.party.on_planned(self.rounds.recent[0], plan)

    def _on_served(self, step: Step, node: int) -> None:
        """Nothing is left of the step for this node."""
        self._downloads.overhearing.on_sent(step.listeners.get(node, ()))
        step.drop_listener(node)
        if ask := step.asks.get(node):
            step.remove(node)
            if not self.asks.advance(ask) and isinstance(ask, DownloadAsk):
                self._downloads.scheduler.on_served(ask, self._node.now)

    def _end(self, asks: Iterable[HeldAsk], ending: AskResult | None, why: str = "") -> None:
        """End asks before they are served. `why` is for the record, if it is a fault."""
        for ask in list(asks):
            for step in self.steps:
                if step.asks.get(ask.node) is ask:
                    step.remove(ask.node)
            if why and isinstance(ask, DownloadAsk):
                self.rounds.interrupt(ask, why)
            self.asks.end(ask, ending)
            self._chooser(ask.fill).look_soon()

    def _abandon(self, step: Step, ending: AskResult, why: str) -> None:
        self._end(step.asks.values(), ending, why)
        for user in list(step.listeners):
            step.drop_listener(user)

    def _release_slow_users(self, step: Step) -> None:
        is_party = step.purpose is Purpose.PARTY
        limit_s = self.party.patience_s if is_party else self._node.tuning.slow_user_s
        for user in step.slow_users(limit_s):
            self._node.log.info("%s is slow, and leaves a step", self._links.names[user])
            self._end([step.asks[user]], AskResult())

    def _on_upload(self, ask: HeldAsk, forwarded: bool) -> None:
        if not forwarded and ask in self.asks.of(ask.node):
            self._end([ask], AskResult(), "a helper failed")
        else:
            self.asks.on_upload(ask, forwarded)

    def _steer(self) -> None:
        """Steps beyond the limit keep their plans: steering them would hold up the server's loop,
        and the credits that it then reads late would pass for yet another change of rates."""
        network = self._shapes.link_state().applied_to(self._network)
        room, steered = _MAX_STEERED_MESSAGES, {Purpose.DOWNLOAD}
        if _FAR_SLOWER * min(network.speeds) < max(network.speeds):
            steered.add(Purpose.FILL)
        for step in self.steps:
            if step.purpose in steered and step.messages_left <= room:
                room -= step.messages_left
                step.steer(network)
