"""Move a plan's messages from slow or busy server links to others that reach the same users.

This works on the messages of any scheme. A message moves whole if its users share another relay.
If they do not, it is sent through several, each with the terms of the users there. That costs
bytes, so it is done only where the links differ in speed.
"""

from collections.abc import Sequence
from typing import NamedTuple

from srds.coding.delivery.reach import Reach, reach_in, recipients, through
from srds.coding.model.plan import Message, Plan, Spread, cut_terms
from srds.common.model.network import Network

_LEAST_CUT_BYTES = 2048  # A shorter part of a message is not worth its header.
_EVEN_ENOUGH = 1.02  # The last link may end this much later than it would if all ended together.
_SEARCH_STEPS = 9  # Each halves the range of finishing times, on a logarithmic scale.


class _TimedPlan(NamedTuple):
    seconds: float
    messages: list[Message | Spread]


def steer(network: Network, messages: Sequence[Message | Spread]) -> list[Message | Spread]:
    """Messages that tell the same to every user, and with which the last link ends sooner.
    Lengths are whole bytes. `network` has the living links, and their rates."""
    living = [relay for relay, users in enumerate(network.users_of) if users]
    if len(living) < 2:
        return list(messages)
    uneven = len({network.speeds[relay] for relay in living}) > 1
    best = _steered(network, list(messages), living, uneven)
    if uneven and any(isinstance(message, Spread) for message in messages):
        # A code over several relays goes at the pace of the slowest, so try without it.
        reach, speeds = reach_in(network), {relay: network.speeds[relay] for relay in living}
        plain: list[Message | Spread] = [m for m in messages if isinstance(m, Message)]
        for terms in (one for m in messages if isinstance(m, Spread) for one in m.sums):
            plain += through(reach.cover(recipients(terms), speeds) or [], terms)
        best = min(best, _steered(network, plain, living, uneven), key=lambda one: one.seconds)
    return best.messages


def _steered(
    network: Network, messages: list[Message | Spread], living: list[int], uneven: bool
) -> _TimedPlan:
    """Search for the earliest time by which every link can be done."""
    loads = [float(load) for load in Plan(messages).loads(network).server]
    speeds, reach = network.speeds, reach_in(network)
    best = _TimedPlan(max(loads[relay] / speeds[relay] for relay in living), messages)
    aim = too_early = sum(loads) / sum(speeds[relay] for relay in living)
    for _ in range(_SEARCH_STEPS if uneven else 1):
        if best.seconds <= too_early * _EVEN_ENOUGH:
            break
        room = {relay: aim * speeds[relay] - loads[relay] for relay in living}
        moved = _shed(messages, room, reach, may_split=uneven)
        seconds = aim - min(room[relay] / speeds[relay] for relay in living)
        if seconds < best.seconds:
            best = _TimedPlan(seconds, moved)
        if seconds > aim * _EVEN_ENOUGH:
            too_early = aim
        aim = (too_early * best.seconds) ** 0.5
    return best


def _shed(
    messages: Sequence[Message | Spread], room: dict[int, float], reach: Reach, *, may_split: bool
) -> list[Message | Spread]:
    """Move messages from relays whose `room` is below zero to those that have some left."""
    kept: list[Message | Spread] = []
    crowded: list[Message] = []
    for one in messages:
        if isinstance(one, Message) and _is_movable(one) and room.get(one.relay, 0) < 0:
            crowded.append(one)
        else:
            kept.append(one)
    # First the moves that cost nothing, and then those that add a message.
    for widest in (1, len(room)) if may_split else (1,):
        for place, message in enumerate(crowded):
            users, left = recipients(message.terms), int(message.length)
            while left and room[message.relay] < -1:
                near = reach.any_relays(users)
                cover = reach.cover(users, {r: room[r] for r in near if room.get(r, 0) >= 1})
                if not cover or len(cover) > widest:
                    break
                size = int(min(-room[message.relay], *(room[relay] for relay, _ in cover)))
                size = left if left - size < _LEAST_CUT_BYTES else max(size, _LEAST_CUT_BYTES)
                for part in through(cover, cut_terms(message.terms, left - size, left)):
                    kept.append(part)
                    room[part.relay] -= part.length
                left -= size
                room[message.relay] += size
            crowded[place] = Message(message.relay, cut_terms(message.terms, 0, left))
    return kept + [message for message in crowded if message.terms]


def _is_movable(message: Message) -> bool:
    return not message.stored and message.source is None
