"""Answers requests to send neighbours what this user holds, at a capped rate."""

import math
from collections import Counter, deque
from collections.abc import Callable, Iterable
from typing import NamedTuple

from srds.coding.model.xor_batch import XorBatch
from srds.common.model.intervals import Range
from srds.common.model.lru import Lru
from srds.common.model.packing import Buffer, FormatError
from srds.common.sync.replica import Replica
from srds.common.wire.fill_messages import NeighbourAsk
from srds.common.wire.messages import AskUpload, Data, WireMessage
from srds.common.wire.pages import PageWriter
from srds.common.wire.upload_messages import MAX_OPEN_UPLOADS, Upload, upload_frame_bytes
from srds.user.decoding.decoder import cut_to

_MAX_QUEUED_BYTES = 16 << 20  # Of memory for the requests. A payload is made only as it is sent.
_TERM_BYTES = 200  # About what a term takes in memory, besides its ranges.
_HEADER_BYTES = 100  # About what an upload's header, framing and encryption add on the link.
_LATE_S = 0.02  # A timer that fires this late loses no time on the link.
_STEP_BYTES = 256 << 10  # Then the user's own frames and asks get a turn.
# Which files were XORed together is remembered, since a fault in one spoils the others.
_REMEMBERED_KEYS, _MAX_CODED_WITH = 10_000, 32


class _Request(NamedTuple):
    relay: str
    ask: AskUpload | PageWriter
    memory_bytes: int


class Uploader:
    """Requests wait here and not in a socket, where the user's own asks and credits would queue
    behind them. Those for a neighbour's download go before those for its cache.

    In any span of time, at most one frame more is sent than `bytes_per_s` allows, over all relays
    together. A request that cannot be met gets an empty answer, so that nobody waits for it.
    """

    def __init__(
        self,
        bytes_per_s: float,
        replica: Replica,
        send: Callable[[str, WireMessage, Buffer], None],
    ) -> None:
        self.bytes_per_s = bytes_per_s
        self._replica, self._send = replica, send
        self._for_downloads, self._for_caches = deque[_Request](), deque[_Request]()
        self._open: Counter[str] = Counter()
        self._queued_bytes = 0
        self._free_at = -math.inf
        self._coded_with = Lru[bytes, set[bytes]](_REMEMBERED_KEYS)

    def on_ask(self, relay: str, ask: AskUpload) -> None:
        size = sum(_TERM_BYTES + len(t.ranges) for item in ask.frame.items for t in item.terms)
        if self._open[relay] >= MAX_OPEN_UPLOADS or self._queued_bytes + size > _MAX_QUEUED_BYTES:
            self._answer(relay, ask, b"")
            return
        queue = self._for_caches if ask.frame.fill else self._for_downloads
        queue.append(self._admit(relay, ask, size))

    def on_paged_ask(self, relay: str, ask: NeighbourAsk, pages: Iterable[bytes]) -> None:
        """Its first frame goes first, since most answers have only one, and a client waits."""
        if self._open[relay] < MAX_OPEN_UPLOADS:
            self._for_downloads.appendleft(self._admit(relay, PageWriter(ask, pages), 0))

    def lose(self, relay: str) -> None:
        """The link has ended, and the relay has forgotten its requests."""
        for queue in (self._for_downloads, self._for_caches):
            for request in [request for request in queue if request.relay == relay]:
                queue.remove(request)
                self._forget(request)

    def coded_with(self, key: bytes) -> set[bytes]:
        """The files that were lately in one upload with this one."""
        return self._coded_with.get(key) or set()

    def work(self, now: float) -> float:
        """Send what the rate allows, and return the seconds until more can be sent."""
        made_bytes = 0
        while queue := self._for_downloads or self._for_caches:
            if now < self._free_at or made_bytes >= _STEP_BYTES:
                return max(0.0, self._free_at - now)
            self._forget(request := queue.popleft())
            if isinstance(request.ask, PageWriter):
                payload = self._send_pages(request.relay, request.ask)
            else:
                payload = self._payload(request.ask.frame) if self.bytes_per_s else b""
                self._answer(request.relay, request.ask, payload)
            made_bytes += request.memory_bytes + len(payload)
            if payload and self.bytes_per_s:
                busy_s = (len(payload) + _HEADER_BYTES) / self.bytes_per_s
                self._free_at = max(self._free_at, now - _LATE_S) + busy_s
        return math.inf

    def _send_pages(self, relay: str, pages: PageWriter) -> Buffer:
        limit_bytes = min(upload_frame_bytes(self.bytes_per_s), _STEP_BYTES)
        frame, payload = pages.next_frame(int(limit_bytes))
        self._send(relay, frame, payload)
        if not frame.last:
            self._for_downloads.append(self._admit(relay, pages, 0))
        return payload

    def _admit(self, relay: str, ask: AskUpload | PageWriter, memory_bytes: int) -> _Request:
        self._open[relay] += 1
        self._queued_bytes += memory_bytes
        return _Request(relay, ask, memory_bytes)

    def _forget(self, request: _Request) -> None:
        self._open[request.relay] -= 1
        self._queued_bytes -= request.memory_bytes

    def _answer(self, relay: str, ask: AskUpload, payload: Buffer) -> None:
        self._send(relay, Upload(ask.ticket, len(payload), ask.frame.fill), payload)

    def _payload(self, frame: Data) -> Buffer:
        """Each item's terms XORed together, or nothing if any term is not here."""

        def gather(number: int, ranges: list[Range], into: memoryview) -> bool:
            return self._replica.gather(frame.stripes[number], ranges, into)

        sums = XorBatch()
        try:
            for item in frame.items:
                sums.add(item.length, cut_to(list(item.terms), item.length))
        except FormatError:
            return b""
        payload, missed = sums.make(gather)
        if missed:
            return b""
        keys = {stripe.key for stripe in frame.stripes}
        for entry in filter(None, map(self._replica.entry_of, keys)):
            order = self._replica.store.downloads.room.order  # A neighbour's request counts too.
            order.on_requested(entry.key, len(payload) / len(keys) / (entry.size or 1), entry.size)
        for key in keys if len(keys) > 1 else ():
            known = keys | self.coded_with(key)
            known = known if len(known) <= _MAX_CODED_WITH else keys
            self._coded_with.put(key, known, len(known))
        return payload
