"""Tells a node that nothing more comes for an ask, once that is true of the helpers too."""

from collections.abc import Callable
from typing import NamedTuple

from srds.common.wire.messages import Over
from srds.server.delivery.asks import HeldAsk
from srds.server.links.links import Links


class Ending(NamedTuple):
    """As in `Over`. With none of these set, the node simply asks again."""

    reason: str = ""
    served: bool = False
    final: bool = False
    coming: bool = False


class Overs:
    """An upload reaches its relay by another way than the server's frames. So `Over` waits here
    until the relay has forwarded every upload for its ask, or those have failed."""

    def __init__(self, links: Links, send: Callable[[str, Over], object]) -> None:
        self._links, self._send = links, send
        self._waiting: dict[int, dict[HeldAsk, Ending]] = {}  # By node.

    def waiting_ids(self, node: int) -> set[int]:
        return {ask.id for ask in self._waiting.get(node, ())}

    def end(self, ask: HeldAsk, ending: Ending) -> None:
        if ask.uploads:
            self._waiting.setdefault(ask.node, {})[ask] = ending
        else:
            self.send(ask.node, ask.id, ending, fill=ask.fill)

    def on_upload(self, ask: HeldAsk, forwarded: bool) -> None:
        if ending := self._waiting.get(ask.node, {}).pop(ask, None):
            self.end(ask, ending._replace(served=ending.served and forwarded))

    def send(
        self, node: int, number: int, ending: Ending, *, fill: bool = False, only_through: str = ""
    ) -> None:
        relays = tuple(map(self._links.relay_name, self._links.relays_of(node)))
        name, (reason, served, final, coming) = self._links.names[node], ending
        over = Over(name, number, relays, reason[:1000], served, final, fill, coming)
        for relay in (only_through,) if only_through else relays:
            self._send(relay, over)
