"""A plan's messages in the paper's terms: which subfiles each one adds up, and for whom."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from srds.coding.model.arrays import Amount
from srds.coding.model.layout import Layout
from srds.coding.model.plan import Linear, Mds, Message, Term
from srds.coding.theory.analysis import Analysis


class SubfileShare(NamedTuple):
    """A fraction of the subfile F(file, holders). A `coded` subfile is cut from MDS symbols."""

    holders: tuple[int, ...]
    share: Fraction
    coded: bool


class ExplainedTerm(NamedTuple):
    file: int
    users: tuple[int, ...]
    length: Fraction  # In files.
    parts: list[SubfileShare]


class ExplainedMessage(NamedTuple):
    """A message that puts `load` files on each of `relays`. `how` is empty for a plain XOR
    from the server."""

    relays: tuple[int, ...]
    how: str
    load: Fraction
    sums: list[list[ExplainedTerm]]


def explain(analysis: Analysis) -> Iterator[ExplainedMessage]:
    unit = analysis.largest_file
    subfiles = {file: _Subfiles(layout) for file, layout in analysis.demand.layouts.items()}

    def explained(terms: tuple[Term, ...]) -> list[ExplainedTerm]:
        return [
            ExplainedTerm(
                t.file, t.users, Fraction(t.span.length) / unit, subfiles[t.file].parts(t)
            )
            for t in terms
        ]

    for message in analysis.plan.messages:
        if isinstance(message, Message):
            how = "from the relay's cache" if message.stored else ""
            if message.source is not None:
                how = f"uploaded by user {message.source + 1}"
            load = Fraction(message.length) / unit
            yield ExplainedMessage((message.relay,), how, load, [explained(message.terms)])
            continue
        if isinstance(message.code, Mds):
            how = f"MDS-coded, any {message.code.needed} shares give it"
        elif isinstance(message.code, Linear) and message.code.zeros:
            how = f"{message.code.slots} of these XORs are sent, and the rest follow from them"
        elif isinstance(message.code, Linear):
            how = f"mixed by zero forcing, in {message.code.slots} slots"
        else:
            how = "mixed for interference elimination"
        load = Fraction(message.share_length) / unit
        yield ExplainedMessage(
            message.relays, how, load, [explained(terms) for terms in message.sums]
        )


class _Subfiles:
    """Finds which subfiles a term's ranges come from."""

    def __init__(self, layout: Layout) -> None:
        rows = np.flatnonzero(layout.lengths)
        rows = rows[np.argsort(layout.offsets[rows], kind="stable")]
        self._starts = layout.offsets[rows].tolist()
        self._stops = (layout.offsets[rows] + layout.lengths[rows]).tolist()
        self._names = [
            (
                tuple(np.flatnonzero(holders).tolist()),
                start >= layout.size
                or any(0 <= start - c.offset < c.data_bytes for c in layout.codes),
            )
            for holders, start in zip(layout.holders[rows], self._starts, strict=True)
        ]
        self._sizes: dict[tuple[tuple[int, ...], bool], int] = defaultdict(int)
        for name, start, stop in zip(self._names, self._starts, self._stops, strict=True):
            self._sizes[name] += stop - start

    def parts(self, term: Term) -> list[SubfileShare]:
        amounts: dict[tuple[tuple[int, ...], bool], Amount] = defaultdict(int)
        for offset, length in term.span.ranges():
            piece, stop = bisect_right(self._starts, offset) - 1, offset + length
            while offset < stop:
                amounts[self._names[piece]] += min(stop, self._stops[piece]) - offset
                offset, piece = self._stops[piece], piece + 1
        return [
            SubfileShare(name[0], Fraction(amount) / self._sizes[name], name[1])
            for name, amount in sorted(amounts.items())
        ]
