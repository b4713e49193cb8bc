"""The network's resources as queues. Every kind of cache is replayed through the same ones.

The server takes the next stripe of each waiting user whose links are free, and sends those as one
step. A user's downloads take turns. A short piece does not wait for a step of long ones.

Neighbours take so much of a step that their uplinks end with the server's links, or sooner. So the
uplinks need no queues of their own.

This is a model of the server's scheduler, since the real roles would have to move every byte of a
log. tests/replay/test_against_roles.py compares the two.
"""

import math
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from srds.coding.delivery.sources import LEAST_UPLOAD_BYTES
from srds.coding.model.arrays import Floats
from srds.coding.model.placement import Budget
from srds.coding.model.stripes import LIKE_FACTOR, MIN_STRIPE_BYTES
from srds.coding.tiers.counts import REVIEW_S
from srds.coding.tiers.sources import FILL_SHARE
from srds.common.model.lone_users import is_limited_by_copies
from srds.common.model.network import Network
from srds.replay.caches import Caching, Miss

_REPORT_EVERY = 4096  # Requests, so that showing the progress costs nothing.
_MAX_STRIPES = 256  # A larger file goes in longer stripes, which bounds the work for a request.


class Requests(NamedTuple):
    """In the order of time, which is in seconds."""

    times: list[float]
    users: list[int]
    files: list[int]
    lengths: list[int]
    offsets: list[int]


class Replayed(NamedTuple):
    """For each request: its bytes on the links that limit its user, its time, the bytes that its
    user lacked, and those of them that neighbours sent."""

    sent_bytes: Floats
    wait_s: Floats
    lacked_bytes: Floats
    helped_bytes: Floats


