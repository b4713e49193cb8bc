"""Takes the users' asks while the server is away, and answers each once it knows who holds what."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping

from msgspec.structs import replace

from srds.common.model.packing import pack, unpack_ranges
from srds.common.net.node import Node
from srds.common.store.coverage import Coverage
from srds.common.sync.replica import Replica
from srds.common.wire.fill_messages import AskCatalogue, AskHashes, AskHeld, NeighbourAsk
from srds.common.wire.messages import MAX_OPEN_ASKS, Ask, Data, Over, Report
from srds.common.wire.pages import PageWriter
from srds.common.wire.upload_messages import Blame
from srds.relay.stand_in.gathering import MOST_FRAME_BYTES, Gathering
from srds.relay.stand_in.survey import Survey

_FRAMES_PER_USER = 16  # That it has yet to take. This bounds the relay's memory.
_RECENT_S = 10.0  # A user has just asked what is held when it asks for bytes or hashes.
_LOOK_AGAIN_S = 0.1

_AskId = tuple[str, int]


class StandIn:
    """It lasts for one outage. `backlog` says how many frames a user has yet to take."""

    def __init__(
        self,
        node: Node,
        replica: Replica,
        upload_rates: Mapping[str, float],
        backlog: Callable[[str], int],
        forward: Callable[[Data, memoryview], None],
    ) -> None:
        self._node, self._replica, self._backlog = node, replica, backlog
        self._survey = Survey(node, replica)
        self.gathering = Gathering(
            node, upload_rates, replica.fetcher.ids, self._room, forward, self._survey.forget
        )
        self._surveying: dict[_AskId, Ask | AskHashes | AskHeld] = {}
        self._hashing: dict[_AskId, AskHashes] = {}  # The relay is getting these from a helper.
        self._answering: dict[_AskId, PageWriter] = {}

    def on_ask(self, ask: Ask | NeighbourAsk) -> None:
        if len(open_ids := self._ids_of(ask.node)) >= 2 * MAX_OPEN_ASKS or ask.id in open_ids:
            return
        if isinstance(ask, AskCatalogue):
            self._answer(ask, self._replica.pages_for(ask))
            return
        if isinstance(ask, Ask):
            unpack_ranges(ask.received)  # So that a fault shows now.
        self._survey.look(_keys(ask), ask.max_age_s if isinstance(ask, AskHeld) else _RECENT_S)
        self._surveying[ask.node, ask.id] = ask

    def on_report(self, report: Report) -> None:
        """Both sides learn which asks are still open."""
        self._keep_only(report.node, report.asks)
        for number in set(report.asks) - self._ids_of(report.node):
            self._refuse(report.node, number, "")

    def on_blame(self, blame: Blame) -> None:
        self.gathering.avoid(blame.helper)
        if blame.helper != self._node.name:
            self._node.send(blame.helper, replace(blame, node=blame.helper))
        elif entry := self._replica.entry_of(blame.key):
            self._replica.disk_checks.doubt(entry)

    def on_hashes(self, key: bytes) -> None:
        for ask_id in [ask_id for ask_id, ask in self._hashing.items() if ask.key == key]:
            ask = self._hashing.pop(ask_id)
            self._answer(ask, self._replica.pages_for(ask))

    def lose(self, user: str) -> None:
        self._keep_only(user, ())
        self._survey.forget(user)
        self.gathering.lose(user)

    def work(self) -> float:
        """Returns the seconds until more is due, unless a message comes first."""
        self._survey.work()
        for ask_id, ask in list(self._surveying.items()):
            if self._survey.is_done(_keys(ask)):
                del self._surveying[ask_id]
                self._on_surveyed(ask)
        if self._send_pages() | self.gathering.work():
            return 0.0
        return _LOOK_AGAIN_S if self._surveying else math.inf

    def _on_surveyed(self, ask: Ask | AskHashes | AskHeld) -> None:
        if isinstance(ask, AskHeld):
            self._answer(ask, self._held_together(ask.keys))
        elif not (entry := self._replica.entry_of(ask.key)):
            self._refuse(ask.node, ask.id, "the relay does not know this file")
        elif isinstance(ask, AskHashes):
            self._hashing[ask.node, ask.id] = ask
            holders = self._survey.holders(entry)
            via = [name for name, held in holders.items() if held.has_hashes]
            if via and not self._replica.store.hashes.has(entry):
                self._replica.hash_fetcher.want_now(entry, via)
            else:
                self.on_hashes(entry.key)
        elif ask.layout != entry.layout_id:
            self._refuse(ask.node, ask.id, "the relay has another catalogue")
        else:
            self.gathering.begin(ask, entry, self._survey.holders(entry))

    def _held_together(self, keys: Iterable[bytes]) -> Iterator[bytes]:
        for entry in filter(None, map(self._replica.entry_of, keys)):
            yield pack(Coverage(entry, self._survey.holders(entry).values()).as_held())

    def _answer(self, ask: NeighbourAsk, pages: Iterable[bytes]) -> None:
        self._answering[ask.node, ask.id] = PageWriter(ask, pages)

    def _send_pages(self) -> bool:
        """A frame of each answer whose user has room. Says whether any was sent."""
        sent = False
        for (user, number), pages in list(self._answering.items()):
            if self._room(user) > 0:
                frame, payload = pages.next_frame(MOST_FRAME_BYTES)
                self._node.send(user, frame, payload)
                sent = True
                if frame.last:
                    del self._answering[user, number]
        return sent

    def _refuse(self, user: str, number: int, reason: str) -> None:
        self._node.send(user, Over(user, number, (self._node.name,), reason))

    def _room(self, user: str) -> int:
        return _FRAMES_PER_USER - self._backlog(user)

    def _ids_of(self, user: str) -> set[int]:
        ids = (*self._surveying, *self._hashing, *self._answering)
        return {number for name, number in ids if name == user} | self.gathering.ids_of(user)

    def _keep_only(self, user: str, ids: Collection[int]) -> None:
        self.gathering.keep_only(user, ids)
        for table in (self._surveying, self._hashing, self._answering):
            for ask_id in [one for one in table if one[0] == user and one[1] not in ids]:
                del table[ask_id]


def _keys(ask: Ask | AskHashes | AskHeld) -> tuple[bytes, ...]:
    return ask.keys if isinstance(ask, AskHeld) else (ask.key,)
