"""The ways in which the server and helpers can send one XOR between them.

A set of sources is a mask, with a bit for each place in the network's table of resources.
"""

from functools import lru_cache
from typing import NamedTuple

from srds.coding.delivery.bundles import Shape
from srds.coding.delivery.reach import Reach
from srds.coding.model.arrays import mask_of, numbers_in

_REMEMBERED = 4096  # Step after step has the same shapes. Eight users make a few hundred.


class Send(NamedTuple):
    """One of a way's sums. Each of `slices` is a term's place in the XOR, and which slice of it."""

    sources: int
    slices: tuple[tuple[int, int], ...]


class Way(NamedTuple):
    """Every term is cut in `cuts` equal slices, and each slice is in one of `sends`."""

    cuts: int
    sends: tuple[Send, ...]

    @property
    def kind(self) -> tuple[int, int, int]:
        """The same for ways of different XORs that load the sources alike, more or less."""
        first = self.sends[0]
        by_one_helper = self.cuts == 1 and len(self.sends) > 1 and len(first.slices) > 1
        return self.cuts, len(self.sends), first.sources if by_one_helper else 0


@lru_cache(_REMEMBERED)
def ways_for(shape: Shape, reach: Reach, spare_server: bool) -> tuple[Way, ...]:
    """The ways worth weighing, of three kinds.

    1. One source sends the whole XOR.
    2. A helper sends the XOR of the terms that it holds, and the other terms go one by one.
    3. A ring: m helpers each lack one term, usually their own. Each sends 1/(m - 1) of all the
       other terms, which is the device-to-device scheme of Ji, Caire and Molisch.
    """
    places = range(len(shape))

    def send(slices: list[tuple[int, int]]) -> Send:
        users, helpers = 0, -1
        for place, _ in slices:
            users, helpers = users | shape[place][0], helpers & shape[place][1]
        helpers &= reach.neighbours(users)
        server = 0 if spare_server and helpers else mask_of(reach.shared_relays(users))
        return Send(helpers | server << reach.user_count, tuple(slices))

    def has_helper(option: Send) -> bool:
        return bool(option.sources & (1 << reach.user_count) - 1)

    ways = [Way(1, (send([(place, 0) for place in places]),))]
    anyone = 0
    for _, helpers in shape:
        anyone |= helpers
    alone = [send([(place, 0)]) for place in places]
    held = {tuple(p for p in places if shape[p][1] >> helper & 1) for helper in numbers_in(anyone)}
    for own in sorted(held):
        if 1 < len(own) < len(shape) and has_helper(first := send([(place, 0) for place in own])):
            ways.append(Way(1, (first, *(alone[p] for p in places if p not in own))))
    if len(shape) > 1 and anyone:
        ways.append(Way(1, tuple(alone)))
    if len(shape) > 2:
        ring = [out for out in places if has_helper(send([(p, 0) for p in places if p != out]))]
        if len(ring) > 2:
            ways.append(Way(len(ring) - 1, tuple(send(s) for s in _ring_slices(ring, len(shape)))))
    if spare_server:
        from_server = [sum(not has_helper(own) for own in way.sends) for way in ways]
        ways = [w for w, count in zip(ways, from_server, strict=True) if count == min(from_server)]
    return tuple(ways)


def _ring_slices(ring: list[int], terms: int) -> list[list[tuple[int, int]]]:
    """For each term that a helper lacks, the next unsent slice of every other term."""
    sent, sums = [0] * terms, []
    for lacked in ring:
        places = [p for p in range(terms) if p != lacked and sent[p] < len(ring) - 1]
        sums.append([(place, sent[place]) for place in places])
        for place in places:
            sent[place] += 1
    return sums
