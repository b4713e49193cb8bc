"""The user: it keeps a cache, and rebuilds the files that its clients read."""

import functools
import math
import statistics
from collections import deque
from collections.abc import Callable, Collection
from typing import NamedTuple

from msgspec.structs import replace

from srds.common.model.network import Network
from srds.common.model.settings import Tuning
from srds.common.model.status import NodeStatus
from srds.common.model.text import printable, quoted
from srds.common.model.units import CacheSize, parse_bytes
from srds.common.net.node import Node, Wires
from srds.common.store.cache import Cache
from srds.common.store.catalogue import Entry, Stripe
from srds.common.store.storage import Folder
from srds.common.sync.node_sync import NodeSync
from srds.common.wire.fields import StripeId
from srds.common.wire.fill_messages import Pages
from srds.common.wire.messages import (
    MAX_OPEN_ASKS,
    AskUpload,
    Data,
    FirstBytes,
    Hashes,
    Offer,
    Over,
    WireMessage,
)
from srds.common.wire.origin_messages import Answer, NoAnswer, Passing
from srds.common.wire.packing import FormatError
from srds.common.wire.upload_messages import Blame
from srds.user.decoding.decoder import Decoder
from srds.user.disk.downloads import Downloads
from srds.user.disk.own_bytes import OwnBytes
from srds.user.errors import FetchError, NoSuchFileError
from srds.user.origin.asks import OriginAsks
from srds.user.origin.clock import Clock
from srds.user.transfer.reader import Callback, Extent, Reader
from srds.user.transfer.recent_wait import RecentWait
from srds.user.transfer.request_tally import RequestTally
from srds.user.transfer.transfer import Transfer
from srds.user.upload.helping import Helping

_WATCH_S = 0.25
_TIDY_S = 5.0
# A catalogue that is on its way may say that a file has settled, so it is worth this many timeouts.
_PATIENCE_WHILE_BEHIND = 3
_READING_S = 10.0
_RECENT_FIRST_BYTES = 15


class HitCounts(NamedTuple):
    """What the gateway served by itself. `handed` has the bytes and the requests for each name,
    and `stripes` the downloads that were read."""

    handed: dict[bytes, tuple[int, float]]
    first_byte_s: list[float]
    stripes: dict[StripeId, Stripe]


class _LookUp(NamedTuple):
    name: bytes
    callback: Callable[[Entry | FetchError], None]
    since: float


