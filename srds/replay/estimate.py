"""`srds estimate`: what each kind of cache would have done with the requests of a log."""

import dataclasses
import zlib
from collections.abc import Callable
from datetime import UTC, datetime
from enum import StrEnum
from fractions import Fraction
from typing import Literal

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from srds.coding.model.arrays import Ints
from srds.coding.model.placement import Budget
from srds.coding.schemes import budget_for
from srds.coding.tiers.placing import place_tier
from srds.common.model.errors import InputError, Warn
from srds.common.model.lone_users import lone_users
from srds.common.model.network import Network
from srds.common.model.settings import Ranking, Settings
from srds.common.store.digest import BLOCK_BYTES
from srds.logs.access_log import DownloadLog
from srds.logs.clients import ClientMap, users_of
from srds.logs.fields import name_bytes
from srds.replay.caches import WHOLE_ENOUGH, Caching, LruCaching
from srds.replay.links import Requests, replay
from srds.replay.ranked import ReplaySetup, SrdsCaching, TopFilesCaching
from srds.replay.sharded import uplink_waits
from srds.scenarios.own_scheme import find_scheme

_HOUR_S = 3600
CURVE_SHARES = tuple(Fraction(percent, 100) for percent in (2, 5, 10, 25, 50))
WORTH_IT = 0.9  # The estimate is good to about a tenth, so a smaller gain is none.
# Of each disk, where users upload. Downloads then serve the neighbours until the next review.
_DOWNLOADS_SHARE = 0.1
_CODED = 0.05  # With less saved by sending cleverly, a plain cache of the same bytes is as good.


class CacheKind(StrEnum):
    NONE = "none"
    LRU = "lru"
    TOP_FILES = "top-files"
    SHARDED = "sharded"
    SRDS = "srds"


CURVE_KINDS = tuple(kind for kind in CacheKind if kind is not CacheKind.NONE)
REPLAYS, CURVE_REPLAYS = len(CacheKind), len(CURVE_SHARES) * len(CURVE_KINDS)


class Outcome(Struct, frozen=True, kw_only=True):
    """Bytes are on all the server's links, or on a user's own link or medium where that is what
    limits it. A download's count in the hour of its request.

    The busiest hour and the waits are those after the warm-up. `warm_bytes` is all that was sent
    then, filling included. The other counts of downloads leave filling out. `first_fill_bytes` is
    the part of `fill_bytes` that came before the log's start.
    """

    busiest_hour: str
    busiest_hour_bytes: int
    busiest_hour_fill_bytes: int
    saved_by_coding_bytes: int  # In that hour, and also by sharing downloads.
    saved_by_neighbours_bytes: int  # In that hour.
    total_bytes: int
    warm_bytes: int
    mean_wait_s: float
    p95_wait_s: float
    fill_bytes: int
    first_fill_bytes: int

    @property
    def peak_bytes(self) -> int:
        return self.busiest_hour_bytes + self.busiest_hour_fill_bytes


class Estimate(Struct, frozen=True, kw_only=True):
    """`busy_users` is at the peak. `best` sends the least after the warm-up, of the caches that
    this network allows. The files are `from_origin`, or else in the server's folder."""

    format: Literal[1] = 1
    requests: int
    files: int
    clients: int
    library_bytes: int
    seconds: float
    warm_up_seconds: float
    other_lines: int
    unread_lines: int
    first_unread: str
    users: int
    cache_bytes: int
    downloads_bytes: int
    link_bits_per_s: list[float]
    upload_bits_per_s: list[float]
    busy_users: float
    caches: dict[CacheKind, Outcome]
    from_origin: bool
    lone_users: int
    best: CacheKind
    best_plain: CacheKind
    srds_over_plain: float
    srds_helps: bool
    verdict: str = ""


