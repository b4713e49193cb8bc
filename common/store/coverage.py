"""Which addresses of a file one node holds, or several between them."""

from collections.abc import Iterable

from srds.common.model.intervals import Intervals, Range
from srds.common.model.packing import pack_ranges, unpack_ranges
from srds.common.store.catalogue import Entry, Stripe
from srds.common.store.digest import BLOCK_BYTES, block_count
from srds.common.store.precode import is_recoverable
from srds.common.store.store import Store
from srds.common.wire.fill_messages import Held

_MAX_PLAIN_RANGES = 100_000  # Beyond these, a node claims less than it has.


def held_in(store: Store, entry: Entry) -> Held:
    plain = store.downloads.whole.ranges(entry, 0, entry.size)
    each: list[Range] = []
    last: list[Range] = []
    if store.cache.is_moving(entry.key):  # Its stripes are not all alike.
        for stripe in map(entry.stripe, range(entry.stripe_count)):
            cached = Intervals(store.cached(stripe)).within(0, stripe.size)
            plain += [(stripe.offset + at, length) for at, length in cached]
            if len(plain) > _MAX_PLAIN_RANGES:
                break
    elif entry.key in store.cache.held:
        first, final = entry.stripe(0), entry.stripe(entry.stripe_count - 1)
        last = store.cached(final) + store.remainders.ranges(entry, final)
        if first != final:
            each = store.cached(first) + store.remainders.ranges(entry, first)
    packed = map(pack_ranges, (each, last, plain[:_MAX_PLAIN_RANGES]))
    return Held(entry.key, entry.layout_id, store.hashes.is_kept(entry), *packed)


class Coverage:
    """All that these `Held` tell of. Raises FormatError."""

    def __init__(self, entry: Entry, helds: Iterable[Held]) -> None:
        helds, layout = list(helds), entry.layout_id
        cut_alike = [held for held in helds if held.layout == layout]
        self.has_hashes = any(held.has_hashes for held in helds)
        self.plain = _union(held.plain for held in helds)
        self._entry = entry
        self._each = _union(held.each for held in cut_alike)
        self._last = _union(held.last for held in cut_alike)

    def as_held(self) -> Held:
        packed = (pack_ranges(list(one)) for one in (self._each, self._last, self.plain))
        return Held(self._entry.key, self._entry.layout_id, self.has_hashes, *packed)

    def of_stripe(self, stripe: Stripe) -> Intervals:
        cached = self._last if stripe.id.index == self._entry.stripe_count - 1 else self._each
        if not (plain := self.plain.within(stripe.offset, stripe.size)):
            return cached
        return Intervals(sorted([*cached, *((at - stripe.offset, size) for at, size in plain)]))

    def gives(self, start: int, stop: int) -> bool:
        """Whether these bytes of the file can be rebuilt. Only whole blocks can be verified."""
        entry = self._entry
        start, stop = start - start % BLOCK_BYTES, min(block_count(stop) * BLOCK_BYTES, entry.size)
        last, usual = entry.stripe(entry.stripe_count - 1), entry.stripe(0)
        if _is_enough(self._each, usual, 0, usual.size):
            start = max(start, last.offset)
        for offset, length in self.plain.gaps(start, max(stop - start, 0)):
            position = offset
            while position < offset + length:
                stripe = entry.stripe_at(position)
                size = min(offset + length, stripe.offset + stripe.size) - position
                if not _is_enough(self.of_stripe(stripe), stripe, position - stripe.offset, size):
                    return False
                position += size
        return True


def _is_enough(known: Intervals, stripe: Stripe, offset: int, length: int) -> bool:
    return known.covers(offset, length) or is_recoverable(stripe.size, stripe.codes, known)


def _union(packed: Iterable[bytes]) -> Intervals:
    return Intervals(sorted(one for ranges in set(packed) for one in unpack_ranges(ranges)))
