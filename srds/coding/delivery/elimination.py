"""`srds-ies`: interference elimination for subfiles that one user holds, SRDS for the rest.

Two users with no relay in common split some 2r relays in halves. The pair messages of 2r - 1
such splits are mixed into 2r blocks, one for each relay, so that the blocks of either half add
up to a multiple of that half's own message.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache

import numpy as np

from srds.coding.delivery.balancing import balance
from srds.coding.delivery.srds import multicast_messages
from srds.coding.model.arrays import Amount
from srds.coding.model.demand import Demand, Want
from srds.coding.model.plan import Elimination, Message, Plan, Spread, cut_terms
from srds.coding.model.span import Span

Half = tuple[int, ...]


def srds_ies(demand: Demand) -> Plan:
    spreads, rest = eliminate(demand)
    return balance(demand, [*spreads, *multicast_messages(rest)])


def with_elimination(planner: Callable[[Demand], Plan]) -> Callable[[Demand], Plan]:
    """`srds-ies` for the subfiles that one user holds, and this planner for all the others."""

    def plan(demand: Demand) -> Plan:
        singles, others = [], []
        for want in demand.wants:
            single = _only_holders(demand, want) != want.user
            singles.append(replace(want, rows=want.rows[single]))
            others.append(replace(want, rows=want.rows[~single]))
        rest = planner(replace(demand, wants=tuple(others)))
        first = srds_ies(replace(demand, wants=tuple(singles)))
        messages = [*first.messages, *rest.messages]
        return replace(rest, messages=messages, approximate=first.approximate or rest.approximate)

    return plan


def eliminate(demand: Demand) -> tuple[list[Message | Spread], Demand]:
    """The mixed messages, and the demand that is left for another planner."""
    network = demand.network
    if not (degree := network.combination_degree):
        return [], demand
    user_on = {relays: user for user, relays in enumerate(network.relays_of)}
    wants = {want.user: want for want in demand.wants}
    singles = {user: _held_by_one(demand, want) for user, want in wants.items()}
    sent: dict[int, dict[int, Amount]] = {user: {} for user in wants}
    spreads: list[Message | Spread] = []
    for relays in itertools.combinations(range(len(network.relays)), 2 * degree):
        for halves, code in _mixes(degree):
            pairs = []
            for half in halves:
                near = tuple(relays[place] for place in half)
                far = tuple(relay for relay in relays if relay not in near)
                pairs.append((user_on[near], user_on[far]))
            sums = [
                [
                    wants[user].term(singles[user][other])
                    for user, other in (pair, pair[::-1])
                    if other in singles.get(user, ())
                ]
                for pair in pairs
            ]
            # The 2r blocks pay only for as long as they carry 2r terms or more.
            lengths = sorted((term.span.length for terms in sums for term in terms), reverse=True)
            if len(lengths) < len(relays):
                continue
            length = lengths[len(relays) - 1]
            cut = tuple(cut_terms(terms, 0, length) for terms in sums)
            takes = {}
            for pair, terms in zip(pairs, cut, strict=True):
                for term in terms:
                    (user,) = term.users
                    takes[user] = network.relays_of[user]
                    sent[user][sum(pair) - user] = term.span.length
            spreads.append(Spread(relays, cut, code, takes))
    return spreads, replace(
        demand, wants=tuple(_less(demand, w, sent[w.user]) for w in demand.wants)
    )


def _only_holders(demand: Demand, want: Want) -> np.ndarray:
    """For each of the want's rows, the one requester who holds it, or the user itself."""
    users = [other.user for other in demand.wants]
    masks, labels = demand.holders_among(want, users)
    return np.array(
        [users[-m.bit_length()] if m.bit_count() == 1 else want.user for m in masks], int
    )[labels]


def _held_by_one(demand: Demand, want: Want) -> dict[int, Span]:
    spans = want.spans_by(_only_holders(demand, want))
    spans.pop(want.user, None)
    return spans


def _less(demand: Demand, want: Want, sent: dict[int, Amount]) -> Want:
    """The want without the first bytes of the subfiles that each of these users alone holds."""
    if not sent:
        return want
    offsets, lengths = want.layout.offsets.copy(), want.layout.lengths.copy()
    holders = _only_holders(demand, want)
    for holder, amount in sent.items():
        rows = want.rows[holders == holder]
        gone = np.clip(amount - (lengths[rows].cumsum() - lengths[rows]), 0, lengths[rows])
        offsets[rows] += gone
        lengths[rows] -= gone
    return replace(want, layout=replace(want.layout, offsets=offsets, lengths=lengths))


@cache
def _mixes(degree: int) -> list[tuple[list[Half], Elimination]]:
    """Each group of splits whose matrix Q is regular, with the adjugate of Q."""
    mixes = []
    for halves in _cyclic_groups(degree):
        matrix = np.zeros((2 * degree, 2 * degree))
        for row, half in enumerate(halves):
            matrix[row, list(half)] = 1
        matrix[-1] = 1
        if determinant := round(abs(np.linalg.det(matrix))):
            adjugate = np.rint(np.linalg.inv(matrix) * determinant).astype(int)[:, :-1]
            mixes.append((halves, Elimination(tuple(map(tuple, adjugate.tolist())), determinant)))
    return mixes


def _cyclic_groups(degree: int) -> Iterator[list[Half]]:
    """The halves that hold place 0, grouped by cyclic shift of the other 2r - 1 places."""
    others = 2 * degree - 1
    for chosen in itertools.combinations(range(others), degree - 1):
        shifts = [tuple(sorted((p + shift) % others for p in chosen)) for shift in range(others)]
        if chosen == min(shifts):
            yield [(0, *(place + 1 for place in shifted)) for shifted in shifts]