class User(Node):
    """A client looks a name up, opens a reader on that version, reads, and closes it. Each
    callback is called once, within the limits that docs/options.md states."""

    def __init__(
        self,
        name: str,
        network: Network,
        wires: Wires,
        tuning: Tuning,
        state: Folder,
        cache: Folder,
        downloads: Folder,
        verify_key: bytes | None,
        first_ask: int,
        wall_s: Callable[[], float],
    ) -> None:
        super().__init__(name, network.above(name), [], wires, tuning)
        self.downloads = Downloads(downloads, parse_bytes(tuning.downloads))
        self.sync = NodeSync(self, state, Cache(cache), verify_key, first_ask, self)
        self._own = OwnBytes(self.sync.cache, self.downloads)
        upload_rate = network.upload_rates[network.users.index(name)]
        self.helping = Helping(self, self.sync, self._own, upload_rate)
        self.tally = RequestTally(name)
        self.transfers: dict[bytes, Transfer] = {}
        # One relay can be ahead of another by its link's window and the user's allowance.
        ahead_bytes = 12 * tuning.window_frames * (tuning.frame_bytes + (64 << 10))
        self._decoder = Decoder(name, self.sync.cache, len(self.links) * ahead_bytes)
        self._look_ups: list[_LookUp] = []
        clock = Clock(self, self.sync.server_clock, state, wall_s)
        self.origins = OriginAsks(self, self.sync, clock, verify_key, self.why_no_path)
        # Ordered sets of keys, so that paused clients cost nothing between two looks at all.
        self._due: dict[bytes, None] = {}
        self._asking: dict[bytes, None] = {}
        self._refused: dict[bytes, None] = {}
        self._readers = 0
        self._watch_at = self._tidy_at = 0.0
        self._tidied = 0
        self.stated_cache = ""  # Its size in the configuration here, for the server to compare.
        self._wait = RecentWait()
        self._first_bytes = FirstBytes()
        self._first_byte_s: deque[float] = deque(maxlen=_RECENT_FIRST_BYTES)

    def look_up(self, name: bytes, callback: Callable[[Entry | FetchError], None]) -> None:
        """For a file of the library folder. Those of origins are found through `origins`."""
        self._look_ups.append(_LookUp(name, callback, self.now))

    def open(
        self, entry: Entry, start: int, stop: int, *, ranged: bool = False, party: int = 0
    ) -> Reader:
        if not (ranged or party):
            self.tally.on_open(entry)
        return self._add(entry, Reader(entry, start, stop, ranged=ranged, party=party))

    def block_hashes(self, entry: Entry, callback: Callable[[bytes | FetchError], None]) -> None:
        """The verified hashes of the file's blocks, end to end. A file of one block has none."""
        reader = self._add(entry, Reader(entry, 0, 0, ranged=False, party=0))
        hashes = self.transfers[entry.key].hashes

        def answer(result: Extent | FetchError) -> None:
            self.close(reader)
            callback(result if isinstance(result, FetchError) else hashes.data)

        reader.read(answer, self.now)

    def _add(self, entry: Entry, reader: Reader) -> Reader:
        if entry.key not in self.transfers:
            self.transfers[entry.key] = Transfer(self, self.sync, self._own, entry)
        self.transfers[entry.key].add(reader)
        self._readers += 1
        self._due[entry.key] = None
        return reader

    def read(self, reader: Reader, callback: Callback) -> None:
        """The next verified bytes, up to the end of a block."""

        first, since = reader.position == reader.start, self.now

        def hand_over(result: Extent | FetchError) -> None:
            if isinstance(result, Extent):
                self.tally.on_handed(reader.name, result.length, result.length * reader.weight)
                self._wait.add(self.now - since, result.length, self.now, first=first)
                if first:
                    self._note_first_bytes([self.now - since])
            callback(result)

        reader.read(hand_over, self.now)
        self._due[reader.key] = None

    def close(self, reader: Reader) -> None:
        """Once for each reader, however it ended."""
        self._readers -= 1
        if transfer := self.transfers.get(reader.key):
            if reader.start < reader.position == reader.stop and transfer.round:
                self.log.info("round %d: verified %s", transfer.round, quoted(reader.name))
            transfer.remove(reader)
            self._due[reader.key] = None

    def count_hits(self, hits: HitCounts) -> None:
        for name, (length, requests) in hits.handed.items():
            self.tally.on_handed(name, length, requests)
        for stripe in hits.stripes.values():
            self.downloads.touch(stripe)
        if hits.first_byte_s:
            self._note_first_bytes(hits.first_byte_s)

    def may_ask(self, key: bytes, besides: int, *, ahead: bool) -> bool:
        """Reading ahead leaves half of the asks to clients who are waiting."""
        self._asking[key] = None
        count = besides + sum(len(self.transfers[other].asks.open) for other in self._asking)
        if count < (MAX_OPEN_ASKS // 2 if ahead else MAX_OPEN_ASKS):
            return True
        if not ahead:
            self._refused[key] = None
        return False

    def room_bytes(self, reader: Reader) -> int:
        return self.downloads.limit_bytes // (2 if reader.party else 4 * self._readers)

    def why_no_path(self) -> str:
        causes = self.problems(self.links)[:2]
        return "; ".join(["no relay of this user reaches the server", *causes])

    def blame(self, helper: str, key: bytes, coded_with: Collection[bytes]) -> None:
        self.helping.blame(helper, key, coded_with)

    def is_fetching(self, key: bytes) -> bool:
        """For a while after its last bytes too, since they count once a client has read them."""
        transfer = self.transfers.get(key)
        return key in self._asking or bool(transfer and self.now < transfer.data_at + _READING_S)

    def summary(self) -> NodeStatus:
        summary, waits = self.sync.summary("user"), self._first_bytes
        summary = replace(summary, wait_s=self._wait.seconds(self.now))
        return replace(summary, first_bytes=waits.count, first_byte_total_s=waits.total_s)

    def on_link(self, peer: str, up: bool) -> None:
        self.sync.lose(peer)
        self.helping.lose(peer)
        self.origins.on_path_lost()
        self._watch_at = 0.0

    def on_message(self, peer: str, message: WireMessage, payload: memoryview) -> None:
        match message:
            case Data(fill=True):
                self._on_fill(message, payload)
            case Data():
                self._on_data(message, payload)
            case Offer():
                self.sync.on_offer(peer, message)
                if not message.linked:
                    self.helping.lose(peer)
                    self.origins.on_path_lost()
                if message.problem:
                    self.complain(f"{peer} says: {printable(message.problem)}", peer)
                else:
                    self.withdraw_complaint(peer)
            case Hashes():
                if transfer := self.transfers.get(message.key):
                    transfer.on_hashes(message, payload)
                    self._due[message.key] = None
            case AskUpload() | Blame():
                self.helping.on_message(peer, message)
            case Over():
                self.sync.on_over(peer, message)
                for key in self._asking:
                    if self.transfers[key].asks.on_over(peer, message):
                        self._due[key] = None
            case Answer() | NoAnswer() | Passing():
                self.origins.on_message(message, payload)
            case Pages():
                self.sync.on_pages(peer, message, payload)
            case _:
                raise FormatError(f"a relay may not send a {type(message).__name__}")

    def _on_data(self, frame: Data, payload: memoryview) -> None:
        for stripe, ranges, data in self._decoder.decode(frame, payload, self.transfers):
            self.transfers[stripe.key].on_data(stripe, frame, ranges, data)
            self._due[stripe.key] = None

    def _on_fill(self, frame: Data, payload: memoryview) -> None:
        for stripe, ranges, data in self._decoder.decode(frame, payload, self.sync.cache.drafts):
            self.sync.filler.on_data(stripe, ranges, data, frame.helper)

    def work(self) -> float:
        pause = min([self.grant_credit(relay) for relay in self.links])
        self.downloads.borrow(self._spare_cache_bytes())
        pause = min(pause, self.sync.work())
        self._look_ups = [one for one in self._look_ups if not self._resolve(one)]
        pause = min(pause, self.origins.work())
        if self.now >= self._watch_at:
            self._watch_at = self.now + _WATCH_S
            self._due |= dict.fromkeys(self.transfers)
            self._tidy()
        due, self._due = self._due, {}
        for key in due:
            if transfer := self.transfers.get(key):
                self._advance(key, transfer)
        pause = min(pause, self.helping.work())  # Last, so that asks and credits go first.
        if self._due:
            return 0.0
        return min(
            pause, self._watch_at - self.now if self.transfers or self._look_ups else math.inf
        )

    def _spare_cache_bytes(self) -> int:
        """The room that a helper's cache does not use yet. Downloads are kept in it, since the
        neighbours' caches can be filled from those, however long they take to ask."""
        cache, catalogue = self.sync.cache, self.sync.catalogue
        if not (self.helping.uploader.bytes_per_s and self.stated_cache and catalogue.serial):
            return 0
        size = _cache_bytes(self.stated_cache, len(catalogue.by_name), catalogue.total_bytes)
        drafted = sum(draft.index.data_bytes for draft in cache.drafts.values())
        return max(0, size - cache.data_bytes - drafted)

    def _advance(self, key: bytes, transfer: Transfer) -> None:
        asks = len(transfer.asks.open)
        if transfer.work():
            self._due[key] = None
        if len(transfer.asks.open) < asks and (waiting := next(iter(self._refused), None)):
            del self._refused[waiting]
            self._due[waiting] = None
        if transfer.asks.open:
            self._asking[key] = None
        else:
            self._asking.pop(key, None)
        if transfer.idle:
            del self.transfers[key]
            if transfer.data_at and (entry := self.sync.catalogue.by_key.get(key)):
                self.sync.filler.on_downloaded(entry)

    def heartbeat(self) -> None:
        asks = tuple(number for key in self._asking for number in self.transfers[key].asks.open)
        for relay in self.links:
            report = replace(self.sync.report(relay, asks), cache=self.stated_cache)
            wait_s = self._wait.seconds(self.now)
            self.send(relay, replace(report, first_bytes=self._first_bytes, wait_s=wait_s))
        if path := next(iter(self.sync.paths), None):
            for message in self.tally.messages(self.sync.catalogue.by_name):
                self.send(path, message)
        self.origins.tell_reading(self.transfers)
        self.origins.clock.compare()

    def _note_first_bytes(self, waits_s: list[float]) -> None:
        self._first_byte_s.extend(waits_s)
        count = self._first_bytes.count + len(waits_s)
        total_s = self._first_bytes.total_s + sum(waits_s)
        self._first_bytes = FirstBytes(count, total_s, statistics.median(self._first_byte_s))

    def _tidy(self) -> None:
        """Remove the downloads of files that have left the library for good."""
        catalogue = self.sync.catalogue
        if self._tidied != catalogue.serial and self.now >= self._tidy_at:
            self._tidied, self._tidy_at = catalogue.serial, self.now + _TIDY_S
            self.downloads.retain(lambda key: key in catalogue.by_key or key in catalogue.absent)

    def _resolve(self, look_up: _LookUp) -> bool:
        """Answer it if its file is known, or known not to be there, or it has waited too long."""
        catalogue, name = self.sync.catalogue, quoted(look_up.name)
        unsettled = look_up.name in catalogue.unsettled
        patience = _PATIENCE_WHILE_BEHIND if unsettled and self.sync.behind else 1
        if catalogue.origin_of(look_up.name):
            look_up.callback(NoSuchFileError(f"{name} is at an origin, and not in the folder"))
        elif entry := catalogue.current(look_up.name):
            look_up.callback(entry)
        elif catalogue.scope.gap and not unsettled:
            look_up.callback(FetchError(f"cannot find {name}: {catalogue.scope.gap}"))
        elif catalogue.serial and not self.sync.behind and not unsettled:
            look_up.callback(NoSuchFileError(f"the library has no file {name}"))
        elif self.now - look_up.since <= self.tuning.request_timeout_s * patience:
            return False
        elif unsettled:
            look_up.callback(
                FetchError(f"the source file {name} is still being written, or keeps changing")
            )
        else:
            why = self.why_no_path()
            look_up.callback(
                FetchError("the server has sent no catalogue" if self.sync.paths else why)
            )
        return True


@functools.lru_cache(maxsize=1)
def _cache_bytes(stated: str, files: int, library_bytes: int) -> int:
    if not library_bytes:
        return 0
    return int(library_bytes * CacheSize.parse(stated).share(files, library_bytes, clamp=True))
