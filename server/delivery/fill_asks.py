"""The nodes' asks for their caches, and which of them are served together. There is no I/O here.

All nodes fill in one order. The server serves the earliest place that any of them is at, to all
who are there, so a piece crosses a link once for all its holders behind it. Those who are ready
wait a little for the others. A node that keeps them waiting sits out, and catches up alone.
"""

import math
from collections import deque
from collections.abc import Callable, Container, Iterable, Sequence
from typing import NamedTuple

from srds.common.model.intervals import Range
from srds.common.store.catalogue import Entry, Stripe
from srds.common.wire.fill_messages import AskParts
from srds.server.delivery.asks import HeldAsk

_STEP_BYTES = 2 << 20  # A relay can buffer this much for a user, so none holds up a step.
_STEP_FILES = 128
_MAX_ASKS = 8  # For each node.
_FORGIVEN_PER_S = 0.5  # A node may keep the others waiting for about a third of the time.
# A second's wait counts against a node by the share of the nodes that are ready, or at least this.
_LEAST_BLAME = 0.25
_LOOK_AGAIN_S = 0.02

Place = tuple[int, int, int, int]
"""In the order of filling: the entry's `fill_order`, a stripe, and a span of that."""


class Lack(NamedTuple):
    """A node lacks its part of these stripes, less the ranges `received` of each."""

    entry: Entry
    stripes: range
    received: tuple[Range, ...]


class FillPortion(NamedTuple):
    """A span of a stripe's addresses, and the asks that want it, each with what it has of it.
    `number` is the entry's, when they asked."""

    number: int
    stripe: Stripe
    span: Range
    takers: list[tuple["FillAsk", tuple[Range, ...]]]


class FillAsk(HeldAsk):
    """`lacks` has what is still to be put in a step. The node had the catalogue of this `serial`
    when it asked. An `unaided` ask takes no helper's bytes."""

    fill = True

    def __init__(self, node: int, ask: AskParts, via: str, lacks: Iterable[Lack]) -> None:
        super().__init__(node, ask.id, via)
        self.lacks, self.serial, self.unaided = deque(lacks), ask.catalogue, ask.unaided
        self._span = 0

    @property
    def place(self) -> Place:
        entry, stripes, _ = self.lacks[0]
        return *entry.fill_order, stripes[0], self._span

    def take(self) -> tuple[Stripe, Range, tuple[Range, ...]]:
        """Move past the next span. Returns it, with its stripe and what the node has of it."""
        lack = self.lacks[0]
        stripe = lack.entry.stripe(lack.stripes[0])
        space = stripe.address_space
        spans = max(1, round(space / _STEP_BYTES))
        start, stop = space * self._span // spans, space * (self._span + 1) // spans
        self._span = (self._span + 1) % spans
        if not self._span:  # That was the stripe's last.
            self.lacks.popleft()
            if rest := lack.stripes[1:]:
                self.lacks.appendleft(lack._replace(stripes=rest))
        edges = ((max(at, start), min(at + length, stop)) for at, length in lack.received)
        had = tuple((low, high - low) for low, high in edges if low < high)
        return stripe, (start, stop - start), had

    def leave_out(self, key: bytes) -> None:
        if self.lacks and self.lacks[0].entry.key == key:
            self._span = 0
        self.lacks = deque(lack for lack in self.lacks if lack.entry.key != key)


class Outlook(NamedTuple):
    """What the choice of a step depends on, beside the asks.

    `lagging` says whether a node has yet to take what it was sent, and `has_idle_link` whether
    one of its links has no filling to send. `lacking` says whether it has yet to cache its part of
    an entry. `coming` are nodes that should soon ask. Those in `excused` wait for the server
    themselves.
    """

    lagging: Callable[[int], bool]
    has_idle_link: Callable[[int], bool]
    lacking: Callable[[int, Entry], bool]
    coming: Iterable[int]
    excused: Container[int] = ()


