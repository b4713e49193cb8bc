"""How one file is cut up, and who holds each piece."""

from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from srds.coding.model.arrays import Bools, Ints, integers
from srds.common.model.errors import InputError
from srds.common.model.intervals import Intervals, Range
from srds.common.model.network import MAX_RELAYS
from srds.common.store.precode import Precode

ANY_RELAY = -1
# A piece costs a write, and a read by everyone who adds or cancels it, for each relay that it is
# split over. Below this size those cost more than its bytes do.
CHEAP_PIECE_BYTES = 8192


@dataclass(frozen=True, eq=False)
class Segment:
    """A share of every file, cut in pieces in proportion to `weights`.

    With `code = (needed, total)` the pieces cut the symbols of an MDS code instead, and no piece
    spans both data and parity. With `home`, symbol i belongs to relay i, and `stored` marks the
    pieces that this relay caches. With `equal`, bytes that do not divide evenly stay uncached.
    With `takers`, each piece is one symbol and any `needed` of them will do for a user; the table
    marks those that it decodes from unless a planner finds better.
    """

    share: Fraction
    weights: Ints
    holders: Bools  # pieces x users
    code: tuple[int, int] | None = None
    home: Ints | None = None
    stored: Bools | None = None
    equal: bool = False
    takers: Bools | None = None  # pieces x users

    def scaled(self, factor: Fraction) -> "Segment":
        return replace(self, share=self.share * factor)

    @property
    def granule(self) -> int:
        """In a real file the segment's length is a multiple of this. Symbols are even."""
        if self.code:
            return 2 * self.code[0]
        return len(self.weights) if self.equal else 1

    def cut(
        self, offset: int, length: int, parity_offset: int
    ) -> tuple[Ints, Ints, Precode | None]:
        """Offsets and lengths of the pieces when the segment lies at this place in a file."""
        needed, total = self.code or (1, 1)
        span, weight = length // needed * total, int(self.weights.sum())
        if span % weight == 0:
            edges = integers(np.append(0, self.weights), span + parity_offset).cumsum()
            edges *= span // weight
        else:
            edges = integers(np.append(0, self.weights), span * weight).cumsum() * span // weight
            edges = integers(edges, span + parity_offset)
        starts = edges[:-1] + offset
        if not self.code or not length:
            return starts, np.diff(edges), None
        starts[edges[:-1] >= length] += parity_offset - offset - length
        return (
            starts,
            np.diff(edges),
            Precode(offset, parity_offset, length // needed, needed, total),
        )


@dataclass(frozen=True, eq=False)
class Layout:
    """The pieces of one file. Files of one placement share the `holders` table where they can.

    `pools` are those of `codes` whose segments have `takers`.
    """

    size: int
    offsets: Ints
    lengths: Ints
    holders: Bools  # pieces x users
    home: Ints
    stored: Bools
    codes: tuple[Precode, ...]
    pools: tuple[Precode, ...] = ()
    takers: Bools | None = None

    def held_by_user(self, user: int) -> list[Range]:
        _check_number("user", user, self.holders.shape[1])
        return self._ranges(self.holders[:, user])

    def held_by_relay(self, relay: int) -> list[Range]:
        _check_number("relay", relay, MAX_RELAYS)
        return self._ranges(self.stored & (self.home == relay))

    def in_order(self, chosen: Bools | bool = True) -> Ints:
        """The rows of the chosen pieces that are not empty, by their offsets."""
        (rows,) = (chosen & (self.lengths > 0)).nonzero()
        return rows[self.offsets[rows].argsort(kind="stable")]

    def _ranges(self, chosen: Bools) -> list[Range]:
        rows = self.in_order(chosen)
        starts = self.offsets[rows]
        stops = starts + self.lengths[rows]
        breaks = np.ones(len(rows) + 1, bool)  # Before each piece, and after the last.
        breaks[1:-1] = starts[1:] != stops[:-1]
        starts, stops = starts[breaks[:-1]], stops[breaks[1:]]
        return list(zip(starts.tolist(), (stops - starts).tolist(), strict=True))

    def without(self, known: Intervals) -> "Layout":
        """The pieces, cut down to the bytes that are not known."""
        whole = zip(self.offsets.tolist(), self.lengths.tolist(), strict=True)
        left = [(row, *gap) for row, piece in enumerate(whole) for gap in known.gaps(*piece)]
        rows, offsets, lengths = np.array(left, dtype=np.int64).reshape(-1, 3).T
        return replace(
            self,
            offsets=offsets,
            lengths=lengths,
            holders=self.holders[rows],
            home=self.home[rows],
            stored=self.stored[rows],
            takers=None if self.takers is None else self.takers[rows],
        )


def _check_number(kind: str, number: object, count: int) -> None:
    """The API's callers may give a name, or count from 1."""
    if not isinstance(number, int | np.integer) or not 0 <= number < count:
        raise InputError(f"there is no {kind} {number!r}: give its number, counted from 0")
