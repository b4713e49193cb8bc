"""The relay: it cuts each frame down to what each user needs, and adds what its cache holds.
It forwards a helper's upload in the same way.

It queues nothing. The server sends for a user only while that user's backlog, which the relay
passes up with its credit, is within a window.
"""

from msgspec.structs import replace

from srds.common.model.network import SERVER, Network
from srds.common.model.settings import Tuning
from srds.common.model.status import NodeStatus
from srds.common.net.node import Chore, Node, Wires
from srds.common.store.cache import Cache, NotCachedError
from srds.common.store.storage import Folder
from srds.common.sync.node_sync import NodeSync
from srds.common.wire.fields import StripeId
from srds.common.wire.fill_messages import Pages
from srds.common.wire.messages import (
    Ask,
    AskUpload,
    Credit,
    Data,
    Hashes,
    Notice,
    Offer,
    Over,
    Report,
    UserRequest,
    WireMessage,
)
from srds.common.wire.origin_messages import Answer, NoAnswer, Passing
from srds.common.wire.packing import Buffer, FormatError, unpack_ranges
from srds.common.wire.upload_messages import Blame, Upload
from srds.relay.forwarding import frames_for_users
from srds.relay.uploads import OpenUploads

_PASSED_UP_BYTES = 200_000  # What one user's credit counts for, at most, in timing the relay's.
_REPORT_DELAY_S = 0.05


class Relay(Node):
    def __init__(
        self,
        name: str,
        network: Network,
        wires: Wires,
        tuning: Tuning,
        state: Folder,
        cache: Folder,
        verify_key: bytes | None,
        first_ask: int,
    ) -> None:
        self._users = network.below(name)
        super().__init__(name, [SERVER], self._users, wires, tuning)
        self.sync = NodeSync(self, state, Cache(cache), verify_key, first_ask)
        self._taken = dict.fromkeys(self._users, 0)  # Frames, as each user's credit counts them.
        self._sent_by_credit: dict[str, int] = {}  # Bytes sent to each, up to its last credit.
        self._scrubbing: set[bytes] = set()
        self._uploads = OpenUploads()
        self._notices: dict[str, Notice] = {}
        self._helpers = {user for user, _ in network.named_upload_links}

    def summary(self) -> NodeStatus:
        return self.sync.summary("relay")

    def on_link(self, peer: str, up: bool) -> None:
        if peer == SERVER:
            self.sync.lose(SERVER)
            self._uploads = OpenUploads()
        else:
            self._uploads.on_helper_lost(peer)
            self._taken[peer] = 0
            self._report()  # At once: the server must see a link end even if it is back soon.
        self.links[SERVER].owe_credit(0, self.now)

    def on_message(self, peer: str, message: WireMessage, payload: memoryview) -> None:
        if peer == SERVER:
            self._from_server(message, payload)
        elif isinstance(message, Credit):
            self._on_credit(peer, message)
        elif isinstance(message, Upload):
            self.links[SERVER].owe_credit(0, self.now)
            if frame := self._uploads.on_upload(peer, message):
                self._forward(frame, payload)
        elif isinstance(message, UserRequest | Report) and message.node == peer:
            if isinstance(message, Ask) and message.distrust:
                self._scrub(message.key)
            self.send(SERVER, message)
        else:
            raise FormatError(f"a user may not send this {type(message).__name__}")

    def _on_credit(self, user: str, credit: Credit) -> None:
        link = self.links[user]
        self._taken[user] = min(credit.seen, link.frames_out)
        sent, self._sent_by_credit[user] = self._sent_by_credit.get(user, 0), link.sent.total
        self.links[SERVER].owe_credit(min(link.sent.total - sent, _PASSED_UP_BYTES), self.now)

    def _from_server(self, message: WireMessage, payload: memoryview) -> None:
        match message:
            case Data():
                self._forward(message, payload)
            case AskUpload() if message.node in self._taken:
                if self._uploads.on_asked(message, reachable=self.links[message.node].up):
                    self.send(message.node, message)
                else:
                    self.links[SERVER].owe_credit(0, self.now)
            case Offer():
                if self.sync.paths.get(SERVER) != message.catalogue:
                    self.beat_soon()
                self.sync.on_offer(SERVER, message)
                self._notices = message.notices
            case Pages(node=self.name):
                self.sync.on_pages(SERVER, message, payload)
            case Over(node=self.name):
                self.sync.on_over(SERVER, message)
            case Pages() | Hashes() | Over() | Blame() | Answer() | NoAnswer() | Passing() if (
                message.node in self._taken
            ):
                self.send(message.node, message, payload)
                if isinstance(message, Over):
                    self.beat_soon(_REPORT_DELAY_S)  # So that the server's counters are current.
            case _:
                raise FormatError(f"the server may not send this {type(message).__name__}")

    def _forward(self, frame: Data, payload: memoryview) -> None:
        for node, own, data in frames_for_users(frame, payload, self._recall):
            if node in self._taken:
                self.send(node, own, data)
            elif node == self.name and own.fill:
                self._fill(own, data)

    def _fill(self, frame: Data, payload: Buffer) -> None:
        """What is meant for this relay's cache comes uncoded: one term in each item."""
        position = 0
        for item in frame.items:
            data, position = memoryview(payload)[position:][: item.length], position + item.length
            for term in item.terms:
                ranges = unpack_ranges(term.ranges)
                self.sync.filler.on_data(frame.stripes[term.stripe], ranges, data, frame.helper)

    def _recall(self, stripe: StripeId, ranges: list[tuple[int, int]], into: memoryview) -> bool:
        try:
            self.sync.cache.gather(stripe, ranges, into)
        except NotCachedError:
            self.beat_soon()  # The server plans without this entry once it hears.
            return False
        return True

    def _scrub(self, key: bytes) -> None:
        """A user rebuilt a wrong file, and this cache may be why."""

        def chore() -> Chore:
            yield from self.sync.cache.scrub([key])
            self._scrubbing.discard(key)

        if key in self.sync.cache.held and key not in self._scrubbing:
            self._scrubbing.add(key)
            self.chores.append(chore())

    def work(self) -> float:
        return min(self.sync.work(), self.grant_credit(SERVER, self._credit))

    def _credit(self, seen: int) -> Credit:
        behind = ((user, self.links[user].frames_out - n) for user, n in self._taken.items())
        return Credit(seen, {user: count for user, count in behind if count}, *self._uploads.news())

    def heartbeat(self) -> None:
        self._report()
        paths = self.sync.paths
        offer = Offer(SERVER in paths, paths.get(SERVER, 0), "" if paths else self.problem)
        offer = replace(offer, clock_s=self.sync.server_clock.time_s(self.now) or 0.0)
        for user in self._users:
            if paths and (notice := self._notices.get(user)):
                own = Offer(False, 0) if notice.unknown else offer
                self.send(user, replace(own, problem=notice.text))
            else:
                self.send(user, offer)

    def _report(self) -> None:
        users = {user: self.links[user].sent for user in self._users if self.links[user].up}
        uploads = {user: self.links[user].received for user in users if user in self._helpers}
        self.send(SERVER, replace(self.sync.report(SERVER), users=users, uploads=uploads))