class FillAsks:
    """`patience_s` is how long a node may keep the others waiting before it sits out."""

    def __init__(self, patience_s: float) -> None:
        self.by_node: dict[int, list[FillAsk]] = {}
        self._patience_s = patience_s
        self._owed_s: dict[int, float] = {}  # By node: how long it has kept others waiting.
        self._sitting_out: set[int] = set()
        self._blamed: dict[int, float] = {}  # Awaited since the last look, and by how much.
        self._looked_at = 0.0

    def of(self, node: int) -> list[FillAsk]:
        return self.by_node.get(node, [])

    def add(self, ask: FillAsk) -> bool:
        if room := len(self.of(ask.node)) < _MAX_ASKS:
            self.by_node.setdefault(ask.node, []).append(ask)
        return room

    def remove(self, ask: FillAsk) -> None:
        self.by_node[ask.node].remove(ask)
        if not self.by_node[ask.node]:
            del self.by_node[ask.node]

    def next_step(self, outlook: Outlook, now: float) -> tuple[list[FillPortion], float]:
        """The portions of a step to start now, or else when to look again."""
        self._account(now)
        coming = {node for node in outlook.coming if node not in self.by_node}
        self._sitting_out &= coming | self.by_node.keys()
        heads = {node: _earliest(asks) for node, asks in self.by_node.items()}
        ready = {
            node: head
            for node, head in heads.items()
            if head and not any(ask.running for ask in self.by_node[node])
            if not outlook.lagging(node)
        }
        if not ready:
            return [], now + _LOOK_AGAIN_S if heads else math.inf
        leader = min(ready.values(), key=lambda ask: ask.place)
        first = leader.place
        leaders = {node for node, ask in ready.items() if ask.place == first}
        behind = coming | {
            node
            for node, head in heads.items()
            if node not in leaders
            # A node whose asks are all in steps will ask for what follows them.
            if not head or head.place <= first or self._has_yet_to_hear(node, leader, outlook)
        }
        awaited = behind - self._sitting_out
        # While their links carry filling for those behind, it costs the leaders nothing to wait.
        if behind and not any(map(outlook.has_idle_link, leaders)):
            return [], now + _LOOK_AGAIN_S
        if awaited and not self._sitting_out.issuperset(leaders):
            blame = max(len(ready) / (len(ready) + len(awaited)), _LEAST_BLAME)
            self._blamed = {node: blame * (node not in outlook.excused) for node in awaited}
            return [], now + _LOOK_AGAIN_S
        if not self._sitting_out.issuperset(leaders):  # Those who sat out have caught up.
            self._sitting_out.difference_update(leaders)
        others = (
            ask for node, asks in self.by_node.items() for ask in asks if ask is not ready.get(node)
        )
        stop = min((a.place for a in others if a.lacks and a.place > first), default=None)
        return _portions([*ready.values()], stop), now

    def _has_yet_to_hear(self, node: int, leader: FillAsk, outlook: Outlook) -> bool:
        """Whether the node lacks what the leader asks for, and asked under an older catalogue."""
        older = all(ask.serial < leader.serial for ask in self.by_node[node])
        return older and outlook.lacking(node, leader.lacks[0].entry)

    def _account(self, now: float) -> None:
        """Charge the time since the last look to those who were awaited, and forgive the rest."""
        passed_s, self._looked_at = now - self._looked_at, now
        blamed, self._blamed = self._blamed, {}
        for node in self._owed_s.keys() | blamed.keys():
            owed_s = self._owed_s.pop(node, 0.0) + passed_s * blamed.get(node, -_FORGIVEN_PER_S)
            if owed_s >= self._patience_s:
                self._sitting_out.add(node)
            if owed_s > 0:
                self._owed_s[node] = min(owed_s, self._patience_s)


def _earliest(asks: Iterable[FillAsk]) -> FillAsk | None:
    return min((ask for ask in asks if ask.lacks), key=lambda ask: ask.place, default=None)


def _portions(ready: Sequence[FillAsk], stop: Place | None) -> list[FillPortion]:
    """Take the earliest spans that these asks want, up to a step's worth. At `stop` another ask
    begins, which may want the same as they do from there on."""
    portions: list[FillPortion] = []
    size, asks = 0, list(ready)
    while asks and size < _STEP_BYTES and len(portions) < _STEP_FILES:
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
