"""The caches that follow the server's own ranking of the files: srds, and a plain one."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from srds.coding.model.placement import Budget
from srds.coding.schemes import Scheme
from srds.coding.tiers.loads import tier_name
from srds.coding.tiers.policy import RANK_RISE, Tiers
from srds.common.model.network import Network
from srds.common.model.pins import Pins
from srds.common.model.settings import Ranking, Settings
from srds.common.store.catalogue import Site
from srds.replay.caches import HIT, UNCACHED, WHOLE_ENOUGH, Caching, Miss
from srds.replay.site_disks import SiteDisks
from srds.server.popularity import Tiering


class ReplaySetup(NamedTuple):
    """A deployment, and its library: a folder, or files `from_origin`."""

    network: Network
    scheme: Scheme
    settings: Settings
    ranking: Ranking
    names: list[bytes]
    sizes: list[int]
    from_origin: bool = False


class _RankedCaching(Caching):
    """Counts the requests, and lets the server's policy review the tiers when it would."""

    def __init__(self, setup: ReplaySetup, warnings: list[str], *, all_lone: bool = False) -> None:
        super().__init__()
        self._setup, self._now = setup, 0.0
        network, scheme, settings, ranking, *_ = setup
        self.tiering = Tiering(
            network,
            scheme,
            settings,
            ranking,
            None,
            lambda: int(self._now * 1e9),
            warnings.append,
            all_lone=all_lone,
        )
        self.tiering.is_from_origin = lambda name: setup.from_origin

    def pass_time(self, now: float, idle_bytes: float) -> None:
        self._now = now
        if self.tiering.due():
            self._review()

    def _count(self, user: int, file: int, length: int) -> None:
        self.tiering.on_requested(user, self._setup.names[file], length / self._setup.sizes[file])

    def _choose(self, held: Tiers | None = None) -> Tiers:
        names = self._setup.names
        return self.tiering.choose(names, self._setup.sizes, held or [None] * len(names))

    def _review(self) -> None:
        raise NotImplementedError


class TopFilesCaching(_RankedCaching):
    """Each node keeps a file that passes by if it is among the most requested, so it needs no
    filling. What is known before the log starts, from counts or pins, is filled ahead."""

    def __init__(self, setup: ReplaySetup) -> None:
        super().__init__(setup, [], all_lone=True)
        self._budgets: list[Budget] = []  # By file.
        self._tiers: Tiers | None = None
        # For each file that is new in its tier: how far each user, or set of relays, has read it.
        self._passed: dict[int, dict[int | tuple[int, ...], int]] = {}
        if setup.ranking.start or setup.ranking.pin:
            self._review()
            self._passed.clear()
            self.first_fill_bytes = sum(
                size * float(sum(budget.users) + budget.relay * len(setup.network.relays))
                for size, budget in zip(setup.sizes, self._budgets, strict=True)
            )

    def request(self, user: int, file: int, length: int, offset: int) -> Miss:
        self._count(user, file, length)
        if not self._budgets:
            return UNCACHED
        budget = self._budgets[file]
        if not (share := budget.users[user]) and not budget.relay:
            return UNCACHED
        holder = user if share else self._setup.network.relays_of[user]
        if file in self._passed and (held := self._passed[file].get(holder, 0)) < offset + length:
            self._passed[file][holder] = offset + length
            return Miss(min(1.0, (offset + length - held) / length))
        whole = share == 1 or not share
        return HIT if whole else Miss(float(self.tiering.model.lacked(budget)[user]))

    def _review(self) -> None:
        before, tiers = self._tiers, self._choose()  # A change costs it nothing.
        moved = tiers.differing(before) if before else tiers.among("whole", "coded")
        self._passed.update((file, {}) for file in np.flatnonzero(moved).tolist())
        self._tiers, self._budgets = tiers, [tiers.budgets[n] for n in tiers.of_file.tolist()]


@dataclass(slots=True)
class _Unfilled:
    """A file that waits for filling. Meanwhile the caches have it as its `old` budget says, except
    those of the users who are `done`, since they have downloaded it."""

    old: Budget
    rank: int
    done: set[int] = field(default_factory=set)


