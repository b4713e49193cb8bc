"""The server: it publishes the library, fills caches, and delivers what users ask for."""

import copy
import itertools
import statistics
from collections.abc import Collection

from msgspec.structs import replace

from srds.coding.schemes import Scheme
from srds.common.model.network import SERVER, Network
from srds.common.model.packing import FormatError
from srds.common.model.settings import Settings, Tuning
from srds.common.net.node import Node, Wires
from srds.common.store.catalogue import Catalogue
from srds.common.wire.fill_messages import (
    AskParts,
    Holdings,
    LibraryAsk,
    Requested,
)
from srds.common.wire.messages import (
    Ask,
    Credit,
    Offer,
    Report,
    UserRequest,
    WireMessage,
)
from srds.common.wire.origin_messages import OriginAsk
from srds.common.wire.status import NodeStatus, PlanSummary, Status
from srds.common.wire.upload_messages import Blame, Kept
from srds.server.delivery.dispatcher import Dispatcher
from srds.server.delivery.holdings import Holders
from srds.server.delivery.planning import Plans
from srds.server.delivery.pooling import Pooling
from srds.server.delivery.replies import Replies
from srds.server.library.edition import Edition
from srds.server.links.fill_schedule import FillSchedule
from srds.server.links.links import Links
from srds.server.links.queue import FrameSender, take_turns
from srds.server.links.roster import Roster
from srds.server.origin.access import OriginAccess
from srds.server.publishing.publisher import Publisher
from srds.server.publishing.served import Library
from srds.server.status.findings import with_findings
from srds.server.status.notices import Notices
from srds.server.status.resources import resource_statuses
from srds.server.status.tier_status import TierWatch
from srds.server.threads import Spawn

# What one turn of the loop may send, in bytes. Planners' threads compete with the loop for the
# interpreter, so it does less while they run.
_TURN_EFFORT, _TURN_EFFORT_WHILE_PLANNING = 4 << 20, 512 << 10
_FROM_NODES = Report | UserRequest
_ONLY_FROM_USERS = Ask | Kept | Blame | OriginAsk


