"""Shares out what an ask lacks among those who hold it, as plain ranges. There is no I/O here."""

from collections.abc import Callable, Container, Iterator, Mapping
from typing import NamedTuple

from srds.common.model.intervals import Intervals, Range
from srds.common.store.catalogue import Entry, Stripe
from srds.common.store.coverage import Coverage
from srds.common.store.digest import BLOCK_BYTES
from srds.common.store.precode import is_recoverable

_MAX_RANGES = 2048  # In a frame.


class Order(NamedTuple):
    """The ranges that one holder is to send in one frame."""

    holder: str
    stripe: Stripe
    ranges: list[Range]


class Candidates(NamedTuple):
    """`busy_s` says how long one of them would need for its orders so far and this many bytes more.
    Those in `avoided` get only what nobody else has."""

    coverages: Mapping[str, Coverage]
    avoided: Container[str]
    frame_bytes: Callable[[str], int]
    busy_s: Callable[[str, int], float]


def orders_for(
    entry: Entry, blocks: range, received: list[Range], holders: Candidates
) -> Iterator[Order]:
    """In the order of the file, less the ranges `received` of each stripe. Each order is made when
    it is taken, so a slow holder gets fewer. What nobody holds is left out."""
    position, stop = blocks.start * BLOCK_BYTES, min(blocks.stop * BLOCK_BYTES, entry.size)
    while position < stop:
        stripe, known = entry.stripe_at(position), Intervals(sorted(received))
        start, end = position - stripe.offset, min(stop - stripe.offset, stripe.size)
        if stripe.codes:  # Parity lies past the data, so it is taken only if that will not do.
            start, end = 0, stripe.address_space
        yield from _share_out(stripe, known, known.gaps(start, end - start), holders)
        position = stripe.offset + stripe.size


def _share_out(
    stripe: Stripe, known: Intervals, lacking: list[Range], holders: Candidates
) -> Iterator[Order]:
    held = {name: coverage.of_stripe(stripe) for name, coverage in holders.coverages.items()}
    pending: dict[str, list[Range]] = {name: [] for name in held}
    sizes = dict.fromkeys(held, 0)
    for position, length in lacking:
        stop = position + length
        while runs := _next_runs(held, position, stop):
            if position >= stripe.size and is_recoverable(stripe.size, stripe.codes, known):
                break
            name = min(runs, key=lambda n: (n in holders.avoided, holders.busy_s(n, sizes[n] + 1)))
            start, size = runs[name]
            size = min(size, holders.frame_bytes(name) - sizes[name])
            if name in holders.avoided:  # Only as far as no other has it.
                others = (one for other, one in held.items() if other not in holders.avoided)
                later = (run for one in others if (run := one.first_within(start, size)))
                size = min((at for at, _ in later), default=start + size) - start
            pending[name].append((start, size))
            known.add(start, size)
            sizes[name], position = sizes[name] + size, start + size
            if sizes[name] == holders.frame_bytes(name) or len(pending[name]) == _MAX_RANGES:
                yield Order(name, stripe, pending[name])
                pending[name], sizes[name] = [], 0
    yield from (Order(name, stripe, ranges) for name, ranges in pending.items() if ranges)


def _next_runs(held: Mapping[str, Intervals], start: int, stop: int) -> dict[str, Range]:
    """Those who have the first address from `start` on that anyone has, and how far they go on."""
    runs = {
        name: run for name, one in held.items() if (run := one.first_within(start, stop - start))
    }
    first = min((at for at, _ in runs.values()), default=stop)
    return {name: run for name, run in runs.items() if run[0] == first}