class SrdsCaching(_RankedCaching):
    """The caches start empty, unless they are filled `ahead` of the log.

    Filling takes what the downloads leave free of the server's links, the most valuable files
    first. It sends only what the caches lack, once for all who are to hold it. A user who downloads
    a file takes its own part from that. What users keep beside the tiers is in `SiteDisks`.
    """

    shares_downloads = True

    def __init__(
        self,
        setup: ReplaySetup,
        cache_bytes: Sequence[float],
        downloads_bytes: Sequence[float],
        warnings: list[str],
        *,
        ahead: bool,
    ) -> None:
        super().__init__(setup, warnings)
        network = setup.network
        self._lone = self.tiering.lone
        self._helpers = [network.helpers_near(user) for user in range(len(network.users))]
        self._bytes_per_s = sum(network.server_rates)
        self._tiers = self._choose()
        self._disks = SiteDisks(
            network, setup.sizes, cache_bytes, downloads_bytes, self._lone, self._tiers
        )
        self._budgets = [self._tiers.budgets[0]] * len(setup.names)  # By file.
        self._unfilled: dict[int, _Unfilled] = {}  # The next to be filled is last.
        self._idle_used = 0.0
        self._misses: dict[tuple[Budget, bool], list[Miss]] = {}
        self._ratios: dict[tuple[Budget, int], float] = {}
        self._move(np.flatnonzero(self._tiers.of_file).tolist())
        if ahead:
            self.first_fill_bytes = sum(map(self._fill_bytes, self._unfilled))
            self._unfilled.clear()
        self.first_fill_bytes += sum(map(self._fill_site, self.tiering.sites))

    def pass_time(self, now: float, idle_bytes: float) -> None:
        at = self._now
        while self._unfilled:
            cost = self._fill_bytes(next(reversed(self._unfilled)))
            if self._idle_used + cost > idle_bytes:
                break
            self._unfilled.popitem()
            self._idle_used += cost
            self.fills.append((at := min(now, at + cost / self._bytes_per_s), cost))
        else:
            self._idle_used = idle_bytes
        super().pass_time(now, idle_bytes)

    def request(self, user: int, file: int, length: int, offset: int) -> Miss:
        self._count(user, file, length)
        end = offset + length
        return self._disks.request(user, file, length, end, self._miss_of_tier(user, file, end))

    def _miss_of_tier(self, user: int, file: int, end: int) -> Miss:
        key = (self._budgets[file], True)
        if user in self._lone:
            return Miss(max(0.0, 1 - self.tiering.model.degree * float(key[0].relay)))
        if unfilled := self._unfilled.get(file):
            key = (key[0] if user in unfilled.done else unfilled.old, False)
            if end >= WHOLE_ENOUGH * self._setup.sizes[file]:
                unfilled.done.add(user)
                everyone = len(key[0].users) - len(self._lone)
                if len(unfilled.done) == everyone and not self._budgets[file].relay:
                    del self._unfilled[file]
        return (self._misses.get(key) or self._misses_of(*key))[user]

    def _fill_site(self, site: Site) -> int:
        """With its pins, and a lone user with the folder's files too. Returns their bytes."""
        setup, pins, offered = self._setup, Pins(site.pin), []
        pinned = [file for file, name in enumerate(setup.names) if name in pins] if pins else []
        if site.lone and not setup.from_origin:
            offered = np.lexsort((-self._tiers.value, self._tiers.among("none"))).tolist()
        return self._disks.fill(setup.network.users.index(site.user), pinned, offered)

    def saw_step(self, users: int, delivered_bytes: float) -> None:
        self.tiering.counts.saw_step(users, delivered_bytes)

    def coded_ratios(self, budget: Budget, lengths: list[int]) -> tuple[float, float]:
        """The shortest stripe codes with all, the rest of the next with all but one, and so on."""
        model, sent, below = self.tiering.model, 0.0, 0
        for users, length in zip(range(len(lengths), 0, -1), sorted(lengths), strict=True):
            if length > below:
                if (key := (budget, users)) not in self._ratios:
                    self._ratios[key] = model.in_step(budget, users)
                sent, below = sent + (length - below) * users * self._ratios[key], length
        ratio = min(1.0, (sent + len(lengths) * model.header_bytes(budget)) / sum(lengths))
        return ratio, min(1.0, ratio * model.upload_penalty(budget))

    def _review(self) -> None:
        before, self._tiers = self._tiers, self._choose(self._tiers)
        self._move(moved := np.flatnonzero(self._tiers.differing(before)).tolist())
        self._disks.on_reviewed(self._tiers, moved)

    def _move(self, files: list[int]) -> None:
        """Give these files their new budgets, and put all the filling in the order of rank."""
        tiers, unfilled, ranks = self._tiers, self._unfilled, self._tiers.ranks.tolist()
        for file in files:
            old = unfilled.pop(file).old if file in unfilled else self._budgets[file]
            new = self._budgets[file] = tiers.budgets[tiers.of_file[file]]
            is_advice = len(self._lone) == len(new.users) and not new.relay
            if not is_advice and any(self.tiering.model.filling(old, new)):
                unfilled[file] = _Unfilled(old, ranks[file])
        for file, waiting in unfilled.items():
            if ranks[file] >= waiting.rank + RANK_RISE:
                waiting.rank = ranks[file]
        self._unfilled = dict(sorted(unfilled.items(), key=lambda pair: pair[1].rank))

    def _fill_bytes(self, file: int) -> float:
        """What the server must send. Downloads that users still have count as a source."""
        budget, size, unfilled = self._budgets[file], self._setup.sizes[file], self._unfilled[file]
        sent = size * self.tiering.model.filling(unfilled.old, budget).server
        if budget.relay:
            return sent
        enough, have = WHOLE_ENOUGH * size, unfilled.done
        if copies := set(self._disks.holders(range(len(budget.users)), file, enough)):
            helped = (n for n, own in enumerate(self._helpers) if not copies.isdisjoint(own))
            have = {*have, *copies, *helped}
        if not have:
            return sent
        lacking = sum(float(share) for user, share in enumerate(budget.users) if user not in have)
        return min(sent, size * lacking)

    def _misses_of(self, budget: Budget, filled: bool) -> list[Miss]:
        """By user. Until a file is `filled`, what a cache has of it serves only its own user."""
        model, rates = self.tiering.model, self._setup.network.upload_rates
        coded = budget if filled and tier_name(budget) == "coded" else None
        reach = model.help(budget).reach * filled
        self._misses[budget, filled] = [
            Miss(
                part,
                coded,
                float(reach[user]),
                sum(rates[n] for n in self._helpers[user] if n != user and budget.users[n]),
            )
            for user, part in enumerate(model.lacked(budget).tolist())
        ]
        return self._misses[budget, filled]
