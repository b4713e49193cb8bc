"""The one book of open asks, for downloads and for filling.

Every ask has the same life. Its first copy is added. It runs in one step after another, and
advances after each. Then it ends: its node is told `Over`, unless the node itself withdrew it.
"""

from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

from srds.common.wire.messages import MAX_OPEN_ASKS, Over
from srds.server.delivery.asks import DownloadAsk, FillAsk, HeldAsk
from srds.server.links.links import Links

_MAX_FILL_ASKS = 8  # For each node. One may name many files.
_REMEMBERED_IDS = 2 * (MAX_OPEN_ASKS + _MAX_FILL_ASKS)


class AskResult(NamedTuple):
    """As in `Over`. With none of these set, the node simply asks again."""

    reason: str = ""
    served: bool = False
    final: bool = False
    coming: bool = False


class AskBook:
    """`downloads` and `fills` have each node's open asks, the former in the order of their turns.

    An upload reaches its relay by another way than the server's frames. So the `Over` of an ask
    waits here until the relay has forwarded every upload for it, or those have failed.
    """

    def __init__(self, links: Links, send: Callable[[str, Over], object]) -> None:
        self.downloads: dict[int, list[DownloadAsk]] = {}
        self.fills: dict[int, list[FillAsk]] = {}
        self._links, self._send = links, send
        self._seen: dict[int, deque[int]] = defaultdict(lambda: deque(maxlen=_REMEMBERED_IDS))
        self._by_key: dict[bytes, dict[DownloadAsk, None]] = {}
        self._awaiting_uploads: dict[int, dict[HeldAsk, AskResult]] = {}  # By node.

    def of(self, node: int) -> list[HeldAsk]:
        return [*self.downloads.get(node, ()), *self.fills.get(node, ())]

    def downloads_of(self, key: bytes) -> Iterable[DownloadAsk]:
        """All users' asks for this file."""
        return self._by_key.get(key, ())

    def open_ids(self, node: int) -> set[int]:
        """Those of the node's asks for which it is yet to be told `Over`."""
        return {ask.id for ask in (*self.of(node), *self._awaiting_uploads.get(node, ()))}

    def is_new(self, node: int, number: int) -> bool:
        """An ask comes through each of its node's relays, and only the first copy counts."""
        if number in self._seen[node]:
            return False
        self._seen[node].append(number)
        return True

    def add(self, ask: HeldAsk) -> None:
        own = self._of_its_kind(ask).setdefault(ask.node, [])
        own.append(ask)
        if isinstance(ask, DownloadAsk):
            self._by_key.setdefault(ask.message.key, {})[ask] = None
        if len(own) > (_MAX_FILL_ASKS if ask.fill else MAX_OPEN_ASKS):
            self.end(ask, AskResult("too many requests are waiting"))

    def advance(self, ask: HeldAsk) -> bool:
        """The ask's present portion needs no more sending. Says whether the ask is still open."""
        ask.running = False
        if not (more := ask.advance()):
            self.end(ask, AskResult(served=True))
        return more

    def end(self, ask: HeldAsk, ending: AskResult | None) -> None:
        """With no `ending`, the node has withdrawn the ask, and is told nothing."""
        by_node = self._of_its_kind(ask)
        by_node[ask.node].remove(ask)
        if not by_node[ask.node]:
            del by_node[ask.node]
        if isinstance(ask, DownloadAsk):
            del self._by_key[ask.message.key][ask]
            if not self._by_key[ask.message.key]:
                del self._by_key[ask.message.key]
        if ending:
            self._tell_after_uploads(ask, ending)

    def on_upload(self, ask: HeldAsk, forwarded: bool) -> None:
        if ending := self._awaiting_uploads.get(ask.node, {}).pop(ask, None):
            self._tell_after_uploads(ask, ending._replace(served=ending.served and forwarded))

    def tell_over(
        self,
        node: int,
        number: int,
        ending: AskResult,
        *,
        fill: bool = False,
        only_through: str = "",
    ) -> None:
        relays = self._links.relays_of(node)
        paths = tuple(map(self._links.path_name, relays))
        name, (reason, served, final, coming) = self._links.names[node], ending
        over = Over(name, number, paths, reason[:1000], served, final, fill, coming)
        for relay in (only_through,) if only_through else map(self._links.relay_name, relays):
            self._send(relay, over)

    def heads(self) -> Iterator[DownloadAsk]:
        """For each download with nothing under way, the ask for its earliest bytes."""
        for own in self.downloads.values():
            flows: dict[int, DownloadAsk] = {}
            for ask in own:
                head = flows.setdefault(ask.flow, ask)
                if not head.running and (ask.running or ask.position < head.position):
                    flows[ask.flow] = ask
            yield from (head for head in flows.values() if not head.running)

    def end_turn(self, ask: DownloadAsk) -> None:
        """Put the ask's whole download behind the user's others."""
        self.downloads[ask.node].sort(key=lambda other: other.flow == ask.flow)

    def _of_its_kind(self, ask: HeldAsk) -> dict[int, list[Any]]:
        return self.fills if ask.fill else self.downloads

    def _tell_after_uploads(self, ask: HeldAsk, ending: AskResult) -> None:
        if ask.uploads:
            self._awaiting_uploads.setdefault(ask.node, {})[ask] = ending
        else:
            self.tell_over(ask.node, ask.id, ending, fill=ask.fill)
