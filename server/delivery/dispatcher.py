"""Turns open asks into steps, plans them, and ends each ask when its last step is done.

A step is never repaired. A node that loses a link or a helper, or keeps the others waiting, is
taken out of it and told `Over`. It asks again for what it lacks, and that is planned anew.
"""

import math
from collections.abc import Iterable
from typing import Protocol

from srds.common.model.errors import SrdsError
from srds.common.model.network import Network
from srds.common.net.node import Node
from srds.common.wire.messages import Ask
from srds.server.delivery.asks import HeldAsk
from srds.server.delivery.download_steps import DownloadSteps
from srds.server.delivery.fill_steps import FillSteps, WhoIsComing
from srds.server.delivery.holdings import Holders
from srds.server.delivery.overs import Ending, Overs
from srds.server.delivery.shapes import Shapes
from srds.server.delivery.step import Purpose, Step
from srds.server.delivery.steps import Steps
from srds.server.links.links import Links
from srds.server.publishing.served import Library

_TEND_S = 0.1  # How often a step that sends nothing is looked at, for slow users and helpers.
_PARTY_PATIENCE_S = 10.0  # A measurement would rather wait for a slow user than go on without.
_MAX_NODES_IN_PLANNING = 128  # Planners take the interpreter from the loop.


class Keeper(Protocol):
    """Keeps the asks of one kind: for downloads, or for filling."""

    def forget(self, ask: HeldAsk, why: str) -> None:
        """The ask ends before it was served. `why` is for the record, if it is a fault."""

    def on_planned(self, step: Step) -> None: ...

    def on_progress(self, step: Step) -> None: ...

    def on_served(self, step: Step, nodes: Iterable[int]) -> None:
        """Nothing is left of the step for these nodes."""

    def on_ended(self, step: Step) -> None: ...


class Dispatcher:
    def __init__(
        self,
        node: Node,
        network: Network,
        links: Links,
        library: Library,
        holders: Holders,
        steps: Steps,
        coming: WhoIsComing,
    ) -> None:
        self.steps, self.overs = steps, Overs(links, node.send)
        self._shapes = shapes = Shapes(network, links, holders)
        parts = (node, links, library, shapes, steps, self.overs, self._on_upload)
        self.downloads = DownloadSteps(*parts, network)
        self.fills = FillSteps(*parts, coming)
        self._node, self._network, self._links, self._library = node, network, links, library

    def asks_of(self, node: int) -> list[HeldAsk]:
        return [*self.downloads.asks.of(node), *self.fills.asks.of(node)]

    def on_ask(self, user: int, ask: Ask, via: str) -> None:
        """A file that a user downloads is not filled meanwhile. It is copied there afterwards."""
        self.downloads.on_ask(user, ask, via)
        if self.fills.asks.of(user):
            self._cut_short(self.fills.leave_out(user, ask.key), "")

    def withdraw(self, asks: Iterable[HeldAsk], why: str = "") -> None:
        """Drop asks that their node no longer waits for."""
        for ask in list(asks):
            self.steps.take_out(ask)
            (self.fills if ask.fill else self.downloads).forget(ask, why)

    def on_links_lost(self, nodes: Iterable[int]) -> None:
        for node in nodes:
            for step in self.steps:
                step.drop_rider(node)
            self._cut_short(self.asks_of(node), "a link was lost")

    def work(self) -> float:
        """Returns the seconds until more is due, unless a message comes first."""
        if self._links.work(self._node.now) and self.steps:
            self.steps.steer(self._shapes.link_state().applied_to(self._network))
        for step in self.steps:
            self._tend(step)
        party = any(step.purpose is Purpose.PARTY for step in self.steps)
        deep = party and self.downloads.asks.are_all_parties
        for window in self._links.windows.values():
            window.deep = deep
        pause = _TEND_S if self.steps or self._links.awaits_uploads else math.inf
        if self.steps.nodes_in_planning < _MAX_NODES_IN_PLANNING and self._library.edition:
            pause = min(pause, self.downloads.work(self._library.edition))
            pause = min(pause, self.fills.work(self._library.edition))
        return pause

    def _cut_short(self, asks: Iterable[HeldAsk], why: str, reason: str = "") -> None:
        """A `reason` goes to the user, and becomes its client's error if it lasts."""
        for ask in list(asks):
            self.withdraw([ask], why)
            self.overs.end(ask, Ending(reason))

    def _on_upload(self, ask: HeldAsk, forwarded: bool) -> None:
        if not forwarded and ask in self.asks_of(ask.node):
            self._cut_short([ask], "a helper failed")
        else:
            self.overs.on_upload(ask, forwarded)

    def _tend(self, step: Step) -> None:
        keeper: Keeper = self.fills if step.purpose is Purpose.FILL else self.downloads
        if not step.planning.done():
            return
        if step.lanes is None and step.asks:
            if error := step.planning.exception():
                # A planner may be anyone's code, and one bad step must not stop the service.
                text = str(error) if isinstance(error, SrdsError) else repr(error)
                self._node.complain(f"a step could not be planned: {text}")
                reason = f"the server could not plan the delivery: {text}"
                self._cut_short(step.asks.values(), text, reason)
            else:
                keeper.on_planned(step)
        if step.fault:
            self._library.source_changed(step.fault)
            self._cut_short(step.asks.values(), str(step.fault))
            for user in list(step.riders):
                step.drop_rider(user)
        if step.lanes is not None:
            keeper.on_progress(step)
            self._release_slow_users(step)
            if step.tend(self._node.now):
                keeper.on_served(step, step.served())
        if not step.present:
            self.steps.end(step)
            keeper.on_ended(step)

    def _release_slow_users(self, step: Step) -> None:
        party = step.purpose is Purpose.PARTY
        limit_s = max(self._node.tuning.slow_user_s, _PARTY_PATIENCE_S * party)
        for user in step.slow_users(limit_s):
            if step.purpose is not Purpose.FILL:
                self.downloads.on_slow(user)
            self._cut_short([step.asks[user]], "")