class Estimator:
    """Every kind of cache has the same disks. srds keeps the last downloads in `downloads_bytes` of
    each user's. `advance` is told of every so many requests that have been replayed.

    The warm-up is the clock hours that end within the first half of the requests.
    """

    def __init__(
        self,
        log: DownloadLog,
        network: Network,
        ranking: Ranking,
        downloads_bytes: int | None,
        clients: ClientMap | None,
        warn: Warn,
        advance: Callable[[int], object] = lambda _: None,
        *,
        from_origin: bool = False,
    ) -> None:
        self._from_origin = from_origin
        self._log, self._network, self._ranking, self._advance = log, network, ranking, advance
        self._downloads_bytes, self._warn = downloads_bytes, warn
        self._names, self._sizes = list(map(name_bytes, log.file_names)), log.sizes().tolist()
        users = users_of(log, network.users, clients, warn)[log.clients]
        times = log.times - log.times[0] + _within_the_second(log)
        order = np.argsort(times, kind="stable")
        columns = (times, users, log.files, log.sent_bytes, log.offsets)
        self._requests = Requests(*(column[order].tolist() for column in columns))
        self._in_blocks = _in_whole_blocks(self._requests, self._sizes)
        self._hours, self._hour_of = np.unique(log.times[order] // _HOUR_S, return_inverse=True)
        self._first_warm = int(self._hour_of[len(order) // 2])
        warm_from = float(self._hours[self._first_warm] * _HOUR_S - log.times[0])
        self._warm_up_s = max(0.0, warm_from)

    def estimate(self, settings: Settings) -> Estimate:
        log, network, warnings = self._log, self._network, list[str]()
        caches = {kind: self._caching(kind, settings, network, warnings) for kind in CacheKind}
        for warning in warnings:
            self._warn(warning)
        outcomes = {kind: self._outcome(kind, caching) for kind, caching in caches.items()}
        best = min((CacheKind.LRU, CacheKind.TOP_FILES), key=lambda kind: outcomes[kind].peak_bytes)
        srds, plain, tiered = outcomes[CacheKind.SRDS], outcomes[best], caches[CacheKind.SRDS]
        assert isinstance(tiered, SrdsCaching)
        ratio = (srds.peak_bytes + 1) / (plain.peak_bytes + 1)
        saved = srds.saved_by_coding_bytes + srds.saved_by_neighbours_bytes
        at_users, _ = self._disks(settings, network)
        return Estimate(
            requests=len(log.times),
            files=len(self._names),
            clients=len(log.client_names),
            library_bytes=sum(self._sizes),
            seconds=float(log.times[-1] - log.times[0]),
            warm_up_seconds=self._warm_up_s,
            other_lines=log.other_lines,
            unread_lines=log.unread_lines,
            first_unread=log.first_unread,
            users=len(network.users),
            cache_bytes=round(float(np.mean(at_users))),
            downloads_bytes=round(float(np.mean(self._for_downloads(at_users)))),
            link_bits_per_s=[8 * rate for rate in network.server_rates],
            upload_bits_per_s=[8 * rate for rate in network.upload_rates],
            busy_users=round(tiered.tiering.busy_users, 2),
            caches=outcomes,
            from_origin=self._from_origin,
            lone_users=len(tiered.tiering.lone),
            best=min(_rivals(network), key=lambda kind: outcomes[kind].warm_bytes),
            best_plain=best,
            srds_over_plain=round(ratio, 4),
            srds_helps=ratio < WORTH_IT
            and srds.warm_bytes < plain.warm_bytes
            and saved > _CODED * srds.busiest_hour_bytes,
        )

    def curve(self, settings: Settings) -> dict[CacheKind, dict[int, Outcome]]:
        """For each kind of cache, its outcome by the size of every user's cache."""
        network = dataclasses.replace(self._network, caches=(None,) * len(self._network.users))
        points: dict[CacheKind, dict[int, Outcome]] = {kind: {} for kind in CURVE_KINDS}
        for share in CURVE_SHARES:
            own = replace(settings, cache=f"{share * 100}%")
            for kind, outcomes in points.items():
                try:
                    caching = self._caching(kind, own, network, [])
                except InputError as error:
                    self._warn(f"no point for {kind} with a cache of {own.cache}: {error}")
                else:
                    outcomes[int(share * sum(self._sizes))] = self._outcome(kind, caching)
        return points

    def _budget(self, settings: Settings, network: Network) -> Budget:
        return budget_for(network, settings, len(self._names), sum(self._sizes), clamp=True)

    def _disks(self, settings: Settings, network: Network) -> tuple[list[float], float]:
        """The bytes of each user's cache, and of each relay's."""
        budget, total = self._budget(settings, network), sum(self._sizes)
        return [float(share * total) for share in budget.users], float(budget.relay * total)

    def _for_downloads(self, disks: list[float]) -> list[float]:
        if self._downloads_bytes is not None:
            return [min(size, self._downloads_bytes) for size in disks]
        return [size * _DOWNLOADS_SHARE * bool(self._network.upload_links) for size in disks]

    def _caching(
        self, kind: CacheKind, settings: Settings, network: Network, warnings: list[str]
    ) -> Caching:
        at_users, at_relay = self._disks(settings, network)
        ranking, scheme = self._ranking, find_scheme(settings.scheme)
        setup = ReplaySetup(network, scheme, settings, ranking, self._names, self._sizes)
        match kind:
            case CacheKind.NONE:
                return Caching()
            case CacheKind.LRU:
                return LruCaching(network, at_users, [at_relay] * len(network.relays))
            case CacheKind.SHARDED:
                lone, pooled = lone_users(network), [at_relay] * len(network.relays)
                for relay, user in network.links:
                    pooled[relay] += (
                        (user not in lone) * at_users[user] / len(network.relays_of[user])
                    )
                return LruCaching(
                    network, [n * (u in lone) for u, n in enumerate(at_users)], pooled
                )
            case CacheKind.TOP_FILES:
                return TopFilesCaching(setup._replace(ranking=replace(ranking, popularity="learn")))
            case CacheKind.SRDS:
                if not scheme.slow_to_place:  # Refuse what the server would.
                    place_tier(scheme, network, self._budget(settings, network), settings)
                # Caches that have yet to learn what to hold do so in the warm-up, if there is one.
                ahead = not self._warm_up_s or ranking.popularity == "uniform" or ranking.start
                downloads = self._for_downloads(at_users)
                left = [size - own for size, own in zip(at_users, downloads, strict=True)]
                if any(downloads):
                    network = dataclasses.replace(network, caches=tuple(f"{n:.0f}B" for n in left))
                setup = setup._replace(network=network, from_origin=self._from_origin)
                return SrdsCaching(setup, left, downloads, warnings, ahead=bool(ahead))

    def _outcome(self, kind: CacheKind, caching: Caching) -> Outcome:
        requests = self._requests if kind is CacheKind.NONE else self._in_blocks
        sent, wait_s, lacked, helped = replay(requests, self._network, caching, self._advance)
        if kind is CacheKind.SHARDED:
            wait_s = np.maximum(wait_s, uplink_waits(requests, self._network))
        # With no warm-up to have paid for it, the first fill counts at the log's start.
        first_fill = (-1.0 if self._warm_up_s else 0.0, caching.first_fill_bytes)
        fill_times, fills = np.array([first_fill, *caching.fills]).T
        by_hour = np.bincount(self._hour_of, sent)
        busiest = self._first_warm + int(by_hour[self._first_warm :].argmax())
        warm, at_peak = self._hour_of >= self._first_warm, self._hour_of == busiest
        fills_at_peak = (fill_times + self._log.times[0]) // _HOUR_S == self._hours[busiest]
        hour = datetime.fromtimestamp(self._hours[busiest] * _HOUR_S, UTC)
        return Outcome(
            busiest_hour=hour.strftime("%Y-%m-%dT%H:%MZ"),
            busiest_hour_bytes=round(by_hour[busiest]),
            busiest_hour_fill_bytes=round(fills[fills_at_peak].sum()),
            saved_by_coding_bytes=max(0, round((lacked - helped - sent)[at_peak].sum())),
            saved_by_neighbours_bytes=round(helped[at_peak].sum()),
            total_bytes=round(sent.sum()),
            warm_bytes=round(sent[warm].sum() + fills[fill_times >= self._warm_up_s].sum()),
            mean_wait_s=round(float(wait_s[warm].mean()), 4),
            p95_wait_s=round(float(np.percentile(wait_s[warm], 95)), 4),
            fill_bytes=round(fills.sum()),
            first_fill_bytes=round(caching.first_fill_bytes),
        )


def _rivals(network: Network) -> list[CacheKind]:
    """The caches that can be built on this network. Of equals, the simplest comes first."""
    sharded = [CacheKind.SHARDED] if network.upload_links else []
    return [CacheKind.LRU, CacheKind.TOP_FILES, *sharded, CacheKind.SRDS]


def _in_whole_blocks(requests: Requests, sizes: list[int]) -> Requests:
    """A cache fetches a part of a file in whole blocks, as nginx does in slices."""
    size, offset, length = (
        np.array(sizes)[requests.files],
        np.array(requests.offsets),
        np.array(requests.lengths),
    )
    start = offset - offset % BLOCK_BYTES
    stop = np.minimum(
        -((offset + length) // -BLOCK_BYTES) * BLOCK_BYTES, np.maximum(size, offset + length)
    )
    is_whole = length >= WHOLE_ENOUGH * size
    lengths, offsets = np.where(is_whole, length, stop - start), np.where(is_whole, offset, start)
    return requests._replace(lengths=lengths.tolist(), offsets=offsets.tolist())


def _within_the_second(log: DownloadLog) -> Ints:
    """Most logs give whole seconds. Left so, requests would seem to come together, and to code."""
    if (log.times % 1).any():
        return np.zeros(len(log.times))
    marks = np.array([zlib.crc32(name_bytes(name)) for name in log.client_names]) / 2**32
    return np.asarray((marks[log.clients] * (1 + (log.times - log.times[0]) % 997)) % 1)
