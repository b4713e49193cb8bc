"""The relay: it cuts each frame down to what each user needs, and adds what its cache holds.
It forwards a helper's upload in the same way. While the server is away, it stands in as a source.

It queues nothing. The server sends for a user only while that user's backlog, which the relay
passes up with its credit, is within a window.
"""

import math
from collections.abc import Callable

from msgspec.structs import replace

from srds.common.model.network import SERVER, Network
from srds.common.model.packing import Buffer, FormatError, unpack_ranges
from srds.common.model.settings import Tuning
from srds.common.net.node import Node, Wires
from srds.common.store.storage import Disk
from srds.common.sync.cache_keeper import CacheKeeper
from srds.common.sync.replica import Replica
from srds.common.wire.fields import StripeId
from srds.common.wire.fill_messages import NeighbourAsk, Pages
from srds.common.wire.messages import (
    Ask,
    AskUpload,
    Credit,
    Data,
    Notice,
    Offer,
    Over,
    Report,
    UserRequest,
    WireMessage,
)
from srds.common.wire.origin_messages import Answer, NoAnswer, Passing
from srds.common.wire.status import NodeStatus
from srds.common.wire.upload_messages import Blame, Keep, Upload
from srds.relay.forwarding import frames_for_users
from srds.relay.stand_in.source import StandIn
from srds.relay.uploads import OpenUploads

_PASSED_UP = UserRequest | Report
_PASSED_UP_BYTES = 200_000  # What one user's credit counts for, at most, in timing the relay's.
_REPORT_DELAY_S = 0.05  # When it has been quiet for so long, the server's counters are renewed.


