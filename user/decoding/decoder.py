"""Recover a user's own terms from a frame, by cancelling the others with its cache."""

from collections.abc import Container, Iterator

from srds.coding.model.xor_batch import XorBatch
from srds.common.model.intervals import Range
from srds.common.store.cache import Cache, NotCachedError
from srds.common.wire.fields import StripeId
from srds.common.wire.messages import Data, WireTerm
from srds.common.wire.packing import Buffer, FormatError, unpack_ranges
from srds.user.decoding.shares import Shares


class Decoder:
    def __init__(self, name: str, cache: Cache, max_waiting_bytes: int) -> None:
        self._name, self._cache, self._shares = name, cache, Shares(max_waiting_bytes)

    def decode(
        self, frame: Data, payload: memoryview, wanted: Container[bytes]
    ) -> Iterator[tuple[StripeId, list[Range], memoryview]]:
        """(stripe, ranges, their bytes). A term that the cache cannot uncover is skipped."""
        owns, sums, others, position = [], [], XorBatch(), 0
        for own, terms, data in self._sums(frame, payload, wanted):
            if len(data) < (length := own.length):
                raise FormatError("a term is longer than its sum")
            for term in terms:
                if term is not own and term.sum == own.sum and term.length:
                    size = min(term.length, length)
                    others.add(term.stripe, position, size, first_ranges(term, size))
            owns.append(own)
            sums.append(data[:length])
            position += length

        def gather(stripe: int, ranges: list[Range], into: memoryview) -> bool:
            try:
                self._cache.gather(frame.stripes[stripe], ranges, into)
            except NotCachedError:
                return False
            return True

        data = bytearray().join(sums)
        missed = others.apply(data, gather)
        for stripe, ranges, start, stop in _runs(owns, missed):
            yield frame.stripes[stripe], ranges, memoryview(data)[start:stop]

    def _sums(
        self, frame: Data, payload: memoryview, wanted: Container[bytes]
    ) -> Iterator[tuple[WireTerm, tuple[WireTerm, ...], Buffer]]:
        """Each term for this user, with all the terms of its item, and the sum that it is in."""
        if self._name not in frame.users or any(item.stored for item in frame.items):
            raise FormatError("the frame is not for this user")
        me, position = frame.users.index(self._name), 0
        for item in frame.items:
            data, position = payload[position : position + item.length], position + item.length
            owns = {term.sum: term for term in item.terms if me in term.users and term.length}
            if not owns:
                continue
            sums = self._shares.add(item.share, bytes(data), list(owns)) if item.share else [data]
            for own, found in zip(owns.values(), sums or (), strict=False):
                if frame.stripes[own.stripe].key in wanted:
                    yield own, item.terms, found


def first_ranges(term: WireTerm, length: int) -> list[Range]:
    """Where the term's first `length` bytes lie."""
    ranges = unpack_ranges(term.ranges)
    for place, (offset, size) in enumerate(ranges):
        if size >= length:
            ranges[place:] = [(offset, length)]
            return ranges
        length -= size
    raise FormatError("a term is longer than its ranges")


def _runs(terms: list[WireTerm], missed: set[int]) -> Iterator[tuple[int, list[Range], int, int]]:
    """Terms that follow each other in one stripe, as one: its ranges, and where its bytes lie."""
    stripe, ranges, start, position = -1, list[Range](), 0, 0
    for term in terms:
        if ranges and (term.stripe != stripe or position in missed):
            yield stripe, ranges, start, position
            ranges = []
        if position not in missed:
            stripe, start = term.stripe, start if ranges else position
            ranges += first_ranges(term, term.length)
        position += term.length
    if ranges:
        yield stripe, ranges, start, position
