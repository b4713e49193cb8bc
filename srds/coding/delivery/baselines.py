"""The schemes that the paper compares SRDS with."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from srds.coding.delivery.groups import Group
from srds.coding.delivery.reach import reach_in, recipients
from srds.coding.delivery.srds import choose_relays, multicast_messages
from srds.coding.model.arrays import Amount, Bools, bits_of
from srds.coding.model.demand import Demand, Want
from srds.coding.model.plan import Mds, Message, Plan, Spread, Term, cut_terms, longest


def routing(demand: Demand) -> Plan:
    """Each user's missing bytes, uncoded, split evenly over its relays."""
    messages: list[Message | Spread] = []
    for want in demand.wants:
        relays = demand.network.relays_of[want.user]
        for relay, span in zip(relays, demand.split(want.missing(), len(relays)), strict=True):
            if span.length:
                messages.append(Message(relay, (want.term(span),)))
    return Plan(messages)


def network_coding(demand: Demand) -> Plan:
    """The shared-link messages, each under one MDS code over all the relays."""
    network = demand.network
    relays = [relay for relay, users in enumerate(network.users_of) if users]
    needed = min(len(own) for own in network.relays_of if own)
    return Plan(
        [
            _mds_spread(demand, terms, relays, needed, turn)
            for turn, terms in enumerate(shared_link_sums(demand).values())
        ]
    )


def direct(demand: Demand) -> Plan:
    """A shared-link message goes over the relays its users share, or else MDS-coded over theirs."""
    relays_of, reach = demand.network.relays_of, reach_in(demand.network)
    messages: list[Message | Spread] = []
    for turn, terms in enumerate(shared_link_sums(demand).values()):
        users = [term.users[0] for term in terms]
        if shared := reach.shared_relays(recipients(terms)):
            start: Amount = 0
            for part, relay in enumerate(shared, 1):
                stop = demand.divide(longest(terms) * part, len(shared))
                if stop > start:
                    messages.append(Message(relay, cut_terms(terms, start, stop)))
                start = stop
        else:
            relays = sorted({relay for user in users for relay in relays_of[user]})
            needed = min(len(relays_of[user]) for user in users)
            messages.append(_mds_spread(demand, terms, relays, needed, turn))
    return Plan(messages)


def per_relay_shared_link(demand: Demand) -> Plan:
    """The delivery of Zewail and Yener: each symbol goes through the relay that it belongs to."""
    return Plan(multicast_messages(demand, home_relays))


def home_relays(demand: Demand, want: Want, groups: Sequence[Group]) -> Bools:
    """A piece that has no living home relay goes the way of Algorithm 1."""
    home = np.array([[group.relay] for group in groups]) == want.layout.home[want.rows]
    return np.where(home.any(axis=0), home, choose_relays(demand, want, groups))


def _mds_spread(
    demand: Demand, terms: tuple[Term, ...], relays: Sequence[int], needed: int, turn: int
) -> Spread:
    """One sum coded over `relays`. A user with relays to spare starts at its `turn`-th."""
    takes = {}
    for user in (user for term in terms for user in term.users):
        own = demand.network.relays_of[user]
        first = turn % len(own) if len(own) > needed else 0
        takes[user] = (own[first:] + own[:first])[:needed]
    return Spread(tuple(relays), (terms,), Mds(needed), takes)


def shared_link_sums(demand: Demand) -> dict[tuple[int, ...], tuple[Term, ...]]:
    """The shared-link messages of Maddah-Ali and Niesen, which are the paper's equation 3: for each
    set of requesters, the XOR of what each lacks and the rest hold."""
    users = [want.user for want in demand.wants]
    sums: dict[int, list[Term]] = defaultdict(list)
    for place, want in enumerate(demand.wants):
        masks, labels = demand.holders_among(want, users)
        for label, span in want.spans_by(labels).items():
            sums[masks[label] | 1 << len(users) - 1 - place].append(want.term(span))
    return {
        tuple([users[-bit.bit_length()] for bit in bits_of(mask)]): tuple(sums[mask])
        for mask in sorted(sums, reverse=True)
    }
