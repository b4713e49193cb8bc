"""Makes verified blocks of one file from what has arrived and what the user had already."""

from collections.abc import Callable, Iterator
from enum import Enum, auto
from functools import partial

from srds.common.model.intervals import Range
from srds.common.store.cache import NotCachedError
from srds.common.store.catalogue import Entry, Stripe
from srds.common.store.digest import BLOCK_BYTES, block_count, block_range
from srds.common.wire.messages import Data
from srds.common.wire.packing import Buffer
from srds.user.disk.checked_block import CheckedBlob
from srds.user.disk.memory_stripe import LentBytes, MemoryStripe
from srds.user.disk.open_stripe import OpenStripe, unfilled
from srds.user.disk.own_bytes import OwnBytes
from srds.user.errors import disk_error
from srds.user.transfer.block_hashes import BlockHashes
from srds.user.transfer.interfaces import Host
from srds.user.transfer.reader import Reader
from srds.user.transfer.repair import Repair

OnMismatch = Callable[[Stripe, OpenStripe | None, int], None]
"""Hears of a wrong block: its stripe, where that lies unless in the cache, and its place there."""


class Step(Enum):
    """What came of one step towards a reader's block."""

    BUSY = auto()  # It was handed over, or the next step can follow at once.
    LACKING = auto()  # Something has yet to arrive: bytes, or their hashes.


class Assembly:
    """Methods that touch the disk may raise OSError."""

    def __init__(
        self, entry: Entry, host: Host, own: OwnBytes, repair: Repair, on_mismatch: OnMismatch
    ) -> None:
        self.entry = entry
        self.hashes = BlockHashes(entry, own.downloads.hashes(entry.key))
        self._host, self._own, self._downloads = host, own, own.downloads
        self._repair, self._on_mismatch = repair, on_mismatch
        self._copies: dict[Reader, tuple[OpenStripe, int, Iterator[None]]] = {}
        self._arrived: dict[Stripe, None] = {}  # An ordered set: those in memory that lack nothing.

    @property
    def worth_keeping(self) -> bool:
        """A file that could never be kept whole does not push out those that can."""
        return self.entry.size <= self._downloads.room_bytes

    def receive(self, stripe: Stripe, frame: Data, ranges: list[Range], data: memoryview) -> None:
        opened = self._downloads.open(stripe)
        others = (other.key for other in frame.stripes if other != stripe.id)
        opened.receive(ranges, data, frame.helper, others)
        if isinstance(opened, MemoryStripe) and not opened.finished:
            if opened.awaited_bytes is None:
                opened.awaited_bytes = stripe.size - sum(size for _, size in self._held(stripe))
            if opened.fetched_bytes >= opened.awaited_bytes:
                self._arrived[stripe] = None

    def forget_copy(self, reader: Reader) -> None:
        """Look at the cache afresh for this reader."""
        self._copies.pop(reader, None)

    def serve(self, reader: Reader, stripe: Stripe) -> Step:
        """Hand over the reader's block, or work towards that with what this user has."""
        block = reader.block - stripe.offset // BLOCK_BYTES
        if reader.position == reader.stop:  # The file is empty, or only its hashes are wanted.
            if not self.hashes.ready:
                return Step.LACKING
            reader.hand_over(LentBytes(memoryview(b"")), 0)
            return Step.BUSY
        if step := self._serve_from_cache(reader, stripe, block):
            return step
        opened = self._downloads.open(stripe)
        if not opened.known.covers(*block_range(block, stripe.size)):
            return Step.BUSY if self._copy(reader, opened) or opened.decode() else Step.LACKING
        if not self.hashes.ready:
            return Step.LACKING
        offset, length = block_range(block, stripe.size)
        if self._check(opened, block, content := opened.read(offset, length)):
            blob = CheckedBlob(opened.lend(), offset, content)
            reader.hand_over(blob, reader.position - stripe.offset)
        return Step.BUSY

    def finish_one(self) -> bool:
        """Work on a stripe that has arrived ahead of its readers, so that it can be written once,
        whole, and be of use to neighbours. Returns whether there was one."""
        if not self.hashes.ready or not (stripe := next(iter(self._arrived), None)):
            return False
        opened = self._downloads.in_memory(stripe)
        if opened and not opened.known.covers(0, stripe.size):
            for _ in self._copying(opened, 0, stripe.size):
                pass  # A stripe in memory is small enough for one step.
            if opened.decode():
                return True
        del self._arrived[stripe]
        if opened and opened.known.covers(0, stripe.size):
            for block in range(block_count(stripe.size)):
                if not self._check(opened, block, opened.read(*block_range(block, stripe.size))):
                    break
        return True

    def _serve_from_cache(self, reader: Reader, stripe: Stripe, block: int) -> Step | None:
        """A file that is cached whole is read from there, and never enters the downloads."""
        if self._repair.distrust or not self._own.is_cached_whole(self.entry):
            return None
        if not self.hashes.ready:
            return Step.LACKING
        offset, length = block_range(block, stripe.size)
        try:
            self._own.cache.gather(stripe.id, [(offset, length)], data := unfilled(length))
        except NotCachedError:
            return None
        if self.hashes.matches(reader.block, data):
            reader.hand_over(LentBytes(data), reader.position % BLOCK_BYTES)
        else:
            self._on_mismatch(stripe, None, block)
        return Step.BUSY

    def _check(self, opened: OpenStripe, block: int, content: Buffer) -> bool:
        """Whether this block of the stripe is right. Unlike the disk, memory is checked once."""
        stripe, repair, cache = opened.stripe, self._repair, self._own.cache
        if isinstance(opened, MemoryStripe) and block in opened.checked:
            return True
        if not self.hashes.matches(stripe.offset // BLOCK_BYTES + block, content):
            self._on_mismatch(stripe, opened, block)
            return False
        for key in repair.on_match(stripe.id) & cache.held.keys():
            cache.drop(key, damaged=True)
        for helper, coded_with in repair.culprits(opened, block).items():
            self._host.blame(helper, self.entry.key, coded_with)
        if opened.on_checked(block):
            try:
                self._downloads.on_finished(opened, keep=self.worth_keeping)
            except OSError as error:  # The client can still be served from memory.
                self._host.complain(str(disk_error(error)))
        return True

    def _copy(self, reader: Reader, opened: OpenStripe) -> bool:
        """Copy a little more of what the reader will want of this stripe, if any is left."""
        stripe = opened.stripe
        stop = max(reader.asked_to, reader.block + 1) * BLOCK_BYTES - stripe.offset
        stop = min(stop, stripe.size)
        if reader not in self._copies or self._copies[reader][:2] != (opened, stop):
            start = reader.block * BLOCK_BYTES - stripe.offset
            self._copies[reader] = (opened, stop, self._copying(opened, start, stop))
        return next(self._copies[reader][2], self) is not self

    def _copying(self, opened: OpenStripe, start: int, stop: int) -> Iterator[None]:
        gather = partial(self._own.gather, self.entry, opened.stripe.id)
        return opened.copy_from(self._held(opened.stripe), gather, start, stop)

    def _held(self, stripe: Stripe) -> list[Range]:
        if self._repair.distrust:
            return []
        return self._own.downloaded(self.entry, stripe) + self._own.cached(stripe)
