"""The server's picture of the other nodes, from their heartbeats."""

import math
from collections.abc import Callable, Container
from dataclasses import dataclass, field

from msgspec.structs import replace

from srds.common.model.network import SERVER, Network
from srds.common.wire.messages import ByteCounts, Report
from srds.common.wire.status import LinkStatus, NodeStatus, Role

_LONGEST_START_S = 30.0
_RATE_PERIOD_S = 1.9  # Just under two heartbeats, so that each sample spans whole ones.


@dataclass
class _Meter:
    counts: ByteCounts = field(default_factory=ByteCounts)
    bytes_per_s: float = 0.0
    _sample: tuple[float, int] | None = None

    @property
    def reported(self) -> bool:
        return self._sample is not None

    def update(self, counts: ByteCounts, now: float) -> None:
        self.counts = counts
        at, total = self._sample = self._sample or (now, counts.total)
        if now - at >= _RATE_PERIOD_S:
            self.bytes_per_s = max(0, counts.total - total) / (now - at)
            self._sample = (now, counts.total)


class Roster:
    """`links` holds the (relay, user) links that are up, of relays that the server can reach.
    `relays_of` has the same by user. Both are replaced when they change."""

    def __init__(self, network: Network) -> None:
        self.links = frozenset[tuple[int, int]]()
        self.relays_of: list[tuple[int, ...]] = [()] * len(network.users)
        self.reports: dict[str, Report] = {}
        self.relay_number = {name: relay for relay, name in enumerate(network.relays)}
        self.user_number = {name: user for user, name in enumerate(network.users)}
        self._network = network
        self._relays_up: set[str] = set()
        self._first_link_at, self._last_link_at = math.inf, -math.inf
        self._meters = {link: _Meter() for link in network.named_links + network.named_upload_links}

    def serves(self, relay: str, node: str) -> bool:
        """Whether this relay, or direct user, may speak for that node."""
        return node == relay or (node in self.user_number and (relay, node) in self._meters)

    def on_report(self, report: Report, now: float) -> set[int]:
        """Returns the users who lost a link."""
        self.reports[report.node] = report
        if report.node not in self.relay_number:
            return set()
        self._relays_up.add(report.node)
        users = {name for name in report.users if (report.node, name) in self._meters}
        for name in users:
            self.measure(report.node, name, report.users[name], now)
            if name in report.uploads and (name, report.node) in self._meters:
                self.measure(name, report.node, report.uploads[name], now)
        users |= {report.node} & self._network.direct
        before = len(self.links)
        lost = self._set_users(report.node, {self.user_number[name] for name in users})
        if len(self.links) > before:
            self._first_link_at, self._last_link_at = min(self._first_link_at, now), now
        return lost

    def living_reports(self) -> list[Report]:
        """The last of each node that can be reached."""
        users = {name for name, user in self.user_number.items() if self.relays_of[user]}
        return [self.reports[name] for name in (users | self._relays_up) & self.reports.keys()]

    def is_starting(self, quiet_s: float, now: float) -> bool:
        """Whether links are still coming up: some are missing, and one came within `quiet_s`."""
        until = min(self._last_link_at + quiet_s, self._first_link_at + _LONGEST_START_S)
        return now < until and len(self.links) < len(self._network.links)

    def on_relay_lost(self, relay: str) -> set[int]:
        self._relays_up.discard(relay)
        return self._set_users(relay, set())

    def measure(self, upper: str, lower: str, counts: ByteCounts, now: float) -> None:
        self._meters[upper, lower].update(counts, now)

    def _set_users(self, name: str, users: set[int]) -> set[int]:
        relay = self.relay_number[name]
        before = {user for user in self._network.users_of[relay] if relay in self.relays_of[user]}
        if changed := before ^ users:
            self.links ^= {(relay, user) for user in changed}
        for user in changed:
            own = self._network.relays_of[user]
            self.relays_of[user] = tuple(one for one in own if (one, user) in self.links)
        return before - users

    def node_statuses(self, serial: int, left_out: Container[str] = ()) -> list[NodeStatus]:
        health: list[tuple[str, Role, bool]] = [
            *((name, "relay", name in self._relays_up) for name in self._network.relay_nodes),
            *(
                (name, "user", bool(self.relays_of[user]))
                for name, user in self.user_number.items()
            ),
        ]
        return [
            replace(
                NodeStatus.of(self.reports[name], role, healthy, serial), left_out=name in left_out
            )
            if name in self.reports
            else NodeStatus(name, role, healthy, ready=False, reported=False)
            for name, role, healthy in health
        ]

    def link_statuses(
        self, capacity: Callable[[str, str], float] = lambda *_: 0.0
    ) -> list[LinkStatus]:
        links = []
        for (upper, lower), meter in self._meters.items():
            if upper == SERVER:
                up = lower in self._relays_up
            else:
                relay, user = (upper, lower) if upper in self.relay_number else (lower, upper)
                up = (self.relay_number[relay], self.user_number[user]) in self.links
            counts, rate = meter.counts, round(meter.bytes_per_s) if up else 0
            links.append(
                LinkStatus(
                    upper,
                    lower,
                    up,
                    counts.payload,
                    counts.wire,
                    counts.placement,
                    counts.control,
                    rate,
                    meter.reported,
                    round(capacity(upper, lower)) if up else 0,
                )
            )
        return links
