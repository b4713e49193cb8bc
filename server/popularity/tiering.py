"""Decide each file's tier from the requests so far."""

import logging
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import get_args

import numpy as np

from srds.coding.model.arrays import Bools
from srds.coding.model.placement import Budget
from srds.coding.schemes import Scheme, budget_for
from srds.coding.tiers.borders import caches_of
from srds.coding.tiers.loads import LoadModel
from srds.coding.tiers.policy import ExpectedDemand, Tiers, choose_tiers
from srds.common.model.network import SERVER, Network
from srds.common.model.settings import Ranking, Settings, TierName
from srds.common.store.storage import DiskFolder
from srds.server.popularity.pins import Pins
from srds.server.popularity.request_counts import RequestCounts

_log = logging.getLogger("srds").getChild(SERVER)


class Tiering:
    """Tell `counts` of requests and steps, and call `choose` when the library has changed or when
    it is `due`. Those two are for one thread. With no `state`, nothing is stored.

    `totals` has, for each tier, the number of its files and their bytes.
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
    ) -> None:
        self.ranking, self.model = ranking, LoadModel(network, scheme, settings)
        folder = DiskFolder(state) if state else None
        self.counts = RequestCounts(folder, ranking.start, wall_ns, warn)
        self.totals: dict[TierName, tuple[int, int]] = {}
        self._network, self._settings, self._warn = network, settings, warn
        self.pins = Pins(ranking.pin)
        self._names: list[bytes] = []
        self._pinned: Bools = np.zeros(0, bool)
        self._put_off = False  # The last choice was made while files could not move.
        self._resting = False

    @property
    def busy_users(self) -> float:
        return self.ranking.busy * len(self._network.users) or self.counts.busy_users

    def rest(self) -> None:
        """Move no file for its popularity until there are new counts. So a change of the network
        or an upgrade sends only what it must, and better tiers wait for demand that repays them."""
        self._resting = not self.counts.start_is_new

    def due(self, *, may_move: bool = True) -> bool:
        """Whether `choose` should run again. Meanwhile, this stores new counts."""
        self.counts.save_soon()
        learnt = self.ranking.popularity == "learn" and self.counts.has_news()
        return learnt or (may_move and self._put_off)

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
        full = budget_for(self._network, self._settings, len(names), int(lengths.sum()), clamp=True)
        if not isinstance(held, Tiers):
            held = Tiers.holding(held, caches_of(full, self.model.degree).none)
        self.counts.hasty = self.model.fills_on_demand(full)
        self._resting &= not self.counts.has_news()
        counts, uniform = self.counts.review(), self.ranking.popularity == "uniform"
        forecast = None if uniform else counts.forecast()
        outlook = ExpectedDemand(forecast, self.busy_users, self._pinned, uniform, counts.long > 0)
        self._put_off = not may_move
        may_move &= not (self._resting and forecast)
        tiers = choose_tiers(self.model, full, lengths, outlook, held, may_move=may_move)
        self.totals = {
            tier: (int((files := tiers.among(tier)).sum()), int(lengths[files].sum()))
            for tier in get_args(TierName)
        }
        return tiers

    def _follow(self, names: list[bytes]) -> None:
        """Line up the counts and the pins with the library's names."""
        if names == self._names:
            return
        for warning in () if self._names else self.pins.warnings(names):
            self._warn(warning)
        self._names, old = names, self.counts.follow(names)
        self._pinned = np.append(self._pinned, False)[old]
        for place in np.flatnonzero(old < 0).tolist() if self.pins else ():
            self._pinned[place] = names[place] in self.pins
