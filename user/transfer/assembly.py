"""Makes verified blocks of one file from what has arrived and what the user had already."""

import contextlib
import functools
from collections.abc import Callable, Iterator

from srds.coding.model.codes import recovered_strips
from srds.common.model.intervals import Range, chunks
from srds.common.net.node import Node
from srds.common.store.cache import NotCachedError
from srds.common.store.catalogue import Entry, Stripe
from srds.common.store.digest import BLOCK_BYTES, block_range
from srds.common.store.extent import Extent
from srds.common.store.partial_stripe import PartialStripe
from srds.common.store.precode import is_recoverable
from srds.common.sync.replica import Replica
from srds.common.wire.messages import Data
from srds.user.errors import disk_error
from srds.user.transfer.reader import Reader
from srds.user.transfer.repair import Repair

# One step of copying takes about a millisecond, so that frames and heartbeats go on.
_STEP_BYTES, _STEP_RANGES = 1 << 20, 2048


class Assembly:
    """`on_mismatch` hears of a wrong block, by its place in its stripe. Methods that touch the
    disk may raise OSError."""

    def __init__(
        self,
        entry: Entry,
        node: Node,
        replica: Replica,
        repair: Repair,
        on_mismatch: Callable[[PartialStripe, int], None],
    ) -> None:
        self.entry = entry
        self._node, self._replica, self._store = node, replica, replica.store
        self._downloads, self._repair = replica.store.downloads, repair
        self._on_mismatch = on_mismatch
        self._completing: dict[Reader, tuple[PartialStripe, int, Iterator[None]]] = {}
        self._lacked_bytes: dict[Stripe, int] = {}  # What had to come, of those that are arriving.
        self._arrived: dict[Stripe, None] = {}  # An ordered set: those in memory that lack nothing.

    @property
    def worth_keeping(self) -> bool:
        """A file that could never be kept whole does not push out those that can."""
        return self.entry.size <= self._downloads.room.most_bytes

    def receive(self, stripe: Stripe, frame: Data, ranges: list[Range], data: memoryview) -> None:
        if self._downloads.is_finished(stripe.id):
            return
        opened = self._downloads.open(stripe)
        others = (other.key for other in frame.stripes if other != stripe.id)
        opened.fetched_bytes += opened.write(ranges, data, frame.helper, others)
        if opened.in_memory:
            if stripe not in self._lacked_bytes:
                self._lacked_bytes[stripe] = stripe.size - sum(n for _, n in self._held(stripe))
            if opened.fetched_bytes >= self._lacked_bytes[stripe]:
                self._arrived[stripe] = None

    def start_over(self, reader: Reader) -> None:
        """Look at the cache afresh for this reader."""
        self._completing.pop(reader, None)

    def serve(self, reader: Reader, stripe: Stripe) -> bool:
        """Hand over the reader's block, or take a step towards that with what this user has.
        False if something has yet to arrive: bytes, or their hashes."""
        entry, store, start = self.entry, self._store, reader.position
        if start == reader.stop:  # The file is empty.
            reader.hand_over(Extent(start, b"", lambda offset, length: b""))
            return True
        if not self._downloads.opened(stripe) and store.has(entry, start, start + 1):
            if not store.hashes.has(entry):
                return False
            if extent := store.read(entry, start, reader.stop):
                reader.hand_over(extent)
                return True
        opened, block = self._downloads.open(stripe), reader.block - stripe.blocks.start
        if not opened.known.covers(*block_range(block, stripe.size)):
            return self._complete_for(reader, opened)
        if not store.hashes.has(entry):
            return False
        if extent := self._verify(opened, start, reader.stop):
            reader.hand_over(extent)
        return True

    def finish_one(self) -> bool:
        """Work on a stripe that has arrived ahead of its readers, so that it can be written once,
        whole, and be of use to neighbours. Returns whether there is another."""
        if not self._arrived or not self._store.hashes.has(self.entry):
            return False
        del self._arrived[stripe := next(iter(self._arrived))]
        self._lacked_bytes.pop(stripe, None)
        if (
            not (opened := self._downloads.opened(stripe))
            or not opened.in_memory
            or opened.is_verified
        ):
            return bool(self._arrived)
        for _ in self._completed(opened, 0, stripe.size):
            pass  # A stripe in memory is small enough for one step.
        for block in stripe.blocks if opened.known.covers(0, stripe.size) else ():
            if not self._verify(opened, block * BLOCK_BYTES, self.entry.size):
                break
        return bool(self._arrived)

    def _verify(self, opened: PartialStripe, start: int, stop: int) -> Extent | None:
        """As `Store.read`, with all that follows from a right block or a wrong one."""
        block, cache = (start - opened.stripe.offset) // BLOCK_BYTES, self._store.cache
        is_new = block not in opened.verified
        if not (extent := self._store.read_partial(self.entry, opened, start, stop)):
            self._on_mismatch(opened, block)
        elif is_new:
            for key in self._repair.on_match(opened.stripe.id) & cache.held.keys():
                cache.drop(key, damaged=True)
            for wrong in self._repair.culprits(opened, block):
                self._replica.disk_checks.accuse(wrong, self.entry.key)
            try:
                if opened.is_verified:
                    self._downloads.on_verified(opened, keep=self.worth_keeping)
            except OSError as error:  # The client can still be served.
                self._node.complain(str(disk_error(error)))
        return extent

    def _complete_for(self, reader: Reader, opened: PartialStripe) -> bool:
        """Add a little more of what the reader will want of this stripe, if any can be added."""
        stripe = opened.stripe
        stop = max(reader.asked_to, reader.block + 1) * BLOCK_BYTES - stripe.offset
        stop = min(stop, stripe.size)
        if reader not in self._completing or self._completing[reader][:2] != (opened, stop):
            start = reader.block * BLOCK_BYTES - stripe.offset
            self._completing[reader] = (opened, stop, self._completed(opened, start, stop))
        for _ in self._completing[reader][2]:
            return True
        if can_decode := _can_decode(opened):  # Its last symbols have come since.
            self._completing[reader] = (opened, stop, _decoded(opened))
        return can_decode

    def _completed(self, opened: PartialStripe, start: int, stop: int) -> Iterator[None]:
        """Write what is lacking between `start` and `stop` as far as it is held, then decode."""
        stripe = opened.stripe
        if stripe.codes:  # Any of its symbols may be needed.
            start, stop = 0, stripe.address_space
        lacking = [
            gap
            for offset, length in self._held(stripe)
            if (low := max(offset, start)) < (high := min(offset + length, stop))
            for gap in opened.known.gaps(low, high - low)
        ]
        with contextlib.suppress(NotCachedError):
            for ranges, _ in chunks(lacking, _STEP_BYTES, _STEP_RANGES):
                opened.fill(ranges, functools.partial(self._store.gather, self.entry, stripe.id))
                yield
        if _can_decode(opened):
            yield from _decoded(opened)

    def _held(self, stripe: Stripe) -> list[Range]:
        if self._repair.distrust:
            return []
        held = self._store.downloaded(self.entry, stripe) + self._store.cached(stripe)
        if self._replica.outage.is_known:  # Otherwise the server sends them.
            held += self._store.remainders.ranges(self.entry, stripe)
        return held


def _can_decode(opened: PartialStripe) -> bool:
    stripe = opened.stripe
    if not stripe.codes or opened.known.covers(0, stripe.size):
        return False
    return is_recoverable(stripe.size, stripe.codes, opened.known)


def _decoded(opened: PartialStripe) -> Iterator[None]:
    """Recover the MDS-coded parts of the stripe, a little at each step."""

    def read(offset: int, length: int) -> bytes:
        return bytes(opened.read(offset, length))

    for code in opened.stripe.codes:
        for strip in recovered_strips(code, code.whole_symbols(opened.known), read):
            for address, data in strip:
                opened.write([(address, len(data))], data)
            yield
