"""A cache entry while its bytes arrive."""

import contextlib
import struct
from collections.abc import Generator, Iterable

from blake3 import blake3
from xxhash import xxh3_128

from srds.common.model.intervals import Range
from srds.common.model.packing import Buffer, FormatError
from srds.common.store.cache_entry import CHECKSUM_BYTES, EntryIndex, NotCachedError, StripeIndex
from srds.common.store.catalogue import Entry
from srds.common.store.partial import PARTIAL, Partial
from srds.common.store.storage import Folder
from srds.common.wire.fields import StripeId
from srds.common.wire.fill_messages import Index

STEP_BYTES = 2 << 20  # Read or written between two turns of the node's loop.
_SMALL_BYTES = 2 << 20  # Such an entry of one stripe is put together in memory.
_PROGRESS = struct.Struct("<Q8x")  # In the checksum's place: how many leading stripes are whole.


class Draft(Partial):
    """Its ranges are positions in the entry. The methods on stripes take a stripe's addresses.

    A `doubted` draft is not read before it has matched its hash: a helper wrote to it, or it was
    used for a block that was wrong.
    """

    def __init__(
        self, folder: Folder, name: str, entry: Entry, index: Index, *, begun: bool
    ) -> None:
        """It is `begun` if the disk has a draft of this name from before the node started."""
        self.entry, self.index = entry, EntryIndex(index.head)
        shape = (self.index.stripe_bytes, self.index.last_index + 1)
        if shape != (entry.stripe_bytes, entry.stripe_count):
            raise FormatError("an index is not cut into stripes as its file is")
        if self.index.data_bytes > entry.address_space:
            raise FormatError("an index is longer than its file")
        self.key, self.doubted = entry.key, False
        self.known_bytes = 0  # Of the entry's data.
        self._head, self._digest = index.head, index.digest
        self._end = self.index.first + self.index.data_bytes
        self._whole_stripes = 0
        small = self._end <= _SMALL_BYTES and not self.index.last_index
        super().__init__(folder, name, self._end + CHECKSUM_BYTES, in_memory=small)
        if begun and not (self.index.last_index and self._resume()):
            self.remove()

    @property
    def is_complete(self) -> bool:
        return self.known_bytes == self.index.data_bytes

    def known_of_stripe(self, number: int) -> list[Range]:
        index, first = self.index.of_stripe(number)
        return [
            address
            for position, length in self.known.within(first, index.size)
            for address in index.addresses(position - first, length)
        ]

    def gather_stripe(self, stripe: StripeId, ranges: Iterable[Range], into: memoryview) -> None:
        index, first = self.index.find(stripe)
        places = list(index.locate(ranges, len(into), first))
        if not all(self.known.covers(*place) for place in places):
            raise NotCachedError
        self.gather(places, into)

    def write_stripe(self, number: int, ranges: list[Range], data: Buffer, helper: str = "") -> int:
        """As `write`. Addresses that the entry is not to hold are passed over."""
        index, first = self.index.of_stripe(number)
        try:
            places = list(index.locate(ranges, len(data), first))
        except NotCachedError:
            places, data = _held_only(index, first, ranges, memoryview(data))
        if not places:
            return 0
        self._write_head()
        new_bytes = self.write(places, data, helper)
        self.known_bytes += new_bytes
        if helper and new_bytes:
            self.doubted = True
        if self.index.last_index:
            self._note_progress()
        return new_bytes

    def seal(self) -> Generator[None, None, bool]:
        """Add the checksum, if the bytes are those that the server vouched for."""
        self._write_head()
        digest, checksum = blake3(), xxh3_128()
        for offset in range(0, self._end, STEP_BYTES):
            if offset:
                yield
            digest.update(data := self.read(offset, min(STEP_BYTES, self._end - offset)))
            checksum.update(data)
        if sound := digest.digest() == self._digest:
            self._put([(self._end, memoryview(checksum.digest()))])
        return sound

    def _write_head(self) -> None:
        if not self.known.total:
            self.write([(0, len(self._head))], self._head)
            if self.index.last_index:
                self._put_on_disk([(self._end, _PROGRESS.pack(0))])

    def _note_progress(self) -> None:
        if stripe_bytes := self.index.of_stripe(0)[0].size:
            _, leading_bytes = self.known.first_within(0, self.size) or (0, 0)
            count = (leading_bytes - self.index.first) // stripe_bytes
            if count > self._whole_stripes:
                self._whole_stripes = count
                self._put_on_disk([(self._end, _PROGRESS.pack(count))])

    def _resume(self) -> bool:
        """Take up the leading stripes of a draft from before a restart, if there is one."""
        stripe_bytes, head = self.index.of_stripe(0)[0].size, self._head
        with (
            contextlib.suppress(OSError),
            contextlib.closing(self._folder.open(self.name + PARTIAL)) as blob,
        ):
            if stripe_bytes and blob.read(0, len(head)) == head:
                size = blob.fingerprint()[0]
                count = (size - len(head)) // stripe_bytes  # Release 0.2.0 wrote drafts in order.
                if size == self.size:
                    (count,) = _PROGRESS.unpack(blob.read(self._end, CHECKSUM_BYTES))
                self._whole_stripes = count = min(count, self.index.last_index)
                self._put_on_disk([(self._end, _PROGRESS.pack(count))])
                blob.truncate(self.size)
                self.known_bytes = count * stripe_bytes
                self.known.add(0, len(head) + self.known_bytes)
                return True
        return False


def _held_only(
    index: StripeIndex, first: int, ranges: list[Range], data: memoryview
) -> tuple[list[Range], bytes]:
    """Those of these bytes that the entry is to hold, and their positions in it."""
    places, pieces, at = [], [], 0
    for offset, length in ranges:
        for start, size, position in index.within(offset, length):
            places.append((first + position, size))
            pieces.append(data[at + start - offset :][:size])
        at += length
    return places, b"".join(pieces)
