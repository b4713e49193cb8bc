"""A placement that is carried over to a changed network, so that caches keep what they hold.

Files stay cut as they were. A user who joins holds the same pieces as one that was there before,
as users of one colour do in the grouped placement. A cache that has grown adds pieces to its own,
and one that has shrunk gives some up.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction

import numpy as np
from blake3 import blake3

from srds.coding.model.arrays import Bools
from srds.coding.model.layout import ANY_RELAY, Layout, Segment
from srds.coding.model.placement import Budget, BudgetOrigin, Placement
from srds.coding.placements.relay_symbols import choose_reads
from srds.common.model.errors import InputError
from srds.common.model.network import Network


def seat_users(
    base: Placement, network: Network, seated: Mapping[str, int], shares: Mapping[str, Fraction]
) -> tuple[int, ...]:
    """A seat in `base` for each user of `network`. Those who are `seated` stay. Each other takes,
    among the seats nearest to its share, one of the colour that is rarest on its relays."""
    colours = np.array(base.colours or range(len(base.network.users)))
    tally = np.zeros((len(network.relays), colours.max() + 1), np.int64)
    seats = [seated.get(name, -1) for name in network.users]
    for user, seat in enumerate(seats):
        if seat >= 0:
            tally[list(network.relays_of[user]), colours[seat]] += 1
    seat_shares = np.array(base.budget.users, float)
    for user in [user for user, seat in enumerate(seats) if seat < 0]:
        relays = list(network.relays_of[user])
        distance = abs(seat_shares - float(shares[network.users[user]]))
        crowding = (tally[relays] ** 2).sum(axis=0)[colours]
        seats[user] = int(np.lexsort((tally.sum(axis=0)[colours], crowding, distance))[0])
        tally[relays, colours[seats[user]]] += 1
    return tuple(seats)


def carried(base: Placement, network: Network, budget: Budget, origin: BudgetOrigin) -> Placement:
    """`base` is the placement for the origin. Raises InputError if it cannot serve `network`."""
    if base.scatter and not base.segments:  # Each user's blocks follow from its own name.
        scatter = replace(base.scatter, names=network.users, shares=budget.users)
        return Placement(network, budget, (), scatter)
    seats = list(origin.seats)
    resized = [u for u, seat in enumerate(seats) if budget.users[u] != base.budget.users[seat]]
    reads = choose_reads(network) if base.reads else None
    for segment in base.segments + base.small:
        if segment.home is None:
            if segment.code and resized:
                raise InputError("a cache of code symbols cannot change its size")
        elif segment.holders.any() or network.relays != base.network.relays:
            raise InputError("the symbols of this placement belong to the relays as they were")
        elif reads and segment.code != (len(reads[0]), len(network.relays)):
            raise InputError("users now read another number of relays")
    colours = tuple(base.colours[seat] for seat in seats) if base.colours else None
    return _Carried(
        network,
        budget,
        tuple(_reseated(segment, seats) for segment in base.segments),
        reads=reads,
        colours=colours or (origin.seats if len(set(seats)) < len(seats) else None),
        small_below=base.small_below,
        base=base,
        seats=seats,
        resized=resized,
    )


def _reseated(segment: Segment, seats: list[int]) -> Segment:
    takers = None if segment.takers is None else segment.takers[:, seats]
    return replace(segment, holders=segment.holders[:, seats], takers=takers)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Carried(Placement):
    """`resized` users have another share than their seat has in `base`."""

    base: Placement
    seats: list[int]
    resized: list[int]
    _holders: dict[int, tuple[Bools, Bools]] = field(default_factory=dict, init=False, repr=False)

    def _new_layout(self, size: int) -> Layout:
        layout = self.base.layout(size)
        if (table := id(layout.holders)) not in self._holders:  # Files share their tables.
            self._holders[table] = (layout.holders, layout.holders[:, self.seats])
        takers = None if layout.takers is None else layout.takers[:, self.seats]
        layout = replace(layout, holders=self._holders[table][1], takers=takers)
        return self._with_resized(layout) if self.resized else layout

    def stamps(self) -> dict[str, bytes]:
        """Whoever holds just what its seat did has that seat's stamp."""
        before, names = self.base.stamps(), self.base.network.users
        stamps = {name: before[name] for name in self.network.relays if self.budget.relay}
        every_stamp = b"".join(before.values())
        for name, share, seat in zip(
            self.network.users, self.budget.users, self.seats, strict=True
        ):
            if share and share == self.base.budget.users[seat]:
                stamps[name] = before[names[seat]]
            elif share:
                stamps[name] = blake3(every_stamp + f"{seat} {share}".encode()).digest(8)
        return stamps

    def _with_resized(self, layout: Layout) -> Layout:
        """Each resized user holds the first bytes of a fixed order: its seat's pieces, and then
        the others. So a larger share always contains a smaller one. Pieces are cut to fit."""
        plain = np.flatnonzero((layout.home == ANY_RELAY) & (layout.lengths > 0))
        held_bytes = {}  # By user: how much of the start of each piece it holds.
        for user in self.resized:
            # Each seat starts at another piece, so that users who grow take different ones.
            order = np.roll(plain, -self.seats[user] * len(plain) // len(self.base.network.users))
            order = order[np.argsort(~layout.holders[order, user], kind="stable")]
            lengths = layout.lengths[order]
            room = int(self.budget.users[user] * layout.size) - (lengths.cumsum() - lengths)
            held_bytes[user] = np.zeros_like(layout.lengths)
            held_bytes[user][order] = room.clip(0, lengths)
        cuts = {(row, 0) for row in range(len(layout.lengths))}
        for held in held_bytes.values():
            partly = np.flatnonzero((held > 0) & (held < layout.lengths))
            cuts.update(zip(partly.tolist(), held[partly].tolist(), strict=True))
        rows, starts = np.array(sorted(cuts), np.int64).T
        last_of_row = np.append(rows[1:] != rows[:-1], True)
        stops = np.where(last_of_row, layout.lengths[rows], np.roll(starts, -1))
        holders = layout.holders[rows]
        for user, held in held_bytes.items():
            holders[:, user] = starts < held[rows]
        return replace(
            layout,
            offsets=layout.offsets[rows] + starts,
            lengths=stops - starts,
            holders=holders,
            home=layout.home[rows],
            stored=layout.stored[rows],
        )
