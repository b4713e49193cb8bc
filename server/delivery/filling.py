"""Takes the nodes' asks for their caches, and chooses which of them are served together.

All nodes of a group fill in one order. The server serves the earliest place that any of them is at,
to all who are there, so a piece crosses a link once for all its holders behind it. Those who are
ready wait a little for the others. A node that keeps them waiting sits out, and catches up alone.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence

from srds.common.model.packing import unpack_ranges
from srds.common.wire.fill_messages import AskParts
from srds.server.delivery.asks import FILL_STEP_BYTES, FillAsk, HeldAsk, Lack, Place
from srds.server.delivery.book import AskResult
from srds.server.delivery.chooser import Chooser, Context
from srds.server.delivery.shapes import FillPortion
from srds.server.delivery.step import Choice
from srds.server.library.edition import Edition

_STEP_FILES = 128
_FORGIVEN_PER_S = 0.5  # A node may keep the others waiting for about a third of the time.
# A late node uses up its allowance faster when more nodes wait for it: by their share of all nodes,
# and at least at this rate.
_LEAST_BLAME = 0.25
_LOOK_AGAIN_S = 0.02
_PAUSED_S = 0.1  # How often to look again while nothing may be filled.

_AsksByNode = dict[int, list[FillAsk]]

WhoIsComing = Callable[[], tuple[Collection[int], Collection[int]]]
"""The nodes that should soon ask for parts, and those of them that wait for the server to read
the library first."""


class FillChooser(Chooser):
    def __init__(self, context: Context, coming: WhoIsComing) -> None:
        super().__init__(context)
        self._coming = coming
        self._owed_s: dict[int, float] = {}  # By node: how long it has kept others waiting.
        self._sitting_out: set[int] = set()
        self._blamed: dict[int, float] = {}  # Awaited since the last look, and by how much.
        self._accounted_at = 0.0

    def accept(
        self, node: int, message: AskParts, via: str, edition: Edition
    ) -> FillAsk | AskResult:
        """The ask to hold, or else how it ends at once. Entries that have changed since the node
        asked are left out."""
        lacks = []
        for key, number, first, stop, received in message.parts:
            entry, ranges = edition.catalogue.numbered(key, number), tuple(unpack_ranges(received))
            if entry and first < min(stop, entry.stripe_count):
                lacks.append(Lack(entry, range(first, min(stop, entry.stripe_count)), ranges))
        if not lacks or not edition.descends_from(message.catalogue):
            return AskResult()
        return FillAsk(node, message, via, lacks)

    def leave_out(self, user: int, key: bytes) -> list[HeldAsk]:
        """Take this file out of the user's asks. Returns those that are alone in a step which has
        it. A step with others goes on, or the rest of it would be sent to this user again."""
        for ask in list(self._asks.fills.get(user, ())):
            ask.leave_out(key)
            if not ask.running:
                self._asks.advance(ask)
        return [
            step.asks[user]
            for step in self._steps
            if step.fill and step.asks.keys() == {user}
            if any(stripe.id.key == key for stripe, _ in step.encoder.stripes)
        ]

    def _crowd(self) -> int:
        return len(self._links.names)

    def _choose(self, edition: Edition, now: float) -> tuple[Choice | None, float]:
        # While links are still coming up, those who come later would be sent it all again.
        if not (groups := {} if self._links.are_starting(now) else self._asks_by_group()):
            return None, now + _PAUSED_S if self._asks.fills else math.inf
        self._account(now)
        expected, excused = self._coming()
        self._sitting_out &= {*expected, *self._asks.fills}
        group_of, coming = self._links.fill_schedule.groups, defaultdict(set)
        for node in expected:
            if node not in self._asks.fills and self._library.may_fill(node):
                coming[group_of[node]].add(node)
        for group, by_node in groups.items():
            if ready := self._asks_to_serve(edition, by_node, coming[group], excused, now):
                return self._step_for(edition, ready, by_node), now
        return None, now + _LOOK_AGAIN_S

    def _asks_by_group(self) -> dict[int, _AsksByNode]:
        """Of the nodes that may be filled now."""
        groups: dict[int, _AsksByNode] = defaultdict(dict)
        for node, asks in self._asks.fills.items():
            if self._library.may_fill(node):
                groups[self._links.fill_schedule.groups[node]][node] = asks
        return groups

    def _step_for(
        self, edition: Edition, ready: list[FillAsk], group: _AsksByNode
    ) -> Choice | None:
        first, chosen = min(ask.place for ask in ready), set(ready)
        others = (ask for own in group.values() for ask in own if ask not in chosen)
        stop = min((ask.place for ask in others if ask.lacks and ask.place > first), default=None)
        portions = _portions(ready, stop)
        asks = list({ask: None for portion in portions for ask, _ in portion.takers})
        if portions := [portion for portion in portions if self._is_servable(edition, portion)]:
            return self._shapes.of_filling(edition, asks, portions)
        for ask in asks:
            self._asks.advance(ask)
        return None

    def _asks_to_serve(
        self,
        edition: Edition,
        by_node: _AsksByNode,
        coming: set[int],
        excused: Collection[int],
        now: float,
    ) -> list[FillAsk]:
        """The next ask of each node of a group that is ready, or none while the leaders wait for
        others. Those who are `coming` have yet to ask."""
        heads = {node: _earliest(asks) for node, asks in by_node.items()}
        ready = {
            node: head
            for node, head in heads.items()
            if head and not any(ask.running for ask in by_node[node])
            if not self._links.lag_s(node, now)
        }
        if not ready:
            return []
        leader = min(ready.values(), key=lambda ask: ask.place)
        first = leader.place
        leaders = {node for node, ask in ready.items() if ask.place == first}
        behind = coming | {
            node
            for node, head in heads.items()
            if node not in leaders
            # A node whose asks are all in steps will ask for what follows them.
            if not head or head.place <= first or self._has_yet_to_hear(node, leader, edition)
        }
        # While their links carry filling for those behind, it costs the leaders nothing to wait.
        if behind and self._are_links_busy(leaders):
            return []
        if not self._sitting_out.issuperset(leaders):
            if awaited := behind - self._sitting_out:
                blame = max(len(ready) / (len(ready) + len(awaited)), _LEAST_BLAME)
                self._blamed |= {node: blame * (node not in excused) for node in awaited}
                return []
            self._sitting_out -= leaders  # Those who sat out have caught up.
        return list(ready.values())

    def _are_links_busy(self, nodes: Iterable[int]) -> bool:
        """Whether the server has filling to send on all links of these nodes."""
        sending = (step for step in self._steps if step.fill and not step.held_up)
        busy = {relay for step in sending for relay in step.server_links}
        return all(busy.issuperset(self._links.relays_of(node)) for node in nodes)

    def _has_yet_to_hear(self, node: int, leader: FillAsk, edition: Edition) -> bool:
        """Whether the node lacks what the leader asks for, and asked under an older catalogue."""
        older = all(ask.serial < leader.serial for ask in self._asks.fills[node])
        key = leader.lacks[0].entry.key
        return older and self._shapes.holders.is_lacking(node, edition.catalogue, key)

    def _account(self, now: float) -> None:
        """Charge the time since the last look to those who were awaited, and forgive the rest."""
        passed_s, self._accounted_at = now - self._accounted_at, now
        blamed, self._blamed = self._blamed, {}
        allowance_s = self._node.tuning.slow_user_s
        for node in self._owed_s.keys() | blamed.keys():
            owed_s = self._owed_s.pop(node, 0.0) + passed_s * blamed.get(node, -_FORGIVEN_PER_S)
            if owed_s >= allowance_s:
                self._sitting_out.add(node)
            if owed_s > 0:
                self._owed_s[node] = min(owed_s, allowance_s)

    def _is_servable(self, edition: Edition, portion: FillPortion) -> bool:
        """A file that has changed, or cannot be read, is passed over. Those behind it go on."""
        key = portion.stripe.id.key
        is_current = edition.catalogue.numbered(key, portion.number)
        if is_current and not self._library.refusal(key, for_client=False):
            portion.takers[:] = [
                one for one in portion.takers if self._links.relays_of(one[0].node)
            ]
            return bool(portion.takers)
        for ask, _ in portion.takers:
            ask.leave_out(key)
        return False


def _earliest(asks: Iterable[FillAsk]) -> FillAsk | None:
    return min((ask for ask in asks if ask.lacks), key=lambda ask: ask.place, default=None)


def _portions(ready: Sequence[FillAsk], stop: Place | None) -> list[FillPortion]:
    """Take the earliest spans that these asks want, up to a step's worth. At `stop` another ask
    begins, which may want the same as they do from there on."""
    portions: list[FillPortion] = []
    size, asks = 0, list(ready)
    while asks and size < FILL_STEP_BYTES and len(portions) < _STEP_FILES:
        first = min(ask.place for ask in asks)
        if stop and first >= stop:
            break
        takers = [(ask, ask.take()) for ask in asks if ask.place == first]
        stripe, span, _ = takers[0][1]
        portions.append(
            FillPortion(first[1], stripe, span, [(ask, had) for ask, (_, _, had) in takers])
        )
        size += span[1]
        asks = [ask for ask in asks if ask.lacks]
    return portions
