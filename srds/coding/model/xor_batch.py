"""Make the XOR sums of a frame, with one read for each stripe and not for each term."""

from collections.abc import Callable, Iterator

import numpy as np

from srds.common.model.intervals import Range

_READ_BYTES = 128 << 10  # A read stays in the processor's cache until it has been used.

Gather = Callable[[int, list[Range], memoryview], bool]
"""Fills a buffer with ranges of the stripe of that number, and says whether it could."""

_Term = tuple[int, int, list[Range]]


class XorBatch:
    """Sums that lie end to end. The server makes them to send, and a user to cancel them.

    A sum's first term is read straight into its place, if it is as long as the sum.
    """

    def __init__(self) -> None:
        self.length = 0
        self._in_place: list[tuple[int, int, int, list[Range]]] = []  # With its stripe first.
        self._cleared: list[Range] = []
        self._others: dict[int, list[_Term]] = {}

    def add(self, length: int, terms: list[tuple[int, int, list[Range]]]) -> None:
        """A sum. Each term is a stripe, a length and ranges. Shorter ones are padded with zeros."""
        position, is_filled = self.length, False
        for stripe, size, ranges in terms:
            if size == length and not is_filled:
                is_filled = True
                self._in_place.append((stripe, position, size, ranges))
            else:
                self._others.setdefault(stripe, []).append((position, size, ranges))
        if not is_filled:
            self._cleared.append((position, length))
        self.length += length

    def make(self, gather: Gather) -> tuple[memoryview, list[Range]]:
        """The sums, and the places in them where a term could not be read."""
        sums, missed = np.empty(self.length, np.uint8), []
        target = sums.data
        for position, length in self._cleared:
            sums[position : position + length] = 0
        for stripe, position, length, ranges in _joined(self._in_place):
            if not gather(stripe, ranges, target[position : position + length]):
                sums[position : position + length] = 0
                missed.append((position, length))
        for stripe, terms in self._others.items():
            for group, size in _groups(terms):
                read, start = np.empty(size, np.uint8), 0
                if not gather(stripe, [one for _, _, ranges in group for one in ranges], read.data):
                    missed += [(position, length) for position, length, _ in group]
                    continue
                for position, length, _ in group:
                    part = sums[position : position + length]
                    part ^= read[start : start + length]
                    start += length
        return target, missed


def _joined(
    terms: list[tuple[int, int, int, list[Range]]],
) -> Iterator[tuple[int, int, int, list[Range]]]:
    """Terms of one stripe that follow each other, as one."""
    last, start, stop, together = -1, 0, 0, list[Range]()
    for stripe, position, length, ranges in terms:
        if stripe != last or position != stop:
            if together:
                yield last, start, stop - start, together
            last, start, together = stripe, position, []
        together += ranges
        stop = position + length
    if together:
        yield last, start, stop - start, together


def _groups(terms: list[_Term]) -> Iterator[tuple[list[_Term], int]]:
    first = size = 0
    for count, (_, length, _) in enumerate(terms, 1):
        size += length
        if size >= _READ_BYTES or count == len(terms):
            yield terms[first:count], size
            first, size = count, 0
