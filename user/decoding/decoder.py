"""Recover a user's own terms from a frame, by cancelling the others with its cache."""

from collections.abc import Container, Iterator

import numpy as np

from srds.coding.model.xor_batch import XorBatch
from srds.common.model.intervals import Intervals, Range
from srds.common.model.packing import FormatError, unpack_ranges
from srds.common.store.cache import Cache, NotCachedError
from srds.common.wire.fields import StripeId
from srds.common.wire.messages import Data, WireTerm
from srds.user.decoding.shares import Shares

_Sum = tuple[WireTerm, tuple[WireTerm, ...]]
"""A term for this user, and all the terms of its item."""


class Decoder:
    def __init__(self, name: str, cache: Cache, max_waiting_bytes: int) -> None:
        self._name, self._cache, self._shares = name, cache, Shares(max_waiting_bytes)

    def decode(
        self, frame: Data, payload: memoryview, wanted: Container[bytes]
    ) -> Iterator[tuple[StripeId, list[Range], memoryview]]:
        """(stripe, ranges, their bytes). A term that the cache cannot uncover is skipped."""
        sums, data = self._sums(frame, payload, wanted)
        missed: list[Range] = []
        if any(len(terms) > 1 for _, terms in sums):
            data, missed = self._cancel(frame, sums, data)
        for stripe, ranges, start, stop in _runs(sums, Intervals(missed)):
            yield frame.stripes[stripe], ranges, data[start:stop]

    def _sums(
        self, frame: Data, payload: memoryview, wanted: Container[bytes]
    ) -> tuple[list[_Sum], memoryview]:
        """The sums in which this user has a term, and their bytes end to end."""
        if self._name not in frame.users:
            raise FormatError("the frame is not for this user")
        me, is_wanted = frame.users.index(self._name), [one.key in wanted for one in frame.stripes]
        sums: list[_Sum] = []
        pieces: list[memoryview] = []
        position, is_payload = 0, True  # Most often, the payload is just those bytes.
        for item in frame.items:
            if item.stored:
                raise FormatError("the frame is not for this user")
            data, position = payload[position : position + item.length], position + item.length
            owns = [term for term in item.terms if term.length and me in term.users]
            found = [data]
            if item.share and owns:
                owns = list({term.sum: term for term in owns}.values())
                solved = self._shares.add(item.share, bytes(data), [term.sum for term in owns])
                found = [memoryview(one) for one in solved or ()]
            is_payload = is_payload and not item.share
            for own, one in zip(owns, found, strict=False):
                if len(one) < own.length:
                    raise FormatError("a term is longer than its sum")
                if is_wanted[own.stripe]:
                    sums.append((own, item.terms))
                    pieces.append(one[: own.length])
        if is_payload and sum(map(len, pieces)) == len(payload):
            return sums, payload
        return sums, memoryview(b"".join(pieces))

    def _cancel(
        self, frame: Data, sums: list[_Sum], data: memoryview
    ) -> tuple[memoryview, list[Range]]:
        def gather(stripe: int, ranges: list[Range], into: memoryview) -> bool:
            try:
                self._cache.gather(frame.stripes[stripe], ranges, into)
            except NotCachedError:
                return False
            return True

        others = XorBatch()
        for own, terms in sums:
            cancelled = [term for term in terms if term is not own and term.sum == own.sum]
            others.add(own.length, cut_to(cancelled, own.length))
        result, missed = others.make(gather)
        uncovered = np.frombuffer(result, np.uint8)
        uncovered ^= np.frombuffer(data, np.uint8)
        return result, missed


def cut_to(terms: list[WireTerm], length: int) -> list[tuple[int, int, list[Range]]]:
    """The first `length` bytes of each, as `XorBatch` takes them."""
    return [
        (term.stripe, size, _first_ranges(term, size))
        for term in terms
        if (size := min(term.length, length))
    ]


def _first_ranges(term: WireTerm, length: int) -> list[Range]:
    """Where the term's first `length` bytes lie."""
    ranges = unpack_ranges(term.ranges)
    for place, (offset, size) in enumerate(ranges):
        if size >= length:
            ranges[place:] = [(offset, length)]
            return ranges
        length -= size
    raise FormatError("a term is longer than its ranges")


def _runs(sums: list[_Sum], missed: Intervals) -> Iterator[tuple[int, list[Range], int, int]]:
    """Terms that follow each other in one stripe, as one: its ranges, and where its bytes lie."""
    stripe, ranges, start, position = -1, list[Range](), 0, 0
    for term, _ in sums:
        is_missed = missed.total and missed.covers(position, 1)
        if ranges and (term.stripe != stripe or is_missed):
            yield stripe, ranges, start, position
            ranges = []
        if not is_missed:
            stripe, start = term.stripe, start if ranges else position
            ranges += _first_ranges(term, term.length)
        position += term.length
    if ranges:
        yield stripe, ranges, start, position
