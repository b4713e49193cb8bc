"""Algorithm 2: move messages from busy relays to idler ones that reach the same users.

The paper's links are equally fast, so it evens out their loads. This evens out their times, load
over speed, which is the same on such links.
"""

from collections import defaultdict
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

from srds.coding.delivery.reach import reach_in, recipients
from srds.coding.model.arrays import Amount
from srds.coding.model.demand import Demand
from srds.coding.model.plan import Message, Plan, Spread, cut_terms

# As printed, the algorithm can halve a difference for ever. It stops here when no two times
# that it could even out differ by this part of the largest, or after this many moves a relay.
_TOLERANCE = 1 << 16
_MOVES_PER_RELAY = 200

Relays = tuple[int, ...]
"""A message's `reach`: the relays that are connected to all its users."""


class _Move(NamedTuple):
    reach: Relays
    source: int
    target: int
    amount: Amount


class _LinkTimes:
    """The server's links as messages move. `amounts` is what each could shed, by its reach."""

    def __init__(self, demand: Demand, loads: Sequence[Amount]) -> None:
        self._exact = demand.exact
        self._speeds: Sequence[Fraction | float] = demand.network.speeds
        if demand.exact:
            self._speeds = demand.network.exact_speeds
        self.times = [load / self._speeds[relay] for relay, load in enumerate(loads)]
        self.amounts: list[dict[Relays, Amount]] = [defaultdict(int) for _ in loads]

    def evening(self, source: int, target: int) -> Amount:
        """The amount to move for both links to end together."""
        gap = self.times[source] - self.times[target]
        amount = gap / (1 / self._speeds[source] + 1 / self._speeds[target])
        return Fraction(amount) if self._exact else int(amount)

    def apply(self, move: _Move) -> None:
        for relay, change in ((move.source, -move.amount), (move.target, move.amount)):
            self.times[relay] += change / self._speeds[relay]
            self.amounts[relay][move.reach] += change

    def peak_can_fall(self) -> bool:
        peak = max(self.times)
        return any(
            amount and min(self.times[relay] for relay in reach) < peak
            for time, amounts in zip(self.times, self.amounts, strict=True)
            if time == peak
            for reach, amount in amounts.items()
        )


def balance(demand: Demand, messages: list[Message | Spread]) -> Plan:
    """The plan with its server links evened out, unless the settings turn that off."""
    plan, network = Plan(messages), demand.network
    if not demand.settings.balance:
        return plan
    links = _LinkTimes(demand, plan.loads(network).server)
    if (max(links.times) - min(links.times)) * _TOLERANCE <= max(links.times):
        return plan
    fixed: list[Message | Spread] = []
    movable: dict[tuple[int, Relays], list[Message]] = defaultdict(list)
    shared_relays = reach_in(network).shared_relays
    for message in messages:
        if (
            isinstance(message, Message)
            and len(reach := shared_relays(recipients(message.terms))) > 1
        ):
            movable[message.relay, reach].append(message)
        else:
            fixed.append(message)
    for (relay, reach), group in movable.items():
        links.amounts[relay][reach] = sum(message.length for message in group)
    if not (moves := _choose_moves(links)):
        return plan
    for reach, source, target, amount in moves:
        _carry(movable[source, reach], movable[target, reach], target, amount)
    moved = [message for group in movable.values() for message in group]
    # If the moves stopped short of their limit, the loads only approximate that limit.
    balanced = Plan(fixed + moved, approximate=links.peak_can_fall())
    by_load = demand.stored and not network.unequal_rates
    return plan if by_load and _largest(demand, balanced) > _largest(demand, plan) else balanced


def _largest(demand: Demand, plan: Plan) -> Amount:
    """With relay caches the busiest link may be a user's."""
    return Plan([*plan.messages, *demand.stored]).loads(demand.network).largest


def _choose_moves(links: _LinkTimes) -> list[_Move]:
    """Steps 2 to 4, on totals alone. Moves after the last that lowered the peak are dropped."""
    moves: list[_Move] = []
    useful, peak = 0, max(links.times)
    for _ in range(_MOVES_PER_RELAY * len(links.times)):
        if not (move := _next_move(links)):
            break
        links.apply(move)
        moves.append(move)
        if max(links.times) < peak:
            useful, peak = len(moves), max(links.times)
    return moves[:useful]


def _next_move(links: _LinkTimes) -> _Move | None:
    """Step 3, from the busiest relay that can shed anything to the idlest that can take it."""
    times, amounts = links.times, links.amounts
    order = sorted(range(len(times)), key=times.__getitem__)
    rank = {relay: place for place, relay in enumerate(order)}
    for source in reversed(order):
        options = [
            (min(map(rank.__getitem__, reach)), reach)
            for reach, amount in amounts[source].items()
            if amount
        ]
        if options:
            place, reach = min(options)
            target = order[place]
            uneven = (times[source] - times[target]) * _TOLERANCE > times[order[-1]]
            if uneven and (evening := links.evening(source, target)):
                return _Move(reach, source, target, min(evening, amounts[source][reach]))
    return None


def _carry(source: list[Message], target: list[Message], relay: int, amount: Amount) -> None:
    while amount:
        message = source.pop()
        kept = max(message.length - amount, 0)
        if kept:
            source.append(Message(message.relay, cut_terms(message.terms, 0, kept)))
        target.append(Message(relay, cut_terms(message.terms, kept, message.length)))
        amount -= message.length - kept