class Relay(Node):
    def __init__(
        self,
        name: str,
        network: Network,
        wires: Wires,
        tuning: Tuning,
        disk: Disk,
        verify_key: bytes | None,
        first_ask: int,
        wall_s: Callable[[], float],
    ) -> None:
        self._users = network.below(name)
        super().__init__(name, [SERVER], self._users, wires, tuning)
        self.replica = Replica(self, disk, verify_key, first_ask, wall_s, downloads_bytes=0)
        self.replica.serves_neighbours = True
        self._keeper = CacheKeeper(self, self.replica)
        self._taken = dict.fromkeys(self._users, 0)  # Frames, as each user's credit counts them.
        self._sent_by_credit: dict[str, int] = {}  # Bytes sent to each, up to its last credit.
        self._uploads = OpenUploads()
        self._notices: dict[str, Notice] = {}
        rates = dict(zip(network.users, network.upload_rates, strict=True))
        self._upload_rates = {user: rates[user] for user in self._users if rates[user]}
        self._stand_in: StandIn | None = None
        self._last_offered = 0
        self._report_at = math.inf

    @property
    def _offered(self) -> int:
        """The serial of the catalogue that users can have through this relay, or 0."""
        if self.replica.outage.is_known:
            return self.replica.serial_for_neighbours
        return self.replica.outage.linked.get(SERVER, 0)

    def summary(self) -> NodeStatus:
        return self._keeper.summary("relay")

    def on_link(self, peer: str, up: bool) -> None:
        if peer == SERVER:
            self.replica.lose(SERVER)
            self._keeper.lose(SERVER)
            self._uploads = OpenUploads()
        else:
            self.replica.on_neighbour(peer, 0)
            self._uploads.on_helper_lost(peer)
            if self._stand_in:
                self._stand_in.lose(peer)
            self._taken[peer] = 0
            self._report()  # At once: the server must see a link end even if it is back soon.
        self.links[SERVER].owe_credit(0, self.now)

    def on_message(self, peer: str, message: WireMessage, payload: memoryview) -> None:
        if peer == SERVER:
            self._from_server(message, payload)
        elif isinstance(message, Credit):
            self._on_credit(peer, message)
        elif isinstance(message, Upload):
            self._on_upload(peer, message, payload)
        elif isinstance(message, Pages):
            self.replica.fetcher.on_pages(peer, message, payload)
        elif isinstance(message, _PASSED_UP) and message.node == peer:
            self._on_request(message)
        else:
            raise FormatError(f"a user may not send this {type(message).__name__}")

    def _on_request(self, message: UserRequest | Report) -> None:
        replica = self.replica
        if isinstance(message, Report) and message.node in self._upload_rates:
            replica.on_neighbour(message.node, message.catalogue)
        if (
            isinstance(message, Ask)
            and message.distrust
            and (entry := replica.entry_of(message.key))
        ):
            replica.disk_checks.doubt(entry)
        if not self._stand_in:
            self.send(SERVER, message)
        elif isinstance(message, Ask | NeighbourAsk):
            self._stand_in.on_ask(message)
        elif isinstance(message, Report):
            self._stand_in.on_report(message)
        elif isinstance(message, Blame):
            self._stand_in.on_blame(message)

    def _on_upload(self, helper: str, upload: Upload, payload: memoryview) -> None:
        self.links[SERVER].owe_credit(0, self.now)
        if self._stand_in:
            self._stand_in.gathering.on_upload(helper, upload, payload)
        elif frame := self._uploads.on_upload(helper, upload):
            self._forward(frame, payload)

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
                if self.replica.outage.linked.get(SERVER) != message.catalogue:
                    self.beat_soon()
                self.replica.on_offer(SERVER, message)
                self._notices, self._stand_in = message.notices, None
            case Pages(node=self.name):
                self.replica.fetcher.on_pages(SERVER, message, payload)
            case Over(node=self.name):
                self.replica.fetcher.on_over(SERVER, message)
            case Pages() | Over() | Blame() | Keep() | Answer() | NoAnswer() | Passing() if (
                message.node in self._taken
            ):
                self.send(message.node, message, payload)
                if isinstance(message, Over):
                    self._report_at = self.now + _REPORT_DELAY_S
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
                self._keeper.filler.on_data(frame.stripes[term.stripe], ranges, data, frame.helper)

    def _recall(self, stripe: StripeId, ranges: list[tuple[int, int]], into: memoryview) -> bool:
        if not (found := self.replica.gather(stripe, ranges, into)):
            self.beat_soon()  # The server plans without this entry once it hears.
        return found

    def work(self) -> float:
        pauses = [self.replica.watch_outage(), self._keeper.work()]
        if self.replica.outage.is_known and not self._stand_in:
            parts = self.replica, self._upload_rates, self._backlog, self._forward
            self._stand_in = stand_in = StandIn(self, *parts)
            self.replica.on_hashes = lambda key, _: stand_in.on_hashes(key)
        if self._stand_in:
            pauses.append(self._stand_in.work())
            if self._offered != self._last_offered:
                self.beat_soon()
        if self.now >= self._report_at:
            self._report()
        pauses.append(self._report_at - self.now)
        return min(*pauses, self.replica.work(), self.grant_credit(SERVER, self._credit))

    def _backlog(self, user: str) -> int:
        return self.links[user].frames_out - self._taken[user]

    def _credit(self, seen: int) -> Credit:
        behind = {user: count for user in self._users if (count := self._backlog(user))}
        return Credit(seen, behind, *self._uploads.news())

    def heartbeat(self) -> None:
        self._report()
        outage, clock_s = self.replica.outage, self.replica.server_clock.time_s(self.now) or 0.0
        linked, self._last_offered = bool(outage.linked), self._offered
        problem = "" if linked else self.problem
        offer = Offer(linked, self._offered, problem, {}, clock_s, outage.seconds)
        for user in self._users:
            own = offer.for_user(user, self._notices) if linked else offer
            self.send_heartbeat(user, own, own.gist(self.now))

    def _report(self) -> None:
        self._report_at = math.inf
        users = {user: self.links[user].sent for user in self._users if self.links[user].up}
        uploads = {user: self.links[user].received for user in users if user in self._upload_rates}
        report = self._keeper.report(SERVER)
        self.send_heartbeat(SERVER, replace(report, users=users, uploads=uploads), (report, *users))
