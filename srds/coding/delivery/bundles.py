"""Cut a message into bundles: XORs in which the same helpers hold every byte of a term."""

from collections import defaultdict
from collections.abc import Callable
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from srds.coding.delivery.holdings import HolderIndex, Run
from srds.coding.model.arrays import Amount, mask_of
from srds.coding.model.plan import Message, Term
from srds.coding.model.span import RangeList

Shape = tuple[tuple[int, int], ...]
"""For each term of an XOR: its users, and the helpers who could send it. Both are masks."""

_Part = tuple[Term, tuple[int, int]]  # Some of a term, and its entry in a shape.


class Bundle(NamedTuple):
    """Terms of about one length."""

    shape: Shape
    terms: tuple[Term, ...]


def bundles_of(
    message: Message, holdings: HolderIndex, helpers_of: Callable[[int], int], slack: Amount
) -> list[Bundle] | None:
    """The message's bytes in bundles, or None if the bytes of its terms must keep their order.

    They need not if each recipient caches the whole of every other term. `helpers_of` gives the
    helpers who can reach some users. Lengths that differ by `slack` count as equal.
    """
    terms = [term for term in message.terms if term.span.length]
    masks = [mask_of(term.users) for term in terms]
    if not masks or not all(masks):
        return None
    everyone = 0
    for users in masks:
        everyone |= users
    local = helpers_of(everyone) & ~everyone
    # Bytes that the same helpers cache go in one bundle, so that any of them can send all of it.
    alike: dict[int, list[list[_Part]]] = defaultdict(lambda: [[] for _ in terms])
    for place, (term, users) in enumerate(zip(terms, masks, strict=True)):
        others, near = everyone & ~users, helpers_of(users) & ~users
        runs = holdings.runs(term.file, term.span)
        kinds: dict[tuple[int, int], int] = {}
        labels = []
        for _, length, cached, copied in runs:
            if others & ~cached:
                return None
            if length <= slack and others:  # A few borrowed bytes are not worth an upload.
                cached = copied = 0
            labels.append(kinds.setdefault((cached & local, (cached | copied) & near), len(kinds)))
        for (cached, helpers), part in zip(kinds, _parts(term, runs, labels), strict=True):
            alike[cached][place].append((part, (users, helpers)))
    bundles = []
    unmatched: list[list[_Part]] = [[] for _ in terms]
    for piles in alike.values():
        while all(piles):
            bundles.append(_take_tops(piles, slack))
        for pile, rest in zip(piles, unmatched, strict=True):
            rest += pile
    while unmatched := [pile for pile in unmatched if pile]:
        bundles.append(_take_tops(unmatched, slack))
    return bundles


def _parts(term: Term, runs: list[Run], labels: list[int]) -> list[Term]:
    """The term's runs gathered by their labels, which count up from 0."""
    if not (last := max(labels)):
        return [term]
    order = sorted(range(len(runs)), key=labels.__getitem__)
    ranges = RangeList(*np.array([runs[place][:2] for place in order], object).T)
    totals: list[Amount] = [0] * (last + 1)
    for label, run in zip(labels, runs, strict=True):
        totals[label] += run[1]
    edges = accumulate(totals, initial=0)
    return [Term(term.file, term.users, ranges.span(*ends)) for ends in pairwise(edges)]


def _take_tops(piles: list[list[_Part]], slack: Amount) -> Bundle:
    """Take as much from the top part of each pile as the shortest of them has."""
    shortest = min([pile[-1][0].span.length for pile in piles])
    terms, shape = [], []
    for pile in piles:
        term, entry = pile.pop()
        file, users, span = term
        if span.length > shortest + slack:
            pile.append((Term(file, users, span.cut(shortest, span.length)), entry))
            term = Term(file, users, span.cut(0, shortest))
        terms.append(term)
        shape.append(entry)
    return Bundle(tuple(shape), tuple(terms))
