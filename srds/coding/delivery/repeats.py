"""Repeated requests: leave out the messages that are XORs of others.

Users who want the same file lack the same subfiles, so one subfile is a term of several messages,
and some sets of messages XOR to zero. One message of each such set need not be sent: its users
work it out from the rest. On one relay, this gives the load of arXiv:1609.07817.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from srds.coding.delivery.baselines import home_relays
from srds.coding.delivery.groups import Group, coding_groups, groups_by_user
from srds.coding.delivery.srds import RelayChoice, partition_subfiles
from srds.coding.model.arrays import Bools, numbers_in
from srds.coding.model.demand import Demand, Want
from srds.coding.model.plan import Linear, Message, Plan, Spread, Term

MAX_SUMS = 255  # In one share on the wire. Ten users on a relay never need more.


def plans_for_repeats(demand: Demand) -> Iterator[Plan]:
    """A plan for each way to choose relays under which some message can be left out."""
    several = any(len(demand.network.relays_of[want.user]) > 1 for want in demand.wants)
    for choose in (home_relays, _all_relays) if several else (home_relays,):
        plain, messages, note = _messages(demand, choose), list[Message | Spread](), ""
        for related in _related(plain):
            for start in range(0, len(related), MAX_SUMS):
                messages += _without_redundant(related[start : start + MAX_SUMS])
            if len(related) > MAX_SUMS:
                note = f"repeated requests tie more than {MAX_SUMS} XORs together"
        if len(messages) < len(plain):
            yield Plan(messages, note=note)


def _all_relays(demand: Demand, want: Want, groups: Sequence[Group]) -> Bools:
    return np.ones((len(groups), len(want.rows)), bool)


def _messages(demand: Demand, choose: RelayChoice) -> list[Message]:
    """Algorithm 1 without its borrowing, which would make the terms of one subfile differ."""
    groups_of = groups_by_user(coding_groups(demand, demand.colours))
    sums: dict[tuple[int, int, int], list[Term]] = defaultdict(list)
    for want in demand.wants:
        own = groups_of[want.user]
        filled = partition_subfiles(demand, want, own, choose(demand, want, own))
        for group, buckets in zip(own, filled, strict=True):
            user = group.singletons()[group.users.index(want.user)]
            for holders, span in buckets.spans.items():
                sums[group.relay, group.users[0], holders | user].append(want.term(span))
    return [Message(relay, tuple(terms)) for (relay, _, _), terms in sorted(sums.items())]


def _related(messages: list[Message]) -> Iterator[list[Message]]:
    """The messages in sets: those of one relay that equal terms join, directly or in a chain."""
    contents = [[(m.relay, term.content()) for term in m.terms] for m in messages]
    having = defaultdict(list)
    for number, own in enumerate(contents):
        for content in own:
            having[content].append(number)
    seen: set[int] = set()
    for first in range(len(messages)):
        if first in seen:
            continue
        seen.add(first)
        found = [first]
        for number in found:  # It grows meanwhile.
            fresh = {other for c in contents[number] for other in having.pop(c, ())} - seen
            seen |= fresh
            found += fresh
        yield [messages[number] for number in sorted(found)]


def _without_redundant(messages: list[Message]) -> Sequence[Message | Spread]:
    """The messages that cancel each other become one share, with a block for each that is sent."""
    if len(messages) < 2 or not (cancelling := _cancelling_sets(messages)):
        return messages
    involved = sorted(set().union(*cancelling))
    left_out = set(map(max, cancelling))

    def rows(sets: Sequence[set[int]]) -> bytes:
        return bytes(number in chosen for chosen in sets for number in involved)

    sent = [{number} for number in involved if number not in left_out]
    sums, relays = tuple(messages[number].terms for number in involved), (messages[0].relay,)
    users = sorted({user for terms in sums for term in terms for user in term.users})
    code = Linear(len(sent), (rows(sent),), rows(cancelling))
    spread = Spread(relays, sums, code, dict.fromkeys(users, relays))
    # Blocks are all as long as the longest, which can cost more than it saves.
    if spread.share_length >= sum(messages[number].length for number in involved):
        return messages
    return [spread, *(m for number, m in enumerate(messages) if number not in involved)]


def _cancelling_sets(messages: list[Message]) -> list[set[int]]:
    """For each message that is an XOR of earlier ones: it and those. By Gaussian elimination."""
    numbers: dict[object, int] = {}
    reduced: dict[int, tuple[int, int]] = {}  # By highest term: masks of terms and of messages.
    found = []
    for number, message in enumerate(messages):
        terms, made_of = 0, 1 << number
        for term in message.terms:
            terms ^= 1 << numbers.setdefault(term.content(), len(numbers))
        while earlier := reduced.get(terms.bit_length()):
            terms, made_of = terms ^ earlier[0], made_of ^ earlier[1]
        if terms:
            reduced[terms.bit_length()] = terms, made_of
        else:
            found.append(set(numbers_in(made_of)))
    return found
