"""The user: it keeps a cache, and rebuilds the files that its clients read."""

import functools
import statistics
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from msgspec.structs import replace

from srds.common.model.network import Network
from srds.common.model.packing import FormatError
from srds.common.model.settings import Tuning
from srds.common.model.text import printable, quoted
from srds.common.model.units import parse_bytes
from srds.common.net.node import Node, Wires
from srds.common.store.catalogue import Entry
from srds.common.store.extent import Extent
from srds.common.store.storage import Disk
from srds.common.sync.cache_keeper import CacheKeeper
from srds.common.sync.replica import Replica
from srds.common.wire.fields import StripeId
from srds.common.wire.fill_messages import AskCatalogue, AskHashes, AskHeld, Pages
from srds.common.wire.messages import (
    AskUpload,
    Data,
    FirstBytes,
    Offer,
    Over,
    WireMessage,
)
from srds.common.wire.origin_messages import Answer, NoAnswer, Passing
from srds.common.wire.status import NodeStatus, OwnStatus
from srds.common.wire.upload_messages import Blame, Keep
from srds.user.decoding.decoder import Decoder
from srds.user.errors import FetchError, NoSuchFileError
from srds.user.origin.asks import OriginAsks
from srds.user.origin.clock import Clock
from srds.user.outage.stock import Stocktaking
from srds.user.transfer.reader import Callback, Reader
from srds.user.transfer.recent_wait import RecentWait
from srds.user.transfer.request_tally import RequestTally
from srds.user.transfer.taking_over import TakingOver
from srds.user.transfer.transfer import Transfer
from srds.user.upload.helping import Helping

_WATCH_S = 0.25
# A catalogue that is on its way may say that a file has settled, so it is worth this many timeouts.
_PATIENCE_WHILE_BEHIND = 3
_READING_S = 10.0
_RECENT_FIRST_BYTES = 15


