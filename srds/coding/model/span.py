"""Byte strings described by the ranges of a file that they are made of."""

from bisect import bisect_right
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from srds.coding.model.arrays import Amount, Ints
from srds.common.model.intervals import joined


class RangeList:
    """Ranges of one file laid end to end. A planner cuts it, and never copies its ranges."""

    __slots__ = ("ends", "offsets")

    def __init__(self, offsets: Ints, lengths: Ints) -> None:
        self.offsets, self.ends = _plain(offsets), _plain(np.cumsum(lengths))

    def whole(self) -> "Span":
        return self.span(0, int(self.ends[-1]) if len(self.ends) else 0)

    def span(self, start: Amount, stop: Amount) -> "Span":
        return Span(stop - start, ((self, start, stop),) if stop > start else ())

    def ranges(self, start: Amount, stop: Amount) -> list[tuple[Any, Any]]:
        ends, offsets, found = self.ends, self.offsets, []
        place = bisect_right(ends, start)
        skipped = start - ends[place - 1] if place else start
        while start < stop:
            if (end := ends[place]) > start:
                found.append((offsets[place] + skipped, (end if end < stop else stop) - start))
            start, skipped, place = end, 0, place + 1
        return found


def _plain(numbers: Ints) -> Any:
    """A memoryview gives plain integers, which are searched much faster than numpy's."""
    return numbers if numbers.dtype.hasobject else numbers.data


Stretch = tuple[RangeList, Amount, Amount]
"""A range list from one position to another."""


class Span(NamedTuple):
    """Some bytes of one file, in order: `length` of them, read from these stretches."""

    length: Amount = 0
    stretches: tuple[Stretch, ...] = ()

    @staticmethod
    def join(spans: Iterable["Span"]) -> "Span":
        parts = list(spans)
        if len(parts) == 1:
            return parts[0]
        stretches = tuple(stretch for part in parts for stretch in part.stretches)
        return Span(sum(part.length for part in parts), stretches)

    def cut(self, start: Amount, stop: Amount) -> "Span":
        """The bytes from `start` to `stop`, or as many of them as there are."""
        if start <= 0 and stop >= self.length:
            return self
        kept = []
        position: Amount = 0
        for source, first, last in self.stretches:
            low, high = max(first, first + start - position), min(last, first + stop - position)
            if high > low:
                kept.append((source, low, high))
            position += last - first
        return Span(max(0, min(stop, self.length) - start), tuple(kept))

    def ranges(self) -> list[tuple[Any, Any]]:
        """(offset, length) pairs, with neighbours merged."""
        return joined(
            [one for source, start, stop in self.stretches for one in source.ranges(start, stop)]
        )


def grouped_spans(offsets: Ints, lengths: Ints, labels: Ints) -> dict[int, Span]:
    """One span for each label, holding the ranges that carry it. Empty spans are left out."""
    if not len(labels):
        return {}
    order = np.argsort(labels.astype(np.min_scalar_type(int(labels.max()))), kind="stable")
    labels = labels[order]
    source = RangeList(offsets[order], lengths[order])
    last = np.flatnonzero(np.append(labels[1:] != labels[:-1], True))
    stops = np.asarray(source.ends)[last].tolist()
    return {
        label: Span(stop - start, ((source, start, stop),))
        for label, start, stop in zip(labels[last].tolist(), [0, *stops], stops, strict=False)
        if stop > start
    }
