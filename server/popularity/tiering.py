"""Decide each file's tier from the requests so far."""

import dataclasses
import itertools
import logging
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import get_args

import numpy as np

from srds.coding.delivery.reach import reach_in
from srds.coding.model.arrays import Bools, mask_of
from srds.coding.model.placement import Budget
from srds.coding.schemes import Scheme, budget_for
from srds.coding.tiers.borders import caches_of
from srds.coding.tiers.loads import LoadModel
from srds.coding.tiers.policy import ExpectedDemand, Tiers, choose_tiers
from srds.common.model.lone_users import copies_rate, lone_users
from srds.common.model.network import SERVER, Network
from srds.common.model.pins import Pins, pin_warnings
from srds.common.model.settings import Ranking, Settings, TierName
from srds.common.store.catalogue import Site
from srds.common.store.storage import DiskFolder
from srds.server.popularity.askers import Askers
from srds.server.popularity.request_counts import RequestCounts

_log = logging.getLogger("srds").getChild(SERVER)


class Tiering:
    """Call `on_requested`, tell `counts` of steps, and call `choose` when the library has changed
    or when it is `due`. Those two are for one thread. With no `state`, nothing is stored.

    `totals` has, for each tier, the number of its files and their bytes. `lone` has the users who
    gain nothing from coding, and the `model`'s network gives those no cache unless all are lone.
    With `all_lone`, they are taken to be so on any network, as those of a plain cache are.
    Set `is_from_origin` before the first choice.
    """

    def __init__(
        self,
        network: Network,
        scheme: Scheme,
        settings: Settings,
        ranking: Ranking,
        state: Path | None,
        wall_ns: Callable[[], int],
        warn: Callable[[str], object] = _log.warning,
        *,
        all_lone: bool = False,
    ) -> None:
        self.ranking, self._learns = ranking, ranking.popularity == "learn"
        known_lone = range(len(network.users)) if all_lone else ()
        self.lone = lone_users(network, known_lone) if self._learns else frozenset()
        left_out = self.lone if len(self.lone) < len(network.users) else frozenset()
        caches = ("0" if user in left_out else own for user, own in enumerate(network.caches))
        tiered = dataclasses.replace(network, caches=tuple(caches))
        self.model = LoadModel(tiered, scheme, settings, left_out)
        self.is_from_origin: Callable[[bytes], bool] = lambda name: False
        self._measured_lone: set[int] = set()
        sharing = [user for user in range(len(network.users)) if user not in self.lone]
        self._askers = Askers(sharing, _crossings(network, sharing))
        folder = DiskFolder(state) if state else None
        self.counts = RequestCounts(folder, ranking.start, wall_ns, warn)
        self.totals: dict[TierName, tuple[int, int]] = {}
        self._network, self._settings, self._warn = network, settings, warn
        self._pins = Pins(ranking.pin)
        self._own_pins = {policy.node: policy.pin for policy in network.policies}
        self.pinned_anywhere = Pins([*ranking.pin, *itertools.chain(*self._own_pins.values())])
        self._names: list[bytes] = []
        self._pinned: Bools = np.zeros(0, bool)
        self._from_origin: Bools = np.zeros(0, bool)
        self.sites = self._sites()
        self._put_off = False  # The last choice was made while files could not move.
        self._resting = self._must_choose = False

    @property
    def busy_users(self) -> float:
        return self.ranking.busy * len(self._network.users) or self.counts.busy_users

    def on_requested(self, user: int, name: bytes, requests: float) -> None:
        """Only for names in the catalogue, which bounds what is kept."""
        self.counts.count(name, requests)
        if self.is_from_origin(name):
            self._askers.on_requested(name, user)

    def on_measured(self, limited: Mapping[int, bool]) -> None:
        """Whether the way from its relays limits each of these users. What is stated holds."""
        network, before = self._network, set(self._measured_lone)
        for user, is_limited in limited.items() if self._learns else ():
            if is_limited and copies_rate(network, user) == math.inf:
                self._measured_lone.add(user)
            else:
                self._measured_lone.discard(user)
        if before != self._measured_lone:
            names = ", ".join(network.users[user] for user in sorted(self._measured_lone))
            _log.info("users whose own links are found to be the limit: %s", names or "none")
            self.lone = lone_users(network, self._measured_lone)
            self.sites, self._must_choose = self._sites(), True

    def rest(self) -> None:
        """Move no file for its popularity until there are new counts. So a change of the network
        or an upgrade sends only what it must, and better tiers wait for demand that repays them."""
        self._resting = not self.counts.start_is_new

    def due(self, *, may_move: bool = True) -> bool:
        """Whether `choose` should run again. Meanwhile, this stores new counts."""
        self.counts.save_soon()
        learnt = self._learns and self.counts.has_news()
        return learnt or self._must_choose or (may_move and self._put_off)

    def choose(
        self,
        names: Sequence[bytes],
        sizes: Sequence[int],
        held: Sequence[Budget | None] | Tiers,
        *,
        may_move: bool = True,
    ) -> Tiers:
        """`held` is the budget that each file is placed with now, and None for a new file.

        Files `may_move` only while caches can be filled. Otherwise a move would drop files from
        the caches and bring none in.
        """
        self._follow(list(names))
        lengths = np.array(sizes, np.int64)
        full = budget_for(
            self.model.network, self._settings, len(names), int(lengths.sum()), clamp=True
        )
        if not isinstance(held, Tiers):
            held = Tiers.holding(held, caches_of(full, self.model.degree).none)
        self._resting &= not self.counts.has_news()
        counts, all_lone = self.counts.review(), len(self.lone) == len(self._network.users)
        forecast = counts.forecast() if self._learns else None
        worth_sending = self._worth_sending(full, all_lone=all_lone) if self._learns else None
        outlook = ExpectedDemand(forecast, self.busy_users, self._pinned, worth_sending, all_lone)
        self._put_off, self._must_choose = not may_move, False
        may_move &= not (self._resting and forecast)
        tiers = choose_tiers(self.model, full, lengths, outlook, held, may_move=may_move)
        self.totals = {
            tier: (int((files := tiers.among(tier)).sum()), int(lengths[files].sum()))
            for tier in get_args(TierName)
        }
        return tiers

    def _worth_sending(self, full: Budget, *, all_lone: bool) -> Bools:
        """The folder's files are sent ahead of requests, and an origin's once that repays it. Lone
        users are only told that a file is popular, which takes more than one site's word."""
        if not all_lone and self.model.pools_downloads(full):
            return np.zeros(len(self._names), bool)
        worth = ~self._from_origin
        if wanted := self._askers.shared if all_lone else self._askers.repaying:
            worth |= np.array([name in wanted for name in self._names], bool)
        return worth

    def _sites(self) -> tuple[Site, ...]:
        """A lone user takes no orders from the tiers, so it is given everyone's pins as its own."""
        sites = []
        for user, name in enumerate(self._network.users):
            pin, lone = self._own_pins.get(name, ()), user in self.lone
            if pin or lone:
                pin += self.ranking.pin if lone else ()
                sites.append(Site(name, pin, lone, measured=user in self._measured_lone))
        return tuple(sites)

    def _follow(self, names: list[bytes]) -> None:
        """Line up what is known of each file with the library's names."""
        if names == self._names:
            return
        if not self._names:
            in_folder = [name for name in names if not self.is_from_origin(name)]
            for warning in (
                pin_warnings(self.ranking.pin, self._network, names) if in_folder else ()
            ):
                self._warn(warning)
        known, self._names, old = len(self._names), names, self.counts.follow(names)
        self._pinned = np.append(self._pinned, False)[old]
        self._from_origin = np.append(self._from_origin, False)[old]
        for place in np.flatnonzero(old < 0).tolist():
            self._pinned[place] = bool(self._pins) and names[place] in self._pins
            self._from_origin[place] = self.is_from_origin(names[place])
        if (old >= 0).sum() < known:
            self._askers.keep_only(set(names))


def _crossings(network: Network, users: Collection[int]) -> int:
    """How many of the server's links a file must cross to reach all these users."""
    cover = reach_in(network).cover(mask_of(users), dict.fromkeys(range(len(network.relays)), 0.0))
    return len(cover or ())
