"""Sets of byte positions."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator

Range = tuple[int, int]
"""(offset, length) in bytes."""


class Intervals:
    """A set of positions, kept as sorted ranges that neither touch nor overlap."""

    def __init__(self, ranges: Iterable[Range] = ()) -> None:
        self._edges: list[int] = []  # start, stop, start, stop, ...
        self.total = 0
        for offset, length in ranges:
            self.add(offset, length)

    def __iter__(self) -> Iterator[Range]:
        edges = self._edges
        return ((a, b - a) for a, b in zip(edges[::2], edges[1::2], strict=True))

    def __len__(self) -> int:
        return len(self._edges) // 2

    def add(self, offset: int, length: int) -> list[Range]:
        """Add a range, and return the parts of it that are new."""
        if not length:
            return []
        edges, stop = self._edges, offset + length
        place = bisect_right(edges, offset)
        if place % 2 == 0 and (place == len(edges) or edges[place] >= stop):  # All of it is new.
            self.total += length
            before = place > 0 and edges[place - 1] == offset
            after = place < len(edges) and edges[place] == stop
            edges[place - before : place + after] = (offset, stop)[before : 2 - after]
            return [(offset, length)]
        first, last = bisect_left(edges, offset), bisect_right(edges, stop)
        new = self.gaps(offset, length)
        for _, size in new:
            self.total += size
        edges[first:last] = [offset] * (first % 2 == 0) + [stop] * (last % 2 == 0)
        return new

    def covers(self, offset: int, length: int) -> bool:
        place = bisect_right(self._edges, offset)
        return not length or (place % 2 == 1 and self._edges[place] >= offset + length)

    def first_within(self, offset: int, length: int) -> Range | None:
        """The first of the parts that `within` gives."""
        edges, stop = self._edges, offset + length
        place = bisect_right(edges, offset) // 2 * 2
        if place == len(edges) or (start := max(edges[place], offset)) >= stop:
            return None
        return start, min(edges[place + 1], stop) - start

    def within(self, offset: int, length: int) -> list[Range]:
        """The parts of this range that are in the set."""
        return self._parts(offset, length, inside=True)

    def gaps(self, offset: int, length: int) -> list[Range]:
        """The parts of this range that are not in the set."""
        return self._parts(offset, length, inside=False)

    def _parts(self, offset: int, length: int, *, inside: bool) -> list[Range]:
        edges, stop = self._edges, offset + length
        first, last = bisect_right(edges, offset), bisect_left(edges, stop)
        points = [offset, *edges[first:last], stop][(first + inside) % 2 :]
        return [(a, b - a) for a, b in zip(points[::2], points[1::2], strict=False) if b > a]


def joined(ranges: Iterable[Range]) -> list[Range]:
    """The same positions in the same order, with ranges that follow on from each other as one."""
    result: list[Range] = []
    start = stop = -1
    for offset, length in ranges:
        if offset == stop:
            result[-1] = (start, offset + length - start)
        else:
            start = offset
            result.append((offset, length))
        stop = offset + length
    return result


def chunks(
    ranges: Iterable[Range], limit: int, max_ranges: int, skip: int = 0
) -> Iterator[tuple[list[Range], int]]:
    """The ranges past their first `skip` bytes, in chunks of at most `limit` bytes, with sizes."""
    chunk: list[Range] = []
    size = 0
    for offset, length in ranges:
        skipped = min(skip, length)
        offset, length, skip = offset + skipped, length - skipped, skip - skipped
        while length:
            step = min(length, limit - size)
            chunk.append((offset, step))
            offset, length, size = offset + step, length - step, size + step
            if size == limit or len(chunk) == max_ranges:
                yield chunk, size
                chunk, size = [], 0
    if chunk:
        yield chunk, size