class Server(Node):
    """Hands each message to the part that it is for, and gives each part its turn."""

    def __init__(
        self,
        network: Network,
        scheme: Scheme,
        settings: Settings,
        wires: Wires,
        tuning: Tuning,
        publisher: Publisher,
        spawn: Spawn,
        first_share: int,
        origin_access: OriginAccess | None = None,
    ) -> None:
        super().__init__(SERVER, [], network.relays, wires, tuning)
        self.roster = Roster(network)
        schedule = FillSchedule(network, tuning, publisher.wall_ns)
        self.outlets = outlets = Links(network, self.roster, self, schedule, first_share)
        self.library = Library(self, publisher, spawn, origin_access, outlets, self.roster)
        self.holders = Holders(outlets.names)
        self._pooling = Pooling(self, network, outlets, self.roster, self.holders)
        self._replies = Replies(outlets, spawn, self.library.source_changed)
        plans = Plans(scheme, settings, spawn)
        self.delivery = Dispatcher(
            self,
            network,
            outlets,
            self.library,
            self.holders,
            plans,
            self._who_is_coming,
            first_share,
        )
        self.reader = self.delivery.reader
        self._turns = itertools.count()
        self._tier_watch = TierWatch(publisher.tiering)
        self._notices = Notices(network, settings.cache)
        self._network, self._settings = network, settings

    @property
    def edition(self) -> Edition | None:
        return self.library.edition

    def on_link(self, peer: str, up: bool) -> None:
        relay = self.roster.relay_number[peer]
        if not up:
            lost = self.roster.on_relay_lost(peer) | {self.outlets.numbers[peer]}
            self._replies.on_paths_lost(relay, lost.union(self._network.users_of[relay]))
        self.outlets.on_link(relay, up)
        if not up:
            self.delivery.on_links_lost(lost)

    def on_message(self, peer: str, message: WireMessage, payload: memoryview) -> None:
        relay = self.roster.relay_number[peer]
        if isinstance(message, Credit):
            self.outlets.on_credit(relay, message, self.now)
            return
        if not isinstance(message, _FROM_NODES):
            raise FormatError(f"this relay may not send this {type(message).__name__}")
        if not self.roster.serves(peer, message.node):
            self.dropped_frames += 1
            advice = self._notices.on_stranger(peer, message.node, self.now)
            self.complain(advice, f"/stranger/{peer}")
            return
        node, edition = self.outlets.numbers[message.node], self.edition
        if isinstance(message, Report):
            self._on_report(peer, node, message)
            self._notices.on_report(peer, message, self.now)
        elif node >= len(self._network.users) and isinstance(message, _ONLY_FROM_USERS):
            raise FormatError(f"a relay may not send its own {type(message).__name__}")
        elif isinstance(message, Kept):
            self.holders.on_kept(node, message)
            if edition:
                self._pooling.on_kept(node, message, edition)
        elif edition:
            self._on_request(peer, node, message, edition)

    def _on_request(self, peer: str, node: int, message: UserRequest, edition: Edition) -> None:
        relay = self.roster.relay_number[peer]
        match message:
            case Ask() | AskParts():
                self.delivery.on_ask(node, message, peer, edition)
            case _ if isinstance(message, LibraryAsk):
                self._replies.on_ask(relay, message, edition)
            case Holdings():
                readable = edition.descends_from(message.catalogue)
                self.holders.on_holdings(node, message if readable else None)
            case Requested() if node < len(self._network.users):
                self._tier_watch.on_requested(node, message, edition.catalogue)
            case _ if isinstance(message, OriginAsk) and self.library.origins:
                self.library.origins.on_message(peer, message)
            case Blame():
                self._on_blame(message)

    def _on_report(self, relay: str, node: int, report: Report) -> None:
        """Both sides learn which asks are still open, whatever was lost or restarted."""
        delivery, number = self.delivery, self.roster.relay_number[relay]
        if lost := self.roster.on_report(report, self.now):
            self._replies.on_paths_lost(number, lost)
            delivery.on_links_lost(lost)
        self.library.on_report(report)
        self._replies.keep_only(number, node, report.asks)
        delivery.on_report(node, relay, set(report.asks) - self._replies.open_ids(number, node))

    def _on_blame(self, blame: Blame) -> None:
        """The helper is told even of a fault that is known, since it may be in another file."""
        user = self.outlets.numbers.get(blame.helper, -1)
        if not (helper := self.outlets.helpers.get(user)):
            return
        if helper.on_blamed(self.now):
            fate = "is left out" if helper.is_left_out(self.now) else "checks its disk"
            self.complain(f"{blame.helper} uploaded wrong bytes to {blame.node}, and {fate}")
        for relay in self.outlets.relays_of(user)[:1]:
            self.send(self._network.relays[relay], replace(blame, node=blame.helper))

    def _who_is_coming(self) -> tuple[Collection[int], Collection[int]]:
        serial, coming = self.library.announced, []
        for node, name in enumerate(self.outlets.names):
            report = self.roster.reports.get(name)
            lacks = not report or report.missing_files or report.catalogue < serial
            if lacks and not (report and report.stuck) and self.outlets.relays_of(node):
                coming.append(node)
        return coming, self._replies.awaiting_indexes()

    def work(self) -> float:
        pause, library, delivery = self.library.work(self.now), self.library, self.delivery
        if edition := self.edition:
            self._replies.work(edition, library.may_fill)
        pause = min(pause, delivery.work(), self.outlets.fill_schedule.pause_s(self.now))
        senders: list[FrameSender] = [*self._replies.senders(library.may_fill), *delivery.senders()]
        if library.origins:
            senders += library.origins.senders(self.outlets)
        effort = _TURN_EFFORT_WHILE_PLANNING if delivery.nodes_in_planning else _TURN_EFFORT
        if take_turns(senders, effort, self.now, next(self._turns)):
            return 0.0
        if not delivery.steps and not delivery.asks.downloads:
            self.reader.close()
        return pause

    def party_summary(self) -> PlanSummary:
        note = self.edition.placement.note if self.edition else ""
        return self.delivery.party.summary(next(iter(self.delivery.rounds.recent), None), note)

    def heartbeat(self) -> None:
        serial = self.edition.catalogue.serial if self.edition else 0
        clock_s = self.library.publisher.wall_ns() / 1e9
        for relay in self.links:
            notices = self._notices.for_users_of(relay, self.now)
            offer = Offer(True, serial, "", notices, clock_s)
            if relay in self._network.direct:
                offer = offer.for_user(relay, notices)
            self.send_heartbeat(relay, offer, offer.gist(self.now))
        self._measure_links()
        self.library.check_clock(clock_s)
        if self.library.origins:
            self.library.origins.lost.serve_caches(self._is_being_filled)

    def _is_being_filled(self, key: bytes) -> bool:
        edition, nodes = self.edition, filter(self.outlets.relays_of, self.outlets.numbers.values())
        if not edition or not (entry := edition.catalogue.by_key.get(key)):
            return False
        is_pinned = entry.name in self.library.publisher.tiering.pinned_anywhere
        return is_pinned or any(self.holders.is_lacking(n, edition.catalogue, key) for n in nodes)

    def _measure_links(self) -> None:
        for relay, link in self.links.items():
            self.roster.measure(SERVER, relay, link.sent, self.now)

    def summary(self) -> NodeStatus:
        ready = self.library.ready
        return NodeStatus(
            SERVER, "server", True, ready, dropped_frames=self.dropped_frames, problem=self.problem
        )

    def totals(self) -> dict[str, object]:
        """The counters that go on counting when the server takes a new configuration."""
        return {"rounds": self.delivery.rounds.totals, "served": self._tier_watch.served}

    def status(self) -> Status:
        self._measure_links()
        catalogue = self.edition.catalogue if self.edition else Catalogue()
        rounds, helpers = self.delivery.rounds, self.outlets.helpers
        left_out = {self.outlets.names[u] for u in helpers if helpers[u].is_left_out(self.now)}
        nodes = [self.summary(), *self.roster.node_statuses(catalogue.serial, left_out)]
        links, totals = self.roster.link_statuses(self.outlets.capacity), rounds.totals
        waits = [report.first_bytes for report in self.roster.reports.values()]
        status = Status(
            scheme=self._settings.scheme,
            placement=self._settings.placement,
            activity=self.library.activity,
            ready=all(node.ready for node in nodes) and all(link.up for link in links),
            files=len(catalogue.by_name),
            library_bytes=catalogue.total_bytes,
            rounds_total=totals.rounds,
            payload_bytes=totals.payload_bytes,
            routing_bytes=totals.routing_bytes,
            saved_bytes=totals.routing_bytes - totals.payload_bytes,
            served_bytes=totals.served_bytes,
            users_per_message=rounds.users_per_message(self.now),
            first_byte_s=statistics.median([one.recent_s for one in waits if one.count] or [0.0]),
            stripe_bytes=self.edition.stripe_bytes if self.edition else 0,
            tiers=self._tier_watch.status(
                catalogue, totals.routing_bytes, self.holders.bytes_to_come()
            ),
            lone_users=[site.user for site in catalogue.sites.values() if site.lone],
            resources=list(resource_statuses(self._network, links, self.outlets.last_hops)),
            nodes=nodes,
            links=links,
            rounds=[copy.copy(one.status) for one in rounds.recent],
        )
        return with_findings(status)
