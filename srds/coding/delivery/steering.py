"""Move a plan's messages from slow or busy relays to others that reach the same users.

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
    """Messages that tell the same to every user, and with which the last resource ends sooner.
    Lengths are whole bytes. `network` has the living links, and their rates."""
    living = [relay for relay, users in enumerate(network.users_of) if users]
    if len(living) < 2:
        return list(messages)
    speeds = {relay: network.speeds[relay] for relay in living}
    uneven = len(set(speeds.values())) > 1 or network.resources.limits_copies
    best = _steered(network, list(messages), living, uneven)
    if uneven and any(isinstance(message, Spread) for message in messages):
        # A code over several relays goes at the pace of the slowest, so try without it.
        reach = reach_in(network)
        plain: list[Message | Spread] = [m for m in messages if isinstance(m, Message)]
        for terms in (one for m in messages if isinstance(m, Spread) for one in m.sums):
            plain += through(reach.cover(recipients(terms), speeds) or [], terms)
        best = min(best, _steered(network, plain, living, uneven), key=lambda one: one.seconds)
    return best.messages


class _Room:
    """The bytes that each resource of these relays can still take, if it is to end by `aim_s`."""

    def __init__(
        self, network: Network, relays: list[int], loads: list[float], aim_s: float
    ) -> None:
        self._resources = resources = network.resources
        self._reach, self._aim_s = reach_in(network), aim_s
        self._uses = {r: (resources.to_relay(r), resources.for_any_copy(r)) for r in relays}
        used = [one for first, copies in self._uses.values() for one in (first, *copies)]
        self._left = {one: aim_s * resources.rates[one] - loads[one] for one in used}

    @property
    def seconds(self) -> float:
        """When the last of them ends."""
        rates = self._resources.rates
        return self._aim_s - min(left / rates[one] for one, left in self._left.items())

    def through(self, relay: int, users: int) -> float:
        """The longest message for these users that fits. It is below 0 if that much must go."""
        if relay not in self._uses:
            return 0.0
        first, per_copy = self._uses[relay]
        room = self._left[first]
        for one in per_copy:
            room = min(room, self._left[one] / self._copies(relay, users))
        return room

    def take(self, relay: int, users: int, size: float) -> None:
        first, per_copy = self._uses[relay]
        self._left[first] -= size
        for one in per_copy:
            self._left[one] -= size * self._copies(relay, users)

    def _copies(self, relay: int, users: int) -> int:
        return (users & self._reach.users_of[relay]).bit_count() or 1


def _steered(
    network: Network, messages: list[Message | Spread], living: list[int], uneven: bool
) -> _TimedPlan:
    """Search for the earliest time by which every resource can be done."""
    resources = network.resources
    loads = [float(load) for load in Plan(messages).loads(network).on_resources(network)]
    best = _TimedPlan(_Room(network, living, loads, 0.0).seconds, messages)
    firsts = [resources.to_relay(relay) for relay in living]
    aim = too_early = sum(loads[one] for one in firsts) / sum(
        resources.rates[one] for one in firsts
    )
    for _ in range(_SEARCH_STEPS if uneven else 1):
        if best.seconds <= too_early * _EVEN_ENOUGH:
            break
        room = _Room(network, living, loads, aim)
        moved = _shed(messages, room, reach_in(network), may_split=uneven)
        if room.seconds < best.seconds:
            best = _TimedPlan(room.seconds, moved)
        if room.seconds > aim * _EVEN_ENOUGH:
            too_early = aim
        aim = (too_early * best.seconds) ** 0.5
    return best


def _shed(
    messages: Sequence[Message | Spread], room: _Room, reach: Reach, *, may_split: bool
) -> list[Message | Spread]:
    """Move messages from relays whose `room` is below zero to those that have some left."""
    kept: list[Message | Spread] = []
    crowded: list[Message] = []
    for one in messages:
        if isinstance(one, Message) and _is_movable(one) and room.through(one.relay, 0) < 0:
            crowded.append(one)
        else:
            kept.append(one)
    # First the moves that cost nothing, and then those that add a message.
    for widest in (1, len(reach.users_of)) if may_split else (1,):
        for place, message in enumerate(crowded):
            users, left = recipients(message.terms), int(message.length)
            while left and (excess := -room.through(message.relay, users)) > 1:
                fits = {relay: room.through(relay, users) for relay in reach.any_relays(users)}
                cover = reach.cover(users, {r: size for r, size in fits.items() if size >= 1})
                if not cover or len(cover) > widest:
                    break
                size = int(min(excess, *(fits[relay] for relay, _ in cover)))
                size = left if left - size < _LEAST_CUT_BYTES else max(size, _LEAST_CUT_BYTES)
                for part in through(cover, cut_terms(message.terms, left - size, left)):
                    kept.append(part)
                    room.take(part.relay, recipients(part.terms), float(part.length))
                left -= size
                room.take(message.relay, users, -size)
            crowded[place] = Message(message.relay, cut_terms(message.terms, 0, left))
    return kept + [message for message in crowded if message.terms]


def _is_movable(message: Message) -> bool:
    return not message.stored and message.source is None
