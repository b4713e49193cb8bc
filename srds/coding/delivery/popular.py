"""Deliveries that send a range once for all who want it, which no XOR of unlike terms does."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from srds.coding.delivery.baselines import mds_spread
from srds.coding.model.arrays import Ranges, bits_of, distinct_rows, overlaid
from srds.coding.model.demand import Demand, Want
from srds.coding.model.plan import Message, Plan, Spread, Term
from srds.coding.model.span import RangeList, Span, grouped_spans


def multicast_routing(demand: Demand, *, by_piece: bool = False) -> Plan:
    """`routing`, except that a range crosses a server link once however many users it is for.

    A user splits all that it lacks evenly over its relays or, with `by_piece`, each piece.
    """
    taken: dict[tuple[int, int], dict[int, Ranges]] = defaultdict(dict)
    for want in demand.wants:
        relays = demand.network.relays_of[want.user]
        offsets, lengths = _missing(want)
        starts, total = lengths.cumsum() - lengths, int(lengths.sum())
        low = np.zeros_like(lengths)
        for part, relay in enumerate(relays, 1):
            if by_piece:
                high = lengths * part // len(relays)
            else:
                high = np.clip(total * part // len(relays) - starts, 0, lengths)
            taken[relay, want.file][want.user] = offsets + low, high - low
            low = high
    messages: list[Message | Spread] = []
    for (relay, file), ranges in taken.items():
        users = list(ranges)
        for mask, span in _overlay(list(ranges.values())).items():
            asking = tuple(users[-bit.bit_length()] for bit in bits_of(mask))
            messages.append(Message(relay, (Term(file, asking, span),)))
    return Plan(messages)


def once_per_file(demand: Demand) -> dict[int, Spread]:
    """For each file, what any of its requesters lacks, under an MDS code over their relays."""
    spreads = {}
    for file, wants in _by_file(demand).items():
        users = tuple(want.user for want in wants)
        span = _union([_missing(want) for want in wants])
        layout = demand.layouts[file]
        if layout.codes:
            # Users pick different symbols, and together those can outweigh the file itself.
            rows = (layout.offsets < layout.size) & ~layout.holders[:, list(users)].all(axis=1)
            plain = _union([(layout.offsets[rows], layout.lengths[rows])])
            span = min(plain, span, key=lambda option: option.length)
        needed = min(len(demand.network.relays_of[user]) for user in users)
        spread = mds_spread(demand, (Term(file, users, span),), (), needed)
        spreads[file] = spread._replace(relays=tuple(sorted(set().union(*spread.takes.values()))))
    return spreads


def set_popular_aside(
    demand: Demand, spreads: dict[int, Spread], coded: Plan
) -> tuple[list[Message | Spread], Demand]:
    """The spreads that cost less than their file's share of the XOR plan `coded`, and the rest."""
    spent: dict[int, float] = defaultdict(float)
    for message in coded.messages:
        if isinstance(message, Message):
            for term in message.terms:
                spent[term.file] += message.length / len(message.terms)
    popular = {
        file: spread
        for file, spread in spreads.items()
        if len(spread.takes) > 1 and spread.share_length * len(spread.relays) < spent[file]
    }
    rest = tuple(want for want in demand.wants if want.file not in popular)
    return list(popular.values()), replace(demand, wants=rest)


def _by_file(demand: Demand) -> dict[int, list[Want]]:
    wants = defaultdict(list)
    for want in demand.wants:
        if len(want.rows):
            wants[want.file].append(want)
    return wants


def _missing(want: Want) -> Ranges:
    return want.layout.offsets[want.rows], want.layout.lengths[want.rows]


def _union(lists: Sequence[Ranges]) -> Span:
    offsets, lengths = map(np.concatenate, zip(*lists, strict=True))
    order = np.argsort(offsets, kind="stable")
    starts, stops = offsets[order], np.maximum.accumulate((offsets + lengths)[order])
    starts[1:] = np.maximum(starts[1:], stops[:-1])
    kept = stops > starts
    return RangeList(starts[kept], (stops - starts)[kept]).whole()


def _overlay(lists: Sequence[Ranges]) -> dict[int, Span]:
    """The bytes, by the mask of the lists that have them. The first list is the highest bit."""
    if len(lists) == 1:
        span = RangeList(*lists[0]).whole()
        return {1: span} if span.length else {}
    edges, inside = overlaid(lists)
    masks, labels = distinct_rows(inside)
    spans = grouped_spans(edges[:-1], np.diff(edges), labels)
    return {masks[label]: span for label, span in spans.items() if masks[label]}