class HitCounts(NamedTuple):
    """What the gateway served by itself. `handed` has the bytes and the requests for each name,
    and `stripes` the downloads that were read."""

    handed: dict[bytes, tuple[int, float]]
    first_byte_s: list[float]
    stripes: dict[StripeId, None]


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
        disk: Disk,
        verify_key: bytes | None,
        first_ask: int,
        wall_s: Callable[[], float],
    ) -> None:
        super().__init__(name, network.above(name), [], wires, tuning)
        self.transfers: dict[bytes, Transfer] = {}
        downloads_bytes = parse_bytes(tuning.downloads)
        self.replica = Replica(self, disk, verify_key, first_ask, wall_s, downloads_bytes)
        self.replica.on_hashes = self._on_hashes
        self.store = self.replica.store
        self.keeper = CacheKeeper(self, self.replica, self.transfers, self._is_fetching)
        upload_rate = network.upload_rates[network.users.index(name)]
        self.helping = Helping(self, self.replica, upload_rate)
        uncounted = self._open_uncounted, self._read_uncounted, self.close
        self._taking_over = TakingOver(self.replica, *uncounted)
        self._stocktaking = Stocktaking(self, self.replica)
        self.tally = RequestTally(name, self._on_requested)
        # One relay can be ahead of another by its link's window and the user's allowance.
        ahead_bytes = 12 * tuning.window_frames * (tuning.frame_bytes + (64 << 10))
        self._decoder = Decoder(name, self.store.cache, len(self.links) * ahead_bytes)
        self._look_ups: list[_LookUp] = []
        clock = Clock(self, self.replica.server_clock, disk.state, wall_s)
        self.origins = OriginAsks(self, self.replica, clock, verify_key)
        # An ordered set of keys, so that paused clients cost nothing between two looks at all.
        self._due: dict[bytes, None] = {}
        self._readers: set[Reader] = set()
        self._watch_at = 0.0
        self._wait = RecentWait()
        self._first_bytes = FirstBytes()
        self._first_byte_s: deque[float] = deque(maxlen=_RECENT_FIRST_BYTES)

    def look_up(self, name: bytes, callback: Callable[[Entry | FetchError], None]) -> None:
        """For a file of the library folder. Those of origins are found through `origins`."""
        self._look_ups.append(_LookUp(name, callback, self.now))

    def open(self, entry: Entry, reader: Reader) -> None:
        if not (reader.ranged or reader.party):
            self.tally.on_open(entry)
        self._open_uncounted(entry, reader)

    def _open_uncounted(self, entry: Entry, reader: Reader) -> None:
        if (key := entry.key) not in self.transfers:
            wake = functools.partial(self._due.setdefault, key)
            self.transfers[key] = Transfer(self, self.replica, entry, wake)
        self.transfers[key].add(reader)
        self._readers.add(reader)
        self._due[key] = None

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

        self._read_uncounted(reader, hand_over)

    def _read_uncounted(self, reader: Reader, callback: Callback) -> None:
        reader.read(callback, self.now)
        self._due[reader.key] = None

    def close(self, reader: Reader) -> None:
        """Once for each reader, however it ended."""
        self._readers.discard(reader)
        if transfer := self.transfers.get(reader.key):
            transfer.remove(reader)
            self._due[reader.key] = None

    def count_hits(self, hits: HitCounts) -> None:
        for name, (length, requests) in hits.handed.items():
            self.tally.on_handed(name, length, requests)
        for stripe in hits.stripes:
            self.store.downloads.touch(stripe)
        if hits.first_byte_s:
            self._note_first_bytes(hits.first_byte_s)

    def _on_requested(self, name: bytes, requests: float) -> None:
        if entry := self.replica.catalogue.by_name.get(name):
            self.store.downloads.room.order.on_requested(entry.key, requests, entry.size)

    def _room_bytes(self, reader: Reader) -> int:
        return self.store.downloads.room.limit_bytes // (
            2 if reader.party else 4 * len(self._readers)
        )

    def _is_fetching(self, key: bytes) -> bool:
        """For a while after its last bytes too, since they count once a client has read them."""
        transfer = self.transfers.get(key)
        return bool(transfer and (transfer.is_asking or self.now < transfer.data_at + _READING_S))

    def _on_hashes(self, key: bytes, refusal: str) -> None:
        if transfer := self.transfers.get(key):
            transfer.on_hashes(refusal)

    def summary(self) -> NodeStatus:
        summary, waits = self.keeper.summary("user"), self._first_bytes
        summary = replace(summary, wait_s=self._wait.seconds(self.now))
        return replace(summary, first_bytes=waits.count, first_byte_total_s=waits.total_s)

    def own_status(self) -> OwnStatus:
        return replace(super().own_status(), cut_off=self._stocktaking.status())

    def on_link(self, peer: str, up: bool) -> None:
        self.replica.lose(peer)
        self._lose(peer)

    def _lose(self, relay: str) -> None:
        """It no longer leads to the server, or does so in a new session."""
        self.keeper.lose(relay)
        self.helping.lose(relay)
        self.origins.on_path_lost()
        self._watch_at = 0.0

    def on_message(self, peer: str, message: WireMessage, payload: memoryview) -> None:
        match message:
            case Data(fill=True):
                self._on_fill(message, payload)
            case Data():
                self._on_data(message, payload)
            case Over():
                self.replica.fetcher.on_over(peer, message)
            case Pages():
                self.replica.fetcher.on_pages(peer, message, payload)
            case Offer():
                self._on_offer(peer, message)
            case AskUpload() | Blame() | AskCatalogue() | AskHashes() | AskHeld():
                self.helping.on_message(peer, message)
            case Keep():
                self._taking_over.on_keep(message)
            case Answer() | NoAnswer() | Passing():
                self.origins.on_message(message, payload)
            case _:
                raise FormatError(f"a relay may not send a {type(message).__name__}")

    def _on_offer(self, relay: str, offer: Offer) -> None:
        if relay in self.replica.outage.linked and not offer.linked:
            self._lose(relay)
        self.replica.on_offer(relay, offer)
        if offer.problem:
            self.complain(f"{relay} says: {printable(offer.problem)}", relay)
        else:
            self.withdraw_complaint(relay)

    def _on_data(self, frame: Data, payload: memoryview) -> None:
        for stripe, ranges, data in self._decoder.decode(frame, payload, self.transfers):
            self.transfers[stripe.key].on_data(stripe, frame, ranges, data)

    def _on_fill(self, frame: Data, payload: memoryview) -> None:
        for stripe, ranges, data in self._decoder.decode(frame, payload, self.store.cache.drafts):
            self.keeper.filler.on_data(stripe, ranges, data, frame.helper)

    def work(self) -> float:
        pauses = [self.replica.watch_outage()]
        if self._look_ups:
            self._look_ups = [one for one in self._look_ups if not self._resolve(one)]
        pauses += [self.origins.work(), self._stocktaking.work()]
        self._taking_over.work()
        if self.now >= self._watch_at:
            self._watch_at = self.now + _WATCH_S
            self._due.update(dict.fromkeys(self.transfers))
        for key in list(self._due):
            del self._due[key]
            self._advance(key)
        # The server hears what is held before it gets an ask, and uploads go last.
        pauses += [self.keeper.work(), self.replica.work(), self.helping.work()]
        for relay in self.links:
            expects_more = self.replica.fetcher.expects_more(relay) or self.origins.is_asking
            pauses.append(self.grant_credit(relay, expects_more=expects_more))
        if self.transfers or self._look_ups:
            pauses.append(self._watch_at - self.now)
        return 0.0 if self._due or self._taking_over.has_work else min(pauses)

    def _advance(self, key: bytes) -> None:
        if not (transfer := self.transfers.get(key)):
            return
        transfer.work(self._room_bytes)
        if transfer.idle:
            del self.transfers[key]
            if transfer.data_at and (entry := self.replica.catalogue.by_key.get(key)):
                self.keeper.filler.on_downloaded(entry)

    def heartbeat(self) -> None:
        for relay in self.links:
            report, wait_s = self.keeper.report(relay), self._wait.seconds(self.now)
            self.send_heartbeat(
                relay, replace(report, first_bytes=self._first_bytes, wait_s=wait_s)
            )
        for path in self.replica.server_paths[:1]:
            for message in self.tally.messages(self.replica.catalogue.by_name):
                self.send(path, message)
        self.origins.tell_reading(self.transfers)
        self.origins.clock.compare()

    def _note_first_bytes(self, waits_s: list[float]) -> None:
        self._first_byte_s.extend(waits_s)
        count = self._first_bytes.count + len(waits_s)
        total_s = self._first_bytes.total_s + sum(waits_s)
        self._first_bytes = FirstBytes(count, total_s, statistics.median(self._first_byte_s))

    def _resolve(self, look_up: _LookUp) -> bool:
        """Answer it if its file is known, or known not to be there, or it has waited too long."""
        catalogue, name = self.replica.catalogue, quoted(look_up.name)
        unsettled = look_up.name in catalogue.unsettled
        patience = _PATIENCE_WHILE_BEHIND if unsettled and self.replica.behind else 1
        if catalogue.origin_of(look_up.name):
            look_up.callback(NoSuchFileError(f"{name} is at an origin, and not in the folder"))
        elif entry := catalogue.current(look_up.name):
            look_up.callback(entry)
        elif catalogue.scope.gap and not unsettled:
            look_up.callback(FetchError(f"cannot find {name}: {catalogue.scope.gap}"))
        elif catalogue.serial and not self.replica.behind and not unsettled:
            look_up.callback(NoSuchFileError(f"the library has no file {name}"))
        elif self.replica.expects_no_news:
            why = f"cannot find {name}: {self.replica.why_no_server()}"
            look_up.callback(catalogue.by_name.get(look_up.name) or FetchError(why))
        elif self.now - look_up.since <= self.tuning.request_timeout_s * patience:
            return False
        elif unsettled:
            look_up.callback(
                FetchError(f"the source file {name} is still being written, or keeps changing")
            )
        else:
            look_up.callback(FetchError(self.replica.why_no_server()))
        return True
