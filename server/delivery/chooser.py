"""What downloads and filling have in common when they choose their next step."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from srds.common.net.node import Node
from srds.server.delivery.book import AskBook
from srds.server.delivery.shapes import Shapes
from srds.server.delivery.step import Choice, Step
from srds.server.library.edition import Edition
from srds.server.links.links import Links
from srds.server.publishing.served import Library

# Looking at a crowd takes time too, so each node beyond a few adds to the pause between two looks.
_FEW_NODES, _PAUSE_PER_NODE_S = 20, 3e-5


class Context(NamedTuple):
    """What a choice depends on. `steps` are those under way."""

    node: Node
    links: Links
    library: Library
    asks: AskBook
    shapes: Shapes
    steps: Sequence[Step]


class Chooser(ABC):
    """Looks at the asks of one priority when something has changed, or else at `look_at`."""

    def __init__(self, context: Context) -> None:
        self._node, self._links, self._library, self._asks, self._shapes, self._steps = context
        self.look_at, self._looked_at = math.inf, -math.inf

    def look_soon(self) -> None:
        self.look_at = min(self.look_at, self._earliest_look())

    def next_step(self, edition: Edition, now: float) -> Choice | None:
        if now < self.look_at:
            return None
        self._looked_at = now
        choice, again = self._choose(edition, now)
        self.look_at = max(now if choice else again, self._earliest_look())
        return choice

    @abstractmethod
    def _choose(self, edition: Edition, now: float) -> tuple[Choice | None, float]:
        """A step to start now, or else when to look again."""

    @abstractmethod
    def _crowd(self) -> int:
        """How many nodes a look goes through."""

    def _earliest_look(self) -> float:
        return self._looked_at + max(0, self._crowd() - _FEW_NODES) * _PAUSE_PER_NODE_S
