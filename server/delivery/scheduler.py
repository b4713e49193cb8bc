"""When the next step starts, and whose portions it codes together. There is no I/O here.

A portion is held while its user is in a step of like size, or has yet to take what it was sent.
Any other waits while each of its links has a step of like size to send, since that costs nothing,
and then for company, if that should come soon enough to repay the wait. After that it is due: it
starts a step, and takes with it every portion of like size that is not held. How steps share a
link is for the link's queue to decide.

Portions of very unlike size share little of an XOR, so they neither wait for nor hold up each
other. That is how a small file passes a large one.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from srds.coding.model.stripes import LIKE_FACTOR
from srds.common.model.settings import Tuning
from srds.server.delivery.asks import DownloadAsk
from srds.server.delivery.book import AskBook
from srds.server.delivery.crowds import neighbours
from srds.server.links.links import LinkView

_TINY_BYTES = 32 << 10  # All smaller portions count as alike.
_PATIENT_BYTES = 64 << 10  # A smaller download never waits out the whole window.
# The wait that company can repay, as a part of the time that the portion needs alone.
_FOR_KNOWN, _FOR_STRANGERS = 0.75, 0.25
# On faster links, bytes are still worth saving at this rate, for each link.
_FASTEST_BYTES_PER_S = 4e6
_USUAL_WINDOW_S = Tuning().window_s
_TURNAROUND_S = 0.4  # For a client to ask again, perhaps after a file that it has locally.
_CATCH_UP_S = 0.05  # How often to look again while a user lags, or company is awaited.
_ALONE_S = 5.0  # A user who alone began two downloads in this time expects no company.
_MAX_STEP_USERS = 512  # A plan's cost grows faster than its users.
_RECENT_ARRIVALS = 8  # Only the latest prolong the wait for strangers, which keeps a look cheap.


class Running(Protocol):
    """A step that is being planned or sent. `unsent` is by relay."""

    @property
    def downloads(self) -> Mapping[int, DownloadAsk]: ...
    @property
    def size(self) -> int: ...
    @property
    def unsent(self) -> Mapping[int, float]: ...
    @property
    def held_up(self) -> bool: ...
    @property
    def needs_helpers(self) -> bool: ...


class LinkReadings(Protocol):
    def relays_of(self, user: int) -> Sequence[int]:
        """Those that reach the user now."""

    def view(self, relay: int) -> LinkView: ...

    def lag_s(self, user: int, now: float) -> float:
        """How long until the user can be given another stripe."""


@dataclass
class _Return:
    """When a user whose last ask was served may be back with another."""

    size: int
    by: float
    likely: bool


class _Company(NamedTuple):
    user: int
    size: int
    at: float


class _Sending(NamedTuple):
    """A step that has something left to send through a relay."""

    size: int
    needs_helpers: bool


def alike(one: int, other: int) -> bool:
    return max(one, other) < LIKE_FACTOR * max(min(one, other), _TINY_BYTES)


class Scheduler:
    def __init__(self, asks: AskBook, links: LinkReadings, tuning: Tuning, users: int) -> None:
        self._asks, self._links, self._tuning, self._users = asks, links, tuning, users
        self._returns: dict[int, _Return] = {}
        self._unreliable: set[int] = set()
        self._deadlines: dict[DownloadAsk, float] = {}
        self._queued_at: dict[DownloadAsk, float] = {}
        self._last_opening = (-1, -math.inf)
        self._loner: int | None = None  # Begins one download after another, and nobody else does.

    def on_ask(self, user: int, now: float, *, opens: bool) -> None:
        if back := self._returns.pop(user, None):
            (self._unreliable.add if now > back.by else self._unreliable.discard)(user)
        if opens:
            last_user, last_at = self._last_opening
            self._loner = user if last_user == user and now - last_at < _ALONE_S else None
            self._last_opening = (user, now)

    def on_served(self, ask: DownloadAsk, now: float) -> None:
        """The last byte of an ask has left."""
        if ask.node not in self._asks.downloads and not ask.party:
            by = now + self._drain_s(ask.node) + _TURNAROUND_S
            self._returns[ask.node] = _Return(
                ask.portion.size, by, ask.node not in self._unreliable
            )

    def next_step(
        self, heads: Sequence[DownloadAsk], running: Sequence[Running], now: float
    ) -> tuple[list[DownloadAsk], float]:
        """The asks of a step to start now, or else when to look again. `heads` has the next ask of
        each download that has nothing under way."""
        free, lagging = self._free(heads, running, now)
        self._deadlines = {a: self._deadlines[a] for a in free if a in self._deadlines}
        self._queued_at = {a: self._queued_at.get(a, now) for a in free}
        again = now + _CATCH_UP_S if lagging else math.inf
        if not free:
            return [], again
        company = functools.cache(lambda: self._company(running, lagging, now))
        arrivals = [a for a in free if a.opens][-_RECENT_ARRIVALS:]
        everyone = len({a.node for a in free}) == self._users
        sending: dict[int, set[_Sending]] = defaultdict(set)
        for step in running:
            own = _Sending(step.size, step.needs_helpers)
            for relay in () if step.held_up else step.unsent:
                sending[relay].add(own)
        for ask in sorted(free, key=self._queued_at.__getitem__):
            until = self._due_at(ask, sending, company, None if everyone else arrivals, now)
            if until <= now:
                return self._step_of(ask, free), now
            again = min(again, until)
        return [], again

    def _free(
        self, heads: Iterable[DownloadAsk], running: Sequence[Running], now: float
    ) -> tuple[list[DownloadAsk], dict[DownloadAsk, float]]:
        """The portions that are not held, and how long each lagging one has to go."""
        free, lagging, sizes = [], {}, defaultdict(list)
        for step in running:
            for user in step.downloads:
                sizes[user].append(step.size)
        for ask in heads:
            size = ask.portion.size
            if ask.node in sizes and any(alike(other, size) for other in sizes[ask.node]):
                continue
            if size > _TINY_BYTES and (lag_s := self._links.lag_s(ask.node, now)):
                lagging[ask] = lag_s
            else:
                free.append(ask)
        return free, lagging

    def _company(
        self, running: Sequence[Running], lagging: Mapping[DownloadAsk, float], now: float
    ) -> dict[int, list[_Company]]:
        """By relay: the users who should soon have a portion to code, and when."""
        expected, relays_of = [], self._links.relays_of
        rate, view = self._rate, self._links.view
        for step in running:
            for user, ask in () if step.held_up else step.downloads.items():
                relays = relays_of(user)
                at = now + max([step.unsent.get(r, 0) / rate(r) for r in relays] or [0.0])
                if ask.bytes_after or len(self._asks.downloads[user]) > 1:
                    expected.append(_Company(user, ask.portion.size, at))
                elif user not in self._unreliable:
                    at += max([view(r).drain_s for r in relays] or [0.0])
                    expected.append(_Company(user, ask.portion.size, at))
        expected += [
            _Company(ask.node, ask.portion.size, now + lag_s)
            for ask, lag_s in lagging.items()
            if lag_s <= _CATCH_UP_S
        ]
        expected += [
            _Company(user, back.size, back.by - _TURNAROUND_S)
            for user, back in self._returns.items()
            if back.likely and now < back.by
        ]
        by_relay: dict[int, list[_Company]] = {}
        for one in sorted(expected, key=lambda one: one.at):
            for relay in relays_of(one.user):
                by_relay.setdefault(relay, []).append(one)
        return by_relay

    def _due_at(
        self,
        ask: DownloadAsk,
        sending: Mapping[int, set[_Sending]],
        company: Callable[[], Mapping[int, list[_Company]]],
        arrivals: Sequence[DownloadAsk] | None,
        now: float,
    ) -> float:
        """When a portion that is not held is due, unless something changes.

        `sending` has the steps on each link. `arrivals` are downloads that have just begun, or
        None if nobody else could come."""
        size, relays = ask.portion.size, self._links.relays_of(ask.node)
        idle = [r for r in relays if not self._queues(ask, r, sending.get(r, ()))]
        if relays and not idle:
            return math.inf
        if arrivals is None:
            return now
        window_s = self._tuning.window_s
        # Someone who lengthens the window wants bytes saved, whatever the wait.
        gathers = ask.opens and window_s > _USUAL_WINDOW_S
        if gathers and size >= _PATIENT_BYTES:
            return ask.at + window_s
        rate = sum(min(self._rate(relay), _FASTEST_BYTES_PER_S) for relay in relays)
        rate += sum(self._links.view(relay).helped_bytes_per_s for relay in relays)
        alone_s = size / (rate or _FASTEST_BYTES_PER_S)
        if ask not in self._deadlines:  # While bytes are in flight, waiting is free.
            free_s = min((self._links.view(relay).drain_s for relay in idle), default=0.0)
            self._deadlines[ask] = now + free_s + min(_FOR_KNOWN * alone_s, window_s)
        deadline = self._deadlines[ask]
        for relay in relays:
            for other in company().get(relay, ()):
                if other.at > deadline:
                    break
                if other.user != ask.node and alike(other.size, size):
                    return min(deadline, now + _CATCH_UP_S)
        if not ask.opens or ask.node == self._loner:
            return now
        latest = max([ask.at, *(a.at for a in arrivals if alike(a.portion.size, size))])
        return min(latest + _FOR_STRANGERS * alone_s, ask.at + window_s)

    def _queues(self, ask: DownloadAsk, relay: int, steps: Iterable[_Sending]) -> bool:
        """Whether the portion would wait behind one of these steps. Helpers that outrun the
        server's link send most of a cached file, so it passes what only the server has to send."""
        helped = ask.cached and self._links.view(relay).helped_bytes_per_s > self._rate(relay)
        return any(
            alike(step.size, ask.portion.size) and (step.needs_helpers or not helped)
            for step in steps
        )

    def _step_of(self, leader: DownloadAsk, free: Iterable[DownloadAsk]) -> list[DownloadAsk]:
        chosen = {leader.node: leader}
        for ask in free:
            if alike(ask.portion.size, leader.portion.size):
                chosen.setdefault(ask.node, ask)
        return neighbours(leader, [*chosen.values()], self._links.relays_of, _MAX_STEP_USERS)

    def _rate(self, relay: int) -> float:
        return self._links.view(relay).bytes_per_s or _FASTEST_BYTES_PER_S

    def _drain_s(self, user: int) -> float:
        return max((self._links.view(r).drain_s for r in self._links.relays_of(user)), default=0.0)
