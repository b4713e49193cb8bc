"""What a delivery planner is given: who lacks which pieces, and who else holds them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from srds.coding.model.arrays import Amount, Bools, Ints, Ranges, distinct_rows, integers
from srds.coding.model.layout import ANY_RELAY, Layout
from srds.coding.model.placement import Placement
from srds.coding.model.plan import Message, Term
from srds.coding.model.span import RangeList, Span, grouped_spans
from srds.common.model.intervals import Intervals
from srds.common.model.network import Network
from srds.common.model.settings import Settings
from srds.common.store.precode import Precode


class Request(NamedTuple):
    """A user asks for a file, of which earlier rounds may already have brought `received`."""

    user: int
    file: int
    received: Intervals | None = None


class File(NamedTuple):
    """A file of the round, and the users and relays whose caches have it. None means all.

    `copies` are the users who have the whole file among their downloads. They can upload any of
    its plain bytes, but no parity, and they cancel terms from their caches only. A user who asks
    for nothing may be in `cached_by` or `copies`, as a source.
    """

    layout: Layout
    cached_by: frozenset[int] | None = None
    stored_by: frozenset[int] | None = None
    copies: frozenset[int] = frozenset()


class SymbolChoice(NamedTuple):
    """Whole symbols of one code, as pieces of a layout, of which any `needed` will do."""

    rows: Ints
    needed: int


@dataclass(frozen=True, eq=False)
class Want:
    """What one user lacks of the file that it requested: the pieces `rows` of `layout`.

    `rows` already has the first `needed` pieces of each of `choices`, so a planner may ignore them.
    """

    user: int
    file: int
    layout: Layout
    rows: Ints
    choices: tuple[SymbolChoice, ...] = ()

    def term(self, span: Span) -> Term:
        return Term(self.file, (self.user,), span)

    def ranges(self) -> Ranges:
        return self.layout.offsets[self.rows], self.layout.lengths[self.rows]

    def missing(self) -> Span:
        return RangeList(*self.ranges()).whole()

    def spans_by(self, labels: Ints) -> dict[int, Span]:
        """The missing bytes, grouped by a label for each of `rows`."""
        return grouped_spans(*self.ranges(), labels)

    def subfiles(self) -> dict[frozenset[int], Span]:
        """The missing bytes, by the set of users who hold them."""
        holders = self.layout.holders[self.rows]
        _, labels = distinct_rows(holders)
        _, first = np.unique(labels, return_index=True)
        return {
            frozenset(np.flatnonzero(holders[first[label]]).tolist()): span
            for label, span in self.spans_by(labels).items()
        }


@dataclass(frozen=True, eq=False)
class Demand:
    """One round. `network` has the living links only, and each user has at most one want.

    `layouts` gives each file's holders as they really are. `stored` are the messages that
    relays serve from their own caches; `wants` already leaves those bytes out. In an `exact`
    demand lengths may be fractions; otherwise they are whole bytes. `copies` has the
    `File.copies` of each file that has any.
    """

    network: Network
    wants: tuple[Want, ...]
    requests: tuple[Request, ...]
    layouts: Mapping[int, Layout]
    stored: tuple[Message, ...]
    settings: Settings
    exact: bool
    colours: tuple[int, ...] | None = None
    copies: Mapping[int, frozenset[int]] = field(default_factory=dict)
    _views: dict[tuple[int, tuple[int, ...]], tuple[list[int], Ints]] = field(
        default_factory=dict, init=False, repr=False
    )

    def divide(self, amount: Amount, parts: int) -> Amount:
        """A quotient that is exact in an exact demand, and rounded down otherwise."""
        whole, rest = divmod(amount, parts)
        return Fraction(amount, parts) if rest and self.exact else whole

    def split(self, span: Span, parts: int) -> list[Span]:
        """Cut a span in equal parts, or as nearly equal as whole bytes allow."""
        edges = [self.divide(span.length * part, parts) for part in range(parts + 1)]
        return [span.cut(edges[part], edges[part + 1]) for part in range(parts)]

    def holders_among(self, want: Want, users: Sequence[int]) -> tuple[list[int], Ints]:
        """The holder sets seen among `users`, as masks with the first of them highest, and which
        of those each of the want's rows has."""
        key = (id(want.layout.holders), tuple(users))
        if key not in self._views:
            self._views[key] = distinct_rows(want.layout.holders[:, list(users)])
        masks, labels = self._views[key]
        return masks, labels[want.rows]

    def holder_counts(self, want: Want, users: Sequence[int]) -> Ints:
        """How many of `users` hold each of the want's rows."""
        masks, labels = self.holders_among(want, users)
        return np.fromiter(map(int.bit_count, masks), np.int16, len(masks))[labels]


