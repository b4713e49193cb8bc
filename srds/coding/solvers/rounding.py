"""From a solution of the delivery program to messages of whole bytes.

The solution only says in what proportions to cut. Every byte is dealt to exactly one message
whatever its numbers are, so rounding and solver tolerances can cost load but never data.
"""

from fractions import Fraction
from typing import Any

import numpy as np

from srds.coding.model.arrays import Amount, Floats, Ints, integers
from srds.coding.model.demand import Want
from srds.coding.model.plan import Message, Spread, Term
from srds.coding.model.span import RangeList, Span, grouped_spans
from srds.coding.solvers.delivery_program import UNHELD, Kinds, Routes

_BITS = 24  # Of a proportion.
_NOISE = 1e-7  # The solver's tolerance, in the program's units.
_GOLDEN = 10_368_889  # 2^24 over the golden ratio: its multiples fill the range evenly.


def whole_messages(routes: Routes) -> list[Message | Spread]:
    """An exact demand has no bytes, so it is cut on a grid far finer than its pieces."""
    demand, lattice = routes.demand, routes.lattice
    zoom = 1 << max(_BITS - routes.unit.bit_length(), 0) if demand.exact else 1
    contents: list[list[Span]] = [[] for _ in range(len(lattice))]
    for want, kinds, sent in zip(demand.wants, routes.kinds, routes.sent, strict=True):
        for membership, masks, (offsets, lengths) in zip(
            kinds.memberships, kinds.masks, _share_out(want, kinds, sent, zoom), strict=True
        ):
            rows = np.flatnonzero(lengths)
            buckets = lattice.find(membership, masks[kinds.kind_of[rows]])
            for bucket, span in grouped_spans(offsets[rows], lengths[rows], buckets).items():
                contents[bucket].append(span)

    lenders: dict[int, list[tuple[int, float]]] = {}
    used = np.flatnonzero(routes.flows > _NOISE)
    for source, target, flow in zip(
        lattice.sources[used].tolist(),
        lattice.targets[used].tolist(),
        routes.flows[used].tolist(),
        strict=True,
    ):
        lenders.setdefault(source, []).append((target, flow))
    wants = {want.user: want for want in demand.wants}
    terms: dict[int, list[Term]] = {}
    for bucket in reversed(range(len(lattice))):
        span, message = Span.join(contents.pop()), int(lattice.message_of[bucket])
        if bucket in lenders:
            room = round(Fraction(routes.messages[message]) * routes.unit * zoom)
            _lend(span, room, lenders[bucket], contents)
            span = span.cut(0, room)
        if span.length:
            want = wants[lattice.memberships[lattice.membership_of[bucket]].user]
            terms.setdefault(message, []).append(want.term(_zoomed_out(span, zoom)))
    messages: list[Message | Spread] = []
    for message in sorted(terms):
        relay, _, source = routes.groups[lattice.message_groups[message]]
        messages.append(Message(relay, tuple(reversed(terms[message])), source=source))
    return messages


def _share_out(want: Want, kinds: Kinds, sent: Floats, zoom: int) -> list[tuple[Ints, Ints]]:
    """For each of the user's groups, the offset and length of its part of every piece.

    The pieces of a kind are laid end to end and cut once for each group, so most stay whole.
    """
    layout = want.layout
    bound = (layout.size + sum(code.parity_bytes for code in layout.codes)) * zoom
    offsets = integers(layout.offsets[kinds.rows], bound) * zoom
    lengths = integers(layout.lengths[kinds.rows], bound) * zoom
    totals = np.zeros(sent.shape[1], lengths.dtype)
    np.add.at(totals, kinds.kind_of, lengths)
    order = np.argsort(kinds.kind_of, kind="stable")
    starts = np.empty_like(lengths)
    starts[order] = lengths[order].cumsum() - lengths[order]
    starts -= (totals.cumsum() - totals)[kinds.kind_of]

    sent = np.where(sent > _NOISE, sent, 0)
    sent = np.where(sent.any(axis=0), sent, kinds.masks != UNHELD)
    running = sent.cumsum(axis=0)
    marks = np.rint(running / running[-1] * (1 << _BITS)).astype(np.int64)
    # Rounding up and down in turn keeps the odd bytes of many kinds from piling up on one relay.
    dither = np.arange(len(totals)) * _GOLDEN % (1 << _BITS)
    wide = integers(totals, int(totals.max(initial=0)) << _BITS)
    parts, low = [], np.zeros_like(lengths)
    for mark in marks:
        edges = ((wide * mark + dither) >> _BITS).astype(lengths.dtype)
        high = np.clip(edges[kinds.kind_of] - starts, 0, lengths)
        parts.append((offsets + low, high - low))
        low = high
    return parts


def _lend(
    span: Span, room: int, flows: list[tuple[int, float]], contents: list[list[Span]]
) -> None:
    """Pass what does not fit in a bucket's own message down its flows, in their proportions."""
    start: Amount = room
    weights = [int(flow / _NOISE) for _, flow in flows]
    left = sum(weights)
    for (target, _), weight in zip(flows, weights, strict=True):
        stop = start + (2 * (span.length - start) * weight + left) // (2 * left)
        if stop > start:
            contents[target].append(span.cut(start, stop))
            start = stop
        left -= weight


class _ZoomedRanges(RangeList):
    """A finished span that was cut in units `zoom` times finer than the demand's."""

    __slots__ = ("_span", "_zoom")

    def __init__(self, span: Span, zoom: int) -> None:
        self._span, self._zoom = span, zoom

    def ranges(self, start: Amount, stop: Amount) -> list[tuple[Any, Any]]:
        zoom = self._zoom
        fine = self._span.cut(start * zoom, stop * zoom).ranges()
        return [(Fraction(offset, zoom), Fraction(length, zoom)) for offset, length in fine]


def _zoomed_out(span: Span, zoom: int) -> Span:
    return span if zoom == 1 else _ZoomedRanges(span, zoom).span(0, Fraction(span.length, zoom))
