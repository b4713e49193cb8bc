"""A placement: the rule that gives a file of any size its layout, within every cache's budget."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np
from blake3 import blake3

from srds.coding.model.arrays import Bools, Ints, integers
from srds.coding.model.layout import ANY_RELAY, Layout, Segment
from srds.coding.model.scatter import Scatter
from srds.common.model.errors import InputError
from srds.common.model.network import Network

_REMEMBERED_PIECES = 1 << 20  # Over all the layouts that are kept: some tens of megabytes.
_REMEMBERED_SIZES = 1 << 14

_Tables = tuple[Bools, Ints, Bools, Bools | None]


@dataclass(frozen=True)
class Budget:
    """The share of every file that each user, and each relay, may cache.

    With an `origin`, files stay cut as they were for an earlier network or other cache sizes.
    It is left out of the `repr`, from which stamps are made.
    """

    users: tuple[Fraction, ...]
    relay: Fraction = Fraction(0)
    origin: "BudgetOrigin | None" = field(default=None, repr=False)

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        """Kept, since fractions are slow to hash."""
        return hash((self.users, self.relay))


class BudgetOrigin(NamedTuple):
    """What a placement was first made for. Each of today's users has a seat: the number of the
    user of that network whose part it holds."""

    network: Network
    budget: Budget
    seats: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Placement:
    """Who caches which bytes of every file.

    A file is `segments`, then `scatter`, then a few uncached bytes left over by rounding.
    `reads[user]` names the relays whose symbols that user decodes from, where symbols have a
    home. `colours` come from the grouped placement. `note` tells a person about a fallback.
    A file of fewer than `small_below` bytes is too short for the symbols of `segments`, and is
    cut by `small` instead.
    """

    network: Network
    budget: Budget
    segments: tuple[Segment, ...]
    scatter: Scatter | None = None
    reads: tuple[tuple[int, ...], ...] | None = None
    colours: tuple[int, ...] | None = None
    solved: bool = False
    note: str = ""
    small: tuple[Segment, ...] = ()
    small_below: int = 0
    _layouts: dict[int, Layout] = field(default_factory=dict, init=False, repr=False)
    _covered: dict[int, int] = field(default_factory=dict, init=False, repr=False)
    _tables: dict[tuple[Segment, ...], _Tables] = field(
        default_factory=dict, init=False, repr=False
    )

    def layout(self, size: int) -> Layout:
        """The layout of a real file, in whole bytes."""
        if not isinstance(size, int | np.integer) or size < 0:
            raise InputError(f"a file's size is a whole number of bytes, not {size!r}")
        if size not in self._layouts:
            layout = self._new_layout(size)
            if len(self._layouts) * max(len(layout.lengths), 64) > _REMEMBERED_PIECES:
                self._layouts.clear()
            self._layouts[size] = layout
        return self._layouts[size]

    def _new_layout(self, size: int) -> Layout:
        """Finding how much of a file to place costs far more than cutting it, so that is
        remembered for longer than the layout is."""
        segments = self.small if size < self.small_below else self.segments
        segments += (self.scatter.segment(size),) if self.scatter else ()
        if (covered := self._covered.get(size)) is not None:
            return self._cut(segments, size, covered)
        covered, attempt = size, 0
        while excess := self._excess(layout := self._cut(segments, size, covered)):
            # Rounding gave someone too much: leave a little more of the file uncached.
            covered, attempt = max(0, covered - (excess << attempt // 2)), attempt + 1
        if len(self._covered) >= _REMEMBERED_SIZES:
            self._covered.clear()
        self._covered[size] = covered
        return layout

    def ideal_layout(self, size: int) -> Layout:
        """The layout with no rounding, of a file whose size is a multiple of `ideal_granule`."""
        return self._cut(self._ideal_segments, size, size)

    @cached_property
    def ideal_granule(self) -> int:
        """A size at which every piece is whole, and divides evenly over any user's relays."""
        ways = math.lcm(*range(1, max(map(len, self.network.relays_of)) + 1))
        return ways * math.lcm(
            *(
                segment.share.denominator * segment.granule * int(segment.weights.sum())
                if segment.takers is None
                else (segment.share / segment.granule).denominator
                for segment in self._ideal_segments
            )
        )

    @cached_property
    def _ideal_segments(self) -> tuple[Segment, ...]:
        return self.segments + ((self.scatter.limit(),) if self.scatter else ())

    def stamps(self) -> dict[str, bytes]:
        """For each node that caches anything, a digest that changes when its holdings do."""
        common = blake3(repr(self.budget if self.segments else "").encode())
        if self.small_below:
            common.update(repr((self.small_below, len(self.small))).encode())
        for segment in self.segments + self.small:
            common.update(repr((segment.share, segment.code, segment.weights.tolist())).encode())
            common.update(np.packbits(segment.holders).tobytes())
        stamps = {}
        for user, name in enumerate(self.network.users):
            if self.budget.users[user]:
                own = (user if self.segments else None, self.scatter and self.scatter.rule(user))
                stamps[name] = common.copy().update(repr(own).encode()).digest(8)
        if self.budget.relay:
            for relay, name in enumerate(self.network.relays):
                stamps[name] = common.copy().update(repr(relay).encode()).digest(8)
        return stamps

    def _cut(self, segments: tuple[Segment, ...], size: int, covered: int) -> Layout:
        offsets, lengths, codes, pools = [], [], [], []
        position, parity_offset, share = 0, size, Fraction(0)
        for segment in segments:
            share += segment.share
            length = int(segment.share * covered if segment.equal else share * covered - position)
            length -= length % segment.granule
            starts, sizes, code = segment.cut(position, length, parity_offset)
            offsets.append(starts)
            lengths.append(sizes)
            position += length
            if code:
                codes.append(code)
                parity_offset += code.parity_bytes
                if segment.takers is not None:
                    pools.append(code)
        bound = parity_offset * max(2, len(self.network.relays))  # Planners split and add lengths.
        offsets.append(integers([position], bound))
        lengths.append(integers([size - position], bound))
        if segments not in self._tables:
            self._tables[segments] = self._table(segments)
        holders, home, stored, takers = self._tables[segments]
        return Layout(
            size,
            np.concatenate(offsets),
            np.concatenate(lengths),
            holders,
            home,
            stored,
            tuple(codes),
            tuple(pools),
            takers,
        )

    def _table(self, segments: Sequence[Segment]) -> _Tables:
        leftover = np.array([[share == 1 for share in self.budget.users]])
        home = [np.full(len(s.weights), ANY_RELAY) if s.home is None else s.home for s in segments]
        stored = [
            np.zeros(len(s.weights), bool) if s.stored is None else s.stored for s in segments
        ]
        takers = [s.holders if s.takers is None else s.takers for s in segments]
        pooled = any(segment.takers is not None for segment in segments)
        return (
            np.concatenate([*(segment.holders for segment in segments), leftover]),
            np.concatenate([*home, [ANY_RELAY]]),
            np.concatenate([*stored, [False]]),
            np.concatenate([*takers, leftover]) if pooled else None,
        )

    def _excess(self, layout: Layout) -> int:
        """How much less of the file to place, if some cache is over its budget."""
        rows = np.flatnonzero(layout.lengths)
        held = list(
            zip(
                # Ten times as quick as `@`, which has no fast loop for integers.
                np.einsum("i,ij->j", layout.lengths[rows], layout.holders[rows]).tolist(),
                self.budget.users,
                strict=True,
            )
        )
        if layout.stored.any():
            stored = np.bincount(layout.home[layout.stored], layout.lengths[layout.stored])
            held.append((int(stored.max()), self.budget.relay))
        return max(
            (
                math.ceil(count / share) - layout.size
                for count, share in held
                if count * share.denominator > layout.size * share.numerator
            ),
            default=0,
        )