def build_demand(
    placement: Placement,
    network: Network,
    files: Mapping[int, File],
    requests: Sequence[Request],
    settings: Settings,
    *,
    exact: bool = False,
) -> Demand:
    mask = _masker(len(network.users))
    layouts = {number: mask(file) for number, file in files.items()}
    wants, stored = [], []
    for user, number, received in requests:
        layout = layouts[number].without(received) if received else layouts[number]
        lacked = ~layout.holders[:, user] & (layout.lengths > 0)
        if placement.reads:
            lacked &= np.isin(layout.home, (ANY_RELAY, *placement.reads[user]))
            stored_by = files[number].stored_by
            near = [r for r in network.relays_of[user] if stored_by is None or r in stored_by]
            rows = np.flatnonzero(lacked & layout.stored & np.isin(layout.home, near))
            lacked[rows] = False
            local = Want(user, number, layout, rows)
            stored += [
                Message(relay, (local.term(span),), stored=True)
                for relay, span in local.spans_by(layout.home[rows]).items()
            ]
        choices = []
        for code in layout.pools:
            choice, spare = _choose_symbols(layout, code, user, lacked)
            lacked[spare] = False
            if 0 < choice.needed < len(choice.rows):
                choices.append(choice)
        wants.append(Want(user, number, layout, np.flatnonzero(lacked), tuple(choices)))
    return Demand(
        network,
        tuple(wants),
        tuple(requests),
        layouts,
        tuple(stored),
        settings,
        exact,
        placement.colours,
        {number: file.copies for number, file in files.items() if file.copies},
    )


def _choose_symbols(
    layout: Layout, code: Precode, user: int, lacked: Bools
) -> tuple[SymbolChoice, Ints]:
    """The choice among the symbols that a user lacks whole, and the pieces it can do without.

    Symbols that an earlier round began are finished first, the nearest to whole before the rest.
    """
    assert layout.takers is not None
    offsets = layout.offsets
    in_data = (offsets >= code.offset) & (offsets < code.offset + code.data_bytes)
    in_parity = (offsets >= code.parity_offset) & (offsets < code.address(code.total))
    rows = np.flatnonzero(lacked & (in_data | in_parity))
    bases = integers([code.offset, code.parity_offset - code.data_bytes], code.address(code.total))
    symbols = ((offsets[rows] - bases[in_parity[rows].astype(int)]) // code.symbol_bytes).astype(
        np.int64
    )
    short = max(code.needed - code.total + len(np.unique(symbols)), 0)
    begun = layout.lengths[rows] < code.symbol_bytes
    names, labels = np.unique(symbols[begun], return_inverse=True)
    left = np.bincount(labels, layout.lengths[rows[begun]].astype(float))
    finished = names[np.argsort(left, kind="stable")[:short]]
    whole = rows[~begun]
    whole = whole[np.argsort(~layout.takers[whole, user], kind="stable")]
    choice = SymbolChoice(whole, short - len(finished))
    return choice, np.append(rows[begun & ~np.isin(symbols, finished)], whole[choice.needed :])


def _masker(users: int) -> Callable[[File], Layout]:
    """A function that gives a file's layout with only its `cached_by` users as holders.

    Files with the same holders get the same table, which `Demand.holders_among` then reads once.
    """
    tables: dict[tuple[int, frozenset[int]], Bools] = {}

    def mask(file: File) -> Layout:
        if file.cached_by is None:
            return file.layout
        key = (id(file.layout.holders), file.cached_by)
        if key not in tables:
            tables[key] = file.layout.holders & np.isin(np.arange(users), list(file.cached_by))
        return replace(file.layout, holders=tables[key])

    return mask
