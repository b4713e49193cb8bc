"""When each node's cache may be filled, and how fast.

Nodes are numbers here: the users first, and then the relays. What a user states holds in place of
what its relays do, and that in place of what is stated for all.
"""

import math
from collections.abc import Callable, Iterable

from srds.common.model.hours import Hours
from srds.common.model.network import FillPolicy, Network
from srds.common.model.settings import Tuning
from srds.common.model.units import parse_rate

_PACED_FRAME_S = 0.05  # Under a fill rate, a frame is about this long, and so is a burst.
_LEAST_PACED_BYTES = 1024


class FillSchedule:
    """Nodes of one of the `groups` fill in step, so that a piece is sent once for all of them.
    `hours` has each node's as they were typed: all of them must include a time for it to fill."""

    def __init__(self, network: Network, tuning: Tuning, wall_ns: Callable[[], int]) -> None:
        stated = {policy.node: policy for policy in network.policies}
        of_users, of_relays = (
            [stated.get(name, FillPolicy(name)) for name in names]
            for names in (network.users, network.relays)
        )
        relay_hours = [policy.fill_hours or tuning.fill_hours for policy in of_relays]
        hours = [
            {policy.fill_hours} if policy.fill_hours else {relay_hours[relay] for relay in relays}
            for policy, relays in zip(of_users, network.relays_of, strict=True)
        ]
        self.hours = [own - {""} for own in (*hours, *({text} for text in relay_hours))]
        self._parsed = {text: Hours.parse(text) for own in self.hours for text in own}
        self._open: set[str] = set()
        self._wall_ns, self._looked_s = wall_ns, -1
        rates = [policy.fill_rate for policy in of_users]
        rates += [policy.fill_rate or tuning.fill_rate for policy in of_relays]
        self._bytes_per_s = {n: float(parse_rate(rate) / 8) for n, rate in enumerate(rates) if rate}
        self._next_at: dict[int, float] = {}  # By node: when its rate lets a frame go.
        self._first_relay = len(network.users)
        self.groups = _groups(network, apart=self._bytes_per_s.keys())

    def is_open(self, node: int) -> bool:
        if self._parsed and (unix_s := self._wall_ns() // 10**9) != self._looked_s:
            self._looked_s = unix_s
            self._open = {text for text, hours in self._parsed.items() if hours.include(unix_s)}
        return self.hours[node] <= self._open

    def frame_bytes(self, relay: int, nodes: Iterable[int], now: float) -> float:
        """The largest frame of filling that may go through this relay to these nodes now."""
        largest = math.inf
        for node in self._paced(relay, nodes):
            if now < self._next_at.get(node, 0.0):
                return 0
            paced = int(self._bytes_per_s[node] * _PACED_FRAME_S)
            largest = min(largest, max(paced, _LEAST_PACED_BYTES))
        return largest

    def on_sent(self, relay: int, nodes: Iterable[int], size: int, now: float) -> None:
        for node in self._paced(relay, nodes):
            start = max(self._next_at.get(node, 0.0), now - _PACED_FRAME_S)
            self._next_at[node] = start + size / self._bytes_per_s[node]

    def pause_s(self, now: float) -> float:
        return min((at - now for at in self._next_at.values() if at > now), default=math.inf)

    def _paced(self, relay: int, nodes: Iterable[int]) -> set[int]:
        rates = self._bytes_per_s
        return rates.keys() & {self._first_relay + relay, *nodes} if rates else set()


def _groups(network: Network, apart: Iterable[int]) -> list[int]:
    """For each node, a number that it shares with those whom a chain of relays joins it to. A user
    who fills at a rate of its own stays `apart`, since it would set the pace for all."""
    first_relay = len(network.users)
    of_relay = list(range(first_relay, first_relay + len(network.relays)))
    for relays in set(network.relays_of):
        joined = {of_relay[relay] for relay in relays}
        if len(joined) > 1:
            of_relay = [min(joined) if group in joined else group for group in of_relay]
    groups = [of_relay[relays[0]] for relays in network.relays_of] + of_relay
    for user in apart:
        if user < first_relay:
            groups[user] = user
    return groups
