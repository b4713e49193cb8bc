"""Who holds given bytes of a round's files. Sets of users are masks, with user k as bit k."""

from bisect import bisect_right

from srds.coding.model.arrays import Amount, distinct_rows, mask_of
from srds.coding.model.demand import Demand
from srds.coding.model.layout import Layout
from srds.coding.model.span import Span

Run = tuple[Amount, Amount, int, int]
"""Bytes of one piece: their offset and length, who caches them, and who has them as a download."""


class HolderIndex:
    def __init__(self, demand: Demand) -> None:
        self._layouts = demand.layouts
        self._copies = {file: mask_of(users) for file, users in demand.copies.items()}
        self._pieces: dict[tuple[int, int], tuple[list[int], list[int]]] = {}

    def runs(self, file: int, span: Span) -> list[Run]:
        """The span in its own order, cut where pieces meet. Nobody holds what is in no file."""
        if (layout := self._layouts.get(file)) is None:
            return [(0, span.length, 0, 0)]
        key = (id(layout.offsets), id(layout.holders))
        if key not in self._pieces:
            self._pieces[key] = _sorted_pieces(layout)
        edges, masks = self._pieces[key]
        copies, runs = self._copies.get(file, 0), []
        for offset, length in span.ranges():
            stop = offset + length
            if offset < 0 or stop > edges[-1]:
                runs.append((offset, length, 0, 0))
                continue
            place = bisect_right(edges, offset)
            while offset < stop:
                end = min(edges[place], stop)
                copied = copies if end <= layout.size else 0
                runs.append((offset, end - offset, masks[place - 1], copied))
                offset, place = end, place + 1
        return runs

    def caching(self, file: int, span: Span) -> int:
        """The users who cache all of the span, and so can cancel it from a sum."""
        common = -1
        for *_, cached, _ in self.runs(file, span):
            common &= cached
        return common

    def can_send(self, user: int, file: int, span: Span) -> bool:
        return all((cached | copied) >> user & 1 for *_, cached, copied in self.runs(file, span))


def _sorted_pieces(layout: Layout) -> tuple[list[int], list[int]]:
    """The edges of the pieces, which tile the file and its parity, and each one's holders."""
    rows = layout.in_order()
    masks, labels = distinct_rows(layout.holders[rows, ::-1])
    edges = [*layout.offsets[rows].tolist(), int(layout.lengths.sum())]
    return edges, [masks[label] for label in labels.tolist()]
