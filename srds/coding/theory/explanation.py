"""A plan's messages in the paper's terms: which subfiles each one adds up, and for whom."""

from collections import defaultdict
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

from srds.coding.delivery.holdings import HolderIndex
from srds.coding.model.arrays import Amount, numbers_in
from srds.coding.model.layout import Layout
from srds.coding.model.plan import Linear, Mds, Message, Term
from srds.coding.model.span import RangeList, Span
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
    holdings, layouts = HolderIndex(analysis.demand), analysis.demand.layouts
    subfiles = {file: _Subfiles(holdings, file, layout) for file, layout in layouts.items()}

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
    """Finds which subfiles of one file a term's bytes come from."""

    def __init__(self, holdings: HolderIndex, file: int, layout: Layout) -> None:
        self._holdings, self._file, self._layout = holdings, file, layout
        self._sizes = self._amounts(RangeList(layout.offsets, layout.lengths).whole())

    def parts(self, term: Term) -> list[SubfileShare]:
        return [
            SubfileShare(holders, Fraction(amount) / self._sizes[holders, coded], coded)
            for (holders, coded), amount in sorted(self._amounts(term.span).items())
        ]

    def _amounts(self, span: Span) -> dict[tuple[tuple[int, ...], bool], Amount]:
        """The span's length by its holders, and by whether it is cut from code symbols."""
        layout = self._layout
        amounts: dict[tuple[tuple[int, ...], bool], Amount] = defaultdict(int)
        for offset, length, holders, _ in self._holdings.runs(self._file, span):
            is_data_symbol = any(0 <= offset - c.offset < c.data_bytes for c in layout.codes)
            amounts[tuple(numbers_in(holders)), is_data_symbol or offset >= layout.size] += length
        return amounts
