"""What a user or a relay has of the library, and the means to get more."""

from collections.abc import Callable, Iterable

from srds.common.model.intervals import Range
from srds.common.model.packing import pack
from srds.common.model.text import utc_time
from srds.common.net.node import Node
from srds.common.store.cache import NotCachedError
from srds.common.store.catalogue import Catalogue, Entry
from srds.common.store.changes import Change, sealed_pages, whole_pages
from srds.common.store.coverage import held_in
from srds.common.store.digest import hash_pages
from srds.common.store.storage import Disk
from srds.common.store.store import Store
from srds.common.sync.blame import DiskChecks
from srds.common.sync.catalogue_follower import CatalogueFollower
from srds.common.sync.fetcher import Fetcher, Priority, Want
from srds.common.sync.hash_fetcher import HashFetcher
from srds.common.sync.outage import Outage
from srds.common.sync.server_clock import ServerClock
from srds.common.wire.fields import StripeId
from srds.common.wire.fill_messages import AskCatalogue, AskHashes, NeighbourAsk
from srds.common.wire.messages import Offer
from srds.common.wire.upload_messages import Blame


class Replica:
    """It keeps the catalogue current, and chooses the fetcher's sources: the server, or in an
    `outage` the neighbours that offer to answer. A node that `serves_neighbours` answers too.

    `on_hashes` hears when an ask for a file's hashes has ended, with the file's key, and why they
    were refused if they were.
    """

    def __init__(
        self,
        node: Node,
        disk: Disk,
        verify_key: bytes | None,
        first_ask: int,
        wall_s: Callable[[], float],
        downloads_bytes: int,
    ) -> None:
        self.on_hashes: Callable[[bytes, str], None] = lambda key, refusal: None
        self.serves_neighbours = False
        self.server_clock = ServerClock()
        self.outage = Outage(node, disk.state, wall_s)
        self.store = Store(disk, downloads_bytes)
        self.fetcher = Fetcher(node, first_ask)
        self.follower = CatalogueFollower(node, disk.state, verify_key)
        self.hash_fetcher = HashFetcher(
            node.name, self.fetcher, self.store.hashes, lambda *end: self.on_hashes(*end)
        )
        self.disk_checks = DiskChecks(node, self.store, self._report_helper)
        self.server_paths: list[str] = []  # Through which it answers asks, in a fixed order.
        self._node = node
        self._neighbours: dict[str, int] = {}
        self._answered_serial = 0
        self._catalogue_want: Want | None = None

    @property
    def catalogue(self) -> Catalogue:
        return self.follower.catalogue

    @property
    def behind(self) -> bool:
        """Whether a source has a catalogue that this node has not got yet."""
        return max(self.fetcher.sources.values(), default=0) > self.catalogue.serial

    @property
    def expects_no_news(self) -> bool:
        """Whether the server is away, and no neighbour has a newer catalogue."""
        return self.outage.is_known and not self.behind

    @property
    def serial_for_neighbours(self) -> int:
        """A catalogue that an earlier release stored is unsigned, so it counts as the oldest."""
        return self.catalogue.serial if self.catalogue.signature else min(self.catalogue.serial, 1)

    def entry_of(self, key: bytes) -> Entry | None:
        """Also of a file that has left the library lately."""
        return self.catalogue.by_key.get(key) or self.catalogue.absent.get(key)

    def gather(self, stripe: StripeId, ranges: list[Range], into: memoryview) -> bool:
        """As `Store.gather`, for a frame to a neighbour. Says whether all the bytes were here."""
        if not (entry := self.entry_of(stripe.key)):
            return False
        try:
            self.store.gather(entry, stripe, ranges, into)
        except NotCachedError:
            return False
        return True

    def why_no_server(self) -> str:
        if self.outage.linked:
            return "the server has sent no catalogue"
        since = f" (since {utc_time(self.outage.since_s)})" * self.outage.has_begun
        causes = self._node.problems(self._node.links)[:2]
        return "; ".join([f"no relay of this user reaches the server{since}", *causes])

    def pages_for(self, ask: NeighbourAsk) -> Iterable[bytes]:
        """This node's own answer to a neighbour."""
        if isinstance(ask, AskCatalogue):
            is_news = self.serial_for_neighbours > ask.catalogue
            return sealed_pages(whole_pages(self.catalogue), None) if is_news else ()
        if isinstance(ask, AskHashes):
            entry = self.entry_of(ask.key)
            return hash_pages(self.store.hashes.get(entry), ask.first_block) if entry else ()
        entries = filter(None, map(self.entry_of, ask.keys))
        return (pack(held_in(self.store, entry)) for entry in entries)

    def on_offer(self, path: str, offer: Offer) -> None:
        if offer.linked:
            self.server_clock.on_heard(offer.clock_s, self._node.now)
        self.outage.on_offer(path, offer)
        self.on_neighbour(path, offer.catalogue if offer.away_s else 0)

    def on_answered(self, serial: int, changes: list[Change]) -> None:
        """The server's answer needs this catalogue, which no heartbeat may have offered yet. It has
        signed the `changes` that came with it."""
        if changes and not self._catalogue_want:
            self.follower.begin()
            self.follower.on_changes(changes)
        if serial > self.catalogue.serial:
            self._answered_serial = max(self._answered_serial, serial)
            self._choose_sources()

    def on_neighbour(self, name: str, serial: int) -> None:
        """In an outage it would answer asks, by the catalogue of this serial. 0 is no answer."""
        self._neighbours[name] = serial
        self._choose_sources()

    def lose(self, path: str) -> None:
        """The link to a node above has a new session, or none."""
        self.outage.lose(path)
        self._answered_serial = 0
        self.on_neighbour(path, 0)

    def watch_outage(self) -> float:
        """To be called first in each turn. Returns the seconds until it must be again."""
        pause = self.outage.work()
        if self.outage.is_known == self.fetcher.from_server:
            self._choose_sources()
        return pause

    def work(self) -> float:
        """Send the asks that are due. Returns the seconds until more may be."""
        if not self._catalogue_want and self.behind:
            self._catalogue_want = self.fetcher.add(
                Want(
                    self._ask_for_catalogue,
                    self._on_catalogue_ended,
                    Priority.BACKGROUND,
                    subject="catalogue",
                    on_pages=self.follower.on_pages,
                    serial=self.catalogue.serial + 1,
                )
            )
        self.hash_fetcher.work()
        return self.fetcher.work()

    def _choose_sources(self) -> None:
        from_server = not self.outage.is_known
        serials = self.outage.linked if from_server else self._neighbours
        least = self._answered_serial if from_server else 0
        sources = {name: max(serial, least) for name, serial in serials.items() if serial}
        self.server_paths = sorted(sources) if from_server else []
        self.fetcher.set_sources(sources, from_server=from_server)

    def _ask_for_catalogue(self, number: int) -> AskCatalogue:
        self.follower.begin()
        return AskCatalogue(self._node.name, number, self.catalogue.serial)

    def _on_catalogue_ended(self, _: Want) -> None:
        self._catalogue_want = None

    def _report_helper(self, helper: str, key: bytes) -> None:
        for path in self.server_paths[:1] or self.fetcher.sources:
            self._node.send(path, Blame(self._node.name, helper, key))
