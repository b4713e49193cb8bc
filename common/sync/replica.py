"""What a user or a relay has of the library, and the means to get more."""

from collections.abc import Callable

from srds.common.net.node import Node
from srds.common.store.catalogue import Catalogue, Entry
from srds.common.store.storage import Disk
from srds.common.store.store import Store
from srds.common.sync.blame import DiskChecks
from srds.common.sync.catalogue_follower import CatalogueFollower
from srds.common.sync.fetcher import Fetcher, Priority, Want
from srds.common.sync.hash_fetcher import HashFetcher
from srds.common.sync.server_clock import ServerClock
from srds.common.wire.fill_messages import AskCatalogue
from srds.common.wire.messages import Offer
from srds.common.wire.upload_messages import Blame


class Replica:
    """It keeps the catalogue current. `linked` has the nodes above that reach the server.

    `on_hashes` hears when an ask for a file's hashes has ended, with the file's key, and why they
    were refused if they were.
    """

    def __init__(
        self, node: Node, disk: Disk, verify_key: bytes | None, first_ask: int, downloads_bytes: int
    ) -> None:
        self.on_hashes: Callable[[bytes, str], None] = lambda key, refusal: None
        self.linked: set[str] = set()
        self.server_clock = ServerClock()
        self.store = Store(disk, downloads_bytes)
        self.fetcher = Fetcher(node, first_ask)
        self.follower = CatalogueFollower(node, disk.state, verify_key)
        self.hash_fetcher = HashFetcher(
            node.name, self.fetcher, self.store.hashes, lambda *end: self.on_hashes(*end)
        )
        self.disk_checks = DiskChecks(node, self.store, self._report_helper)
        self._node = node
        self._catalogue_want: Want | None = None

    @property
    def catalogue(self) -> Catalogue:
        return self.follower.catalogue

    @property
    def behind(self) -> bool:
        """Whether a source has a catalogue that this node has not got yet."""
        return max(self.fetcher.sources.values(), default=0) > self.catalogue.serial

    @property
    def server_paths(self) -> list[str]:
        """The nodes above through which the server answers asks, always in the same order."""
        return sorted(self.fetcher.sources)

    def entry_of(self, key: bytes) -> Entry | None:
        """Also of a file that has left the library lately."""
        return self.catalogue.by_key.get(key) or self.catalogue.absent.get(key)

    def why_no_source(self) -> str:
        causes = self._node.problems(self._node.links)[:2]
        if self.linked:
            return "the server has sent no catalogue"
        return "; ".join(["no relay of this user reaches the server", *causes])

    def on_offer(self, path: str, offer: Offer) -> None:
        if not offer.linked:
            self.lose(path)
            return
        self.linked.add(path)
        self.server_clock.on_heard(offer.clock_s, self._node.now)
        if offer.catalogue:
            self.fetcher.sources[path] = offer.catalogue

    def lose(self, path: str) -> None:
        self.linked.discard(path)
        self.fetcher.lose(path)

    def work(self) -> float:
        """Send the asks that are due. Returns the seconds until more may be."""
        if self.behind and not self._catalogue_want:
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

    def _ask_for_catalogue(self, number: int) -> AskCatalogue:
        self.follower.begin()
        return AskCatalogue(self._node.name, number, self.catalogue.serial)

    def _on_catalogue_ended(self, _: Want) -> None:
        self._catalogue_want = None

    def _report_helper(self, helper: str, key: bytes) -> None:
        for path in self.server_paths[:1]:
            self._node.send(path, Blame(self._node.name, helper, key))