@dataclass(slots=True)
class _Download:
    """`content` is the file and the offset. `joined` are later requests of the same user for it."""

    request: int
    user: int
    content: tuple[int, int]
    length: int
    left: int
    miss: Miss
    joined: list[int] = field(default_factory=list)

    @property
    def next_bytes(self) -> int:
        return min(self.left, max(MIN_STRIPE_BYTES, self.length // _MAX_STRIPES))


def replay(
    requests: Requests,
    network: Network,
    caching: Caching,
    advance: Callable[[int], object] = lambda _: None,
) -> Replayed:
    links = _LinkQueues(requests.times, network, caching)
    lacked, last = [], 0.0
    for number, (now, user, file, length, offset) in enumerate(zip(*requests, strict=True)):
        if now > last + REVIEW_S:  # The server reviews its tiers in a quiet time too.
            links.run_until(last + REVIEW_S)
            caching.pass_time(last + REVIEW_S, links.idle_bytes(last + REVIEW_S))
        if links.next_at < now:
            links.run_until(now)
        caching.pass_time(last := now, links.idle_bytes(now))
        miss = caching.request(user, file, length, offset)
        lacked.append(length * miss.part)
        if miss.part:
            links.add(now, _Download(number, user, (file, offset), length, length, miss))
        if number % _REPORT_EVERY == _REPORT_EVERY - 1:
            advance(_REPORT_EVERY)
    links.run_until(math.inf)
    advance(len(requests.times) % _REPORT_EVERY)
    limited = [is_limited_by_copies(network, user) for user in range(len(network.users))]
    own_copies = np.array(limited)[requests.users]
    sent = np.where(own_copies, lacked, links.sent_bytes)
    return Replayed(
        sent, np.array(links.wait_s), np.array(lacked), np.where(own_copies, 0, links.helped_bytes)
    )


class _LinkQueues:
    def __init__(self, times: list[float], network: Network, caching: Caching) -> None:
        self.sent_bytes, self.wait_s, self.helped_bytes = ([0.0] * len(times) for _ in range(3))
        self._times, self._caching, self._relays_of = times, caching, network.relays_of
        self._rates = rates = network.server_rates
        # A user's bytes are shared among its relays in proportion to their rates.
        self._s_per_byte = [1 / sum(rates[r] for r in own) for own in network.relays_of]
        self._all_bytes_per_s, self._all_uplinks = sum(rates), sum(network.upload_rates)
        self._free_at = [0.0] * len(network.resources.table)
        users = range(len(network.users))
        self._to_relays = [list(map(network.resources.to_relay, own)) for own in network.relays_of]
        self._per_copy = [_copy_seconds(network, user) for user in users]
        self._used_by = [[*self._to_relays[user], *self._per_copy[user]] for user in users]
        self._longest = [0] * len(network.relays)  # The longest stripe under way on each link.
        self._queues: dict[int, deque[_Download]] = {}
        self._queued: dict[tuple[int, tuple[int, int]], _Download] = {}  # By user and content.
        self._now, self.next_at = 0.0, math.inf
        self._total_bytes = self._idle_bytes = 0.0

    def idle_bytes(self, now: float) -> float:
        """What the links have left for filling so far."""
        if (unused := now * self._all_bytes_per_s - self._total_bytes) > self._idle_bytes:
            self._idle_bytes = unused
        return self._idle_bytes + FILL_SHARE * self._total_bytes

    def add(self, now: float, download: _Download) -> None:
        user, length, miss = download.user, download.length, download.miss
        self._now, relays = now, self._relays_of[user]
        if (first := self._queued.get((user, download.content))) and first.length >= length:
            first.joined.append(download.request)
            return
        ready_at = max(map(self._free_at.__getitem__, self._used_by[user]))
        ahead = ready_at > now and length * LIKE_FACTOR < self._longest[relays[0]]
        # What would be a step of its own in any case is sent here, which is quicker.
        alone = ready_at < now and not self._queues and length == download.next_bytes
        if ahead or (alone and self._times[download.request + 1 : download.request + 2] != [now]):
            sent, upload_s = length * miss.part, 0.0
            if miss.reach:
                (sent,), upload_s = self._with_neighbours([download], [length], [sent], [sent])
            self.sent_bytes[download.request] = sent
            self.wait_s[download.request] = max(self._alone_s(download, length, sent), upload_s)
            self._occupy(download, now, length, sent)
            if alone:
                self._caching.saw_step(1, length)
                self._longest[relays[0]] = length
            return
        self._queues.setdefault(user, deque()).append(download)
        if self._caching.shares_downloads:
            self._queued[user, download.content] = download
        self.next_at = min(self.next_at, max(now, ready_at))

    def run_until(self, until: float) -> None:
        free_at, used_by = self._free_at.__getitem__, self._used_by
        while self.next_at < until:
            if not self._queues:
                self.next_at = math.inf
                return
            ready = {user: max(map(free_at, used_by[user])) for user in self._queues}
            now = self.next_at = max(self._now, min(ready.values()))
            if now < until:
                # Links that are within a stripe of each other keep in step.
                near = [
                    user
                    for user, at in ready.items()
                    if at - now <= MIN_STRIPE_BYTES * self._s_per_byte[user]
                ]
                self._step(now, [self._queues[user].popleft() for user in near])

    def _step(self, now: float, heads: list[_Download]) -> None:
        lengths = [head.next_bytes for head in heads]
        self._caching.saw_step(len(heads), sum(lengths))
        sent, uploaded = self._coded(heads, lengths)
        if self._caching.shares_downloads:
            self._share(heads, lengths, sent, uploaded)
        sent, upload_s = self._with_neighbours(heads, lengths, sent, uploaded)
        longest = max(lengths)
        for head, length, amount in zip(heads, lengths, sent, strict=True):
            self._occupy(head, now, length, amount)
            self._longest[self._relays_of[head.user][0]] = longest
        for head, length, amount in zip(heads, lengths, sent, strict=True):
            self.sent_bytes[head.request] += amount
            head.left -= length
            if head.left:
                self._queues[head.user].append(head)
            elif length * LIKE_FACTOR < longest:
                self._finish(head, now + self._alone_s(head, length, amount))
            else:
                free_at = max(self._free_at[resource] for resource in self._used_by[head.user])
                self._finish(head, max(free_at, now + upload_s))

    def _coded(self, heads: list[_Download], lengths: list[int]) -> tuple[list[float], list[float]]:
        """Each stripe's bytes if the server sent all that is lacked, and if neighbours did."""
        sent = [length * head.miss.part for length, head in zip(lengths, heads, strict=True)]
        uploaded = sent.copy()
        by_budget: dict[Budget, list[int]] = defaultdict(list)
        for place, head in enumerate(heads):
            if head.miss.coded:
                by_budget[head.miss.coded].append(place)
        for budget, places in by_budget.items():
            if len(places) > 1:
                ratios = self._caching.coded_ratios(budget, [lengths[place] for place in places])
                for place in places:
                    sent[place] *= ratios[0]
                    uploaded[place] *= ratios[1]
        return sent, uploaded

    def _share(self, heads: list[_Download], lengths: list[int], *costs: list[float]) -> None:
        """Users who wait for the same file take the same stripe, so it crosses a link only once.
        Whoever began later fetches the start of the file afterwards."""
        by_content: dict[tuple[int, int], list[int]] = defaultdict(list)
        for place, head in enumerate(heads):
            by_content[head.content].append(place)
        for places in [places for places in by_content.values() if len(places) > 1]:
            relays = [self._relays_of[heads[place].user] for place in places]
            # Under an MDS code each of their relays carries a part. One relay may reach them all.
            copies = len(set().union(*relays)) / min(map(len, relays))
            copies = 1 if set(relays[0]).intersection(*relays) else copies
            for cost in costs:
                apart = sum(cost[place] for place in places)
                factor = min(1.0, copies * max(lengths[place] for place in places) / apart)
                for place in places:
                    cost[place] *= factor

    def _with_neighbours(
        self,
        heads: Sequence[_Download],
        lengths: Sequence[int],
        sent: Sequence[float],
        uploaded: Sequence[float],
    ) -> tuple[list[float], float]:
        """What is left for the server, if the neighbours take as much as ends the step soonest,
        and how long they need."""
        uplinks = min(self._all_uplinks, sum(h.miss.uplinks for h in heads if h.miss.reach))
        if not uplinks:
            return list(sent), 0.0
        reaches = [head.miss.reach for head in heads]
        relays = {relay for head in heads for relay in self._relays_of[head.user]}
        rate = sum(self._rates[relay] for relay in relays)
        relief_s = sum(map(math.prod, zip(sent, reaches, strict=True))) / rate
        upload_s = sum(map(math.prod, zip(uploaded, reaches, strict=True))) / uplinks
        taken = min(1.0, sum(sent) / rate / (relief_s + upload_s))
        if (1 - taken) * relief_s * rate < LEAST_UPLOAD_BYTES:  # Too little to be worth a message.
            taken = 1.0
        if all(head.miss.spares_server for head in heads if head.miss.reach):
            taken = 1.0
        for head, length in zip(heads, lengths, strict=True):
            self.helped_bytes[head.request] += length * head.miss.part * head.miss.reach * taken
        left = [amount * (1 - reach * taken) for amount, reach in zip(sent, reaches, strict=True)]
        return left, upload_s * taken

    def _finish(self, download: _Download, at: float) -> None:
        for request in (download.request, *download.joined):
            self.wait_s[request] = max(0.0, at - self._times[request])
        self._queued.pop((download.user, download.content), None)
        if not self._queues[download.user]:
            del self._queues[download.user]

    def _alone_s(self, download: _Download, length: int, sent_bytes: float) -> float:
        """How long so much of the download takes if it has every resource to itself."""
        slowest_s = max(self._per_copy[download.user].values(), default=0.0)
        return max(
            sent_bytes * self._s_per_byte[download.user], length * download.miss.part * slowest_s
        )

    def _occupy(self, download: _Download, now: float, length: int, sent_bytes: float) -> None:
        self._total_bytes += sent_bytes
        user, free_at = download.user, self._free_at
        for resource in self._to_relays[user]:
            free_at[resource] = max(free_at[resource], now) + sent_bytes * self._s_per_byte[user]
        for resource, s_per_byte in self._per_copy[user].items():
            free_at[resource] = (
                max(free_at[resource], now) + length * download.miss.part * s_per_byte
            )


def _copy_seconds(network: Network, user: int) -> dict[int, float]:
    """For each resource on the way from its relays: how long a byte for this user keeps it busy."""
    resources, relays = network.resources, network.relays_of[user]
    seconds: dict[int, float] = defaultdict(float)
    for relay in relays:
        for resource in resources.for_copy(relay, user):
            seconds[resource] += 1 / len(relays) / resources.rates[resource]
    return seconds
