"""Algorithm 1: multicast messages built around each relay's own users.

The step numbers are those of the paper's Appendix A, and docs/glossary.md has its symbols. Step 3b
is in borrowing.py. Step 5 is the sending, which the server and the relays do.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from srds.coding.delivery.balancing import balance
from srds.coding.delivery.borrowing import Buckets
from srds.coding.delivery.groups import Group, coding_groups, groups_by_user, smallest_first
from srds.coding.model.arrays import Bools, Ints, bits_of
from srds.coding.model.demand import Demand, Want
from srds.coding.model.plan import Message, Plan, Spread
from srds.coding.model.span import grouped_spans

RelayChoice = Callable[[Demand, Want, Sequence[Group]], Bools]
"""Gives S_{k,W}, as a table of the user's relays by the subfiles that it lacks."""


def srds(demand: Demand) -> Plan:
    return balance(demand, multicast_messages(demand))


def choose_relays(demand: Demand, want: Want, groups: Sequence[Group]) -> Bools:
    """Step 2a: S_{k,W}, those of the user's relays h for which |W ∩ U_h| is largest."""
    if demand.colours:
        # The grouped placement uses all relays equally. Step 2a would favour the groups with the
        # most users, and make every message in them longer.
        return np.ones((len(groups), len(want.rows)), bool)
    counts = np.stack([demand.holder_counts(want, group.users) for group in groups])
    return np.asarray(counts == counts.max(axis=0))


def multicast_messages(
    demand: Demand, choose: RelayChoice = choose_relays
) -> list[Message | Spread]:
    """Steps 1 to 4. Another scheme may `choose` the relays of step 2a in its own way."""
    groups = coding_groups(demand, demand.colours)
    groups_of = groups_by_user(groups)
    buckets: dict[tuple[int, int], Buckets] = {}  # Step 1: T^h_k, by (h, k).
    for want in demand.wants:
        own = groups_of[want.user]
        filled = partition_subfiles(demand, want, own, choose(demand, want, own))
        buckets.update(((group.relay, want.user), t) for group, t in zip(own, filled, strict=True))
    return [message for group in groups for message in generate_messages(group, buckets)]


def partition_subfiles(
    demand: Demand, want: Want, groups: Sequence[Group], chosen: Bools
) -> Iterator[Buckets]:
    """Step 2b: each chosen relay h takes an equal part of F_{d_k,W} into T^h_{k,W ∩ U_h}."""
    parts = _equal_parts(demand, want, chosen)
    for group, (taken, offsets, lengths) in zip(groups, parts, strict=True):
        sets, set_of = demand.holders_among(want, group.users)
        spans = grouped_spans(offsets, lengths, set_of[taken])
        yield Buckets(want, {sets[number]: span for number, span in spans.items()}, demand.divide)


def generate_messages(
    group: Group, buckets: Mapping[tuple[int, int], Buckets]
) -> Iterator[Message]:
    """Steps 3 and 4 on one relay: the message W^h_J for each set J that has a filled bucket."""
    buckets_of = {
        user: buckets[group.relay, number]
        for user, number in zip(group.singletons(), group.users, strict=True)
    }
    filled = {holders | user for user, own in buckets_of.items() for holders in own.spans}
    for recipients in smallest_first(filled):
        # Each user k of J, with the others: J without k.
        members = [(buckets_of[user], recipients ^ user) for user in bits_of(recipients)]
        spans = [own.take(others) for own, others in members]
        longest = max([span.length for span in spans])  # Step 3a.
        terms = []
        for (own, others), span in zip(members, spans, strict=True):
            if span.length < longest:
                span = own.borrow_bits(span, others, longest)  # Step 3b.
            if span.length:
                terms.append(own.want.term(span))
        if terms:
            yield Message(group.relay, tuple(terms))  # Step 3c.


def _equal_parts(demand: Demand, want: Want, chosen: Bools) -> Iterator[tuple[Ints, Ints, Ints]]:
    """For each relay: the subfiles that it has a part of, and those parts' offsets and lengths."""
    offsets, lengths = want.ranges()
    ways = chosen.sum(axis=0)
    # Starting each subfile at another relay spreads the odd bytes evenly.
    turn = np.zeros_like(ways) if demand.exact else want.rows.copy()
    for picked in chosen:
        taken = np.flatnonzero(picked)
        size, count = lengths[taken], ways[taken]
        part = turn[taken] % count
        turn[taken] += 1
        start, stop = size * part // count, size * (part + 1) // count
        yield taken, offsets[taken] + start, stop - start
