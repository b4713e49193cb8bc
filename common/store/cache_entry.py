"""The file that holds a node's part of one library file. See docs/formats.md."""

import itertools
import struct
import zlib
from array import array
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence

from srds.common.model.intervals import Range
from srds.common.model.packing import FormatError, pack, unpack
from srds.common.store.catalogue import Entry
from srds.common.store.storage import Blob
from srds.common.wire.fields import StripeId

HEADER = struct.Struct("<4sBI")  # Magic, format, bytes of index.
CHECKSUM_BYTES = 16
_MAGIC = b"SRDC"
_ONE_STRIPE, _STRIPED = 1, 2  # The formats.
_MAX_INDEX_BYTES = 64 << 20

Placed = tuple[int, int, int]
"""An offset and a length, and the position at which those bytes lie in an entry."""


class NotCachedError(Exception):
    """The cache does not have those bytes, or no longer does."""


def entry_head(entry: Entry, each: Sequence[Range], last: Sequence[Range]) -> bytes:
    """What comes before the data, given the ranges held of the last stripe and of each other."""
    index: object = _gaps_and_lengths(last)
    if entry.stripe_bytes:
        index = (entry.stripe_bytes, entry.stripe_count - 1, _gaps_and_lengths(each), index)
    packed = zlib.compress(pack(index), 1)
    return (
        HEADER.pack(_MAGIC, _STRIPED if entry.stripe_bytes else _ONE_STRIPE, len(packed)) + packed
    )


def _gaps_and_lengths(ranges: Sequence[Range]) -> list[int]:
    """These repeat, so the index compresses well."""
    ends = [0, *(offset + length for offset, length in ranges)]
    return [n for (at, size), end in zip(ranges, ends, strict=False) for n in (at - end, size)]


class EntryIndex:
    """An entry's head, read. Its data begins at `first`. Raises FormatError."""

    def __init__(self, head: bytes) -> None:
        self.first = _head_bytes(head)
        try:
            index = zlib.decompressobj().decompress(head[HEADER.size :], _MAX_INDEX_BYTES)
            self.stripe_bytes, self.last_index, each, last = (
                unpack(index, tuple[int, int, list[int], list[int]])
                if HEADER.unpack_from(head)[1] == _STRIPED
                else (0, 0, [], unpack(index, list[int]))
            )
            self._last = StripeIndex(last)
            self._each = StripeIndex(each) if each else _NO_RANGES
        except (OverflowError, zlib.error) as error:
            raise FormatError(f"the index of a cache entry is damaged: {error}") from None
        if self.first != len(head) or min(self.stripe_bytes, self.last_index) < 0:
            raise FormatError("the head of a cache entry is damaged")
        self.data_bytes = self.last_index * self._each.size + self._last.size

    def find(self, stripe: StripeId) -> tuple["StripeIndex", int]:
        """The stripe's index, and where its data begins in the entry."""
        if stripe.stripe_bytes != self.stripe_bytes or stripe.index > self.last_index:
            raise NotCachedError
        return self.of_stripe(stripe.index)

    def of_stripe(self, number: int) -> tuple["StripeIndex", int]:
        index = self._last if number == self.last_index else self._each
        return index, self.first + number * self._each.size

    def plain(self, start: int, stop: int) -> Iterator[Placed]:
        """What the entry has of these bytes of the file, however that was cut into stripes.
        `stop` is within the file, so no parity is among them."""
        step = self.stripe_bytes or stop
        for number in range(start // step, -(-stop // step)) if start < stop else ():
            (index, first), base = self.of_stripe(number), number * step
            low = max(start - base, 0)
            for offset, length, position in index.within(low, min(stop - base, step) - low):
                yield base + offset, length, first + position


class OpenEntry(EntryIndex):
    def __init__(self, blob: Blob) -> None:
        self.blob = blob
        super().__init__(blob.read(0, _head_bytes(blob.read(0, HEADER.size))))
        if self.first + self.data_bytes + CHECKSUM_BYTES != blob.fingerprint()[0]:
            raise FormatError("the entry is not as long as its index says")


def _head_bytes(start: bytes) -> int:
    magic, version, index_bytes = HEADER.unpack_from(start.ljust(HEADER.size, b"\0"))
    if magic != _MAGIC or version not in (_ONE_STRIPE, _STRIPED) or index_bytes > _MAX_INDEX_BYTES:
        raise FormatError("not a cache entry of this format")
    return HEADER.size + int(index_bytes)


class StripeIndex:
    """The ranges that an entry has of one stripe. They lie end to end, `size` bytes in all."""

    def __init__(self, numbers: list[int]) -> None:
        if len(numbers) % 2:
            raise FormatError("the index ends in the middle of a range")
        if min(numbers, default=0) < 0:
            raise FormatError("the index has a gap or a length below zero")
        edges = array("Q", itertools.accumulate(numbers))
        self.starts, self.stops = edges[::2], edges[1::2]
        self.positions = array("Q", itertools.accumulate(numbers[1::2], initial=0))
        self.size = self.positions[-1]

    def ranges(self) -> Iterator[Range]:
        return ((a, b - a) for a, b in zip(self.starts, self.stops, strict=True))

    def within(self, offset: int, length: int) -> Iterator[Placed]:
        """The parts of this range that the entry has."""
        starts, stops, stop = self.starts, self.stops, offset + length
        place = bisect_right(stops, offset)
        while place < len(starts) and starts[place] < stop:
            low, high = max(starts[place], offset), min(stops[place], stop)
            yield low, high - low, self.positions[place] + low - starts[place]
            place += 1

    def addresses(self, position: int, length: int) -> Iterator[Range]:
        """The inverse of `locate`: the ranges of the stripe whose bytes lie at these positions."""
        positions, stop = self.positions, position + length
        place = bisect_right(positions, position) - 1
        while place < len(self.starts) and positions[place] < stop:
            low, high = max(positions[place], position), min(positions[place + 1], stop)
            yield self.starts[place] + low - positions[place], high - low
            place += 1

    def locate(self, ranges: Iterable[Range], limit: int, first: int) -> Iterator[Range]:
        """Where the first `limit` bytes of these ranges of the stripe lie in the entry."""
        starts, stops, positions = self.starts, self.stops, self.positions
        for offset, length in ranges:
            if length > limit:
                length = limit
            place = bisect_right(starts, offset) - 1
            if place < 0 or offset + length > stops[place]:
                raise NotCachedError
            yield first + positions[place] + offset - starts[place], length
            if not (limit := limit - length):
                return
        raise NotCachedError


_NO_RANGES = StripeIndex([])
