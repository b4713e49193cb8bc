"""Give each file a tier, and change the caches only where the saving repays the filling."""

import itertools
import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from srds.coding.model.arrays import Bools, Floats, Ints
from srds.coding.model.placement import Budget
from srds.coding.tiers.borders import FreeSpace, PackingStage, Search, caches_of, fill
from srds.coding.tiers.counts import Forecast
from srds.coding.tiers.loads import Cost, LoadModel, StripeLengths, tier_name
from srds.common.model.settings import TierName

HORIZON = 10  # Demand is expected to last this many times as long as it has been remembered.
_MAX_DRIFT = 1.25  # An even share is held until the library has grown or shrunk by this factor.
_SWAP_GAIN = 0.01  # The least part of the load that moving files over the borders must save,
_BORDER_GAIN = 0.025  # and that moving a border or the share must: the model is no more exact.
_RANKS_PER_DOUBLING = 8  # Files within a tenth of each other's requests are filled in any order.
# A file that may still be unfilled is given a new rank when it has risen by this much. Smaller
# rises are not worth a change of the catalogue.
RANK_RISE = _RANKS_PER_DOUBLING // 2
_LEAD_ERRORS = 2  # A lead must be this many standard errors, so that chance requests move nothing.
_FINALISTS = 2  # The search is rough, so this many of its best answers are packed and compared.


@dataclass(frozen=True, eq=False)
class Tiers:
    """File i is placed with `budgets[of_file[i]]`. Its `value` is the requests that it can
    expect. The first budget is that of files which are not cached."""

    budgets: tuple[Budget, ...]
    of_file: Ints
    value: Floats

    @classmethod
    def holding(cls, held: Sequence[Budget | None], none: Budget) -> "Tiers":
        """What the caches have now. None is a new file."""
        numbers = {none: 0}
        objects = {id(budget): budget or none for budget in held}  # Comparing budgets is slow.
        by_id = {key: numbers.setdefault(budget, len(numbers)) for key, budget in objects.items()}
        of_file = np.fromiter(map(by_id.__getitem__, map(id, held)), np.int64, len(held))
        return cls(tuple(numbers), of_file, np.zeros(len(held)))

    @cached_property
    def names(self) -> list[TierName]:
        return [tier_name(budget) for budget in self.budgets]

    @cached_property
    def ranks(self) -> Ints:
        """Caches are filled with the files of the highest rank first. The least valuable have 0."""
        value = np.maximum(self.value, 1e-9)
        doublings = np.log2(value / value.min(initial=np.inf))
        return np.asarray(np.round(_RANKS_PER_DOUBLING * doublings), np.int64)

    def among(self, *tiers: TierName) -> Bools:
        """Which files are in one of these tiers."""
        return np.array([name in tiers for name in self.names])[self.of_file]

    def totals(self, weights: Floats | Ints) -> Floats:
        """The sum of the files' weights, for each budget."""
        return np.bincount(self.of_file, weights, len(self.budgets)).astype(float)

    def differing(self, other: "Tiers") -> Bools:
        """Which files have another budget there."""
        there = [other.budgets.index(b) if b in other.budgets else -1 for b in self.budgets]
        return np.asarray(np.array(there)[self.of_file] != other.of_file)

    def having(self, budget: Budget) -> Bools:
        return np.array([own == budget for own in self.budgets])[self.of_file]

    def covering(self, budget: Budget) -> Bools:
        """Which files every node has at least this share of."""
        covers = [
            own.relay >= budget.relay and all(map(operator.ge, own.users, budget.users))
            for own in self.budgets
        ]
        return np.array(covers)[self.of_file]


class ExpectedDemand(NamedTuple):
    """What is known of demand. With no `forecast`, all files count as equal. `busy_users` is how
    many wait at once, as one of them sees it. Only files that are `worth_sending` may enter
    a tier. If `all_lone`, the tiers only advise the users, and changing them sends nothing."""

    forecast: Forecast | None
    busy_users: float = 1.0
    pinned: Bools | None = None
    worth_sending: Bools | None = None
    all_lone: bool = False


def choose_tiers(
    model: LoadModel,
    full: Budget,
    sizes: Ints,
    outlook: ExpectedDemand,
    held: Tiers | None = None,
    *,
    may_move: bool = True,
) -> Tiers:
    """`full` is each cache as a share of the library, and `held` what the caches have now.
    Unless files `may_move`, they only take free room, and only leave to make room for pins."""
    choice = _TierDecision(model, full, sizes, outlook, held)
    if outlook.all_lone:
        return choice.most_requested()
    if not outlook.forecast:
        return choice.even(may_move=may_move)
    return choice.by_popularity() if may_move else choice.unmoved()


class _TierDecision:
    """The candidates for one decision. Each is a list of stages, which `fill` packs with files."""

    def __init__(
        self,
        model: LoadModel,
        full: Budget,
        sizes: Ints,
        outlook: ExpectedDemand,
        held: Tiers | None,
    ) -> None:
        self._model, self._full, self._sizes = model, full, sizes
        self._caches = caches = caches_of(full, model.degree)
        self._held = held or Tiers.holding([None] * len(sizes), caches.none)
        # The chance that a given other user is waiting too.
        self._concurrency = min(1, max(0, outlook.busy_users - 1) / max(1, len(full.users) - 1))
        self._copy_time = model.copy_time(self._concurrency)
        forecast = outlook.forecast or Forecast(np.ones(len(sizes)), np.zeros(len(sizes)))
        requests, self._standard_error = forecast.requests, forecast.standard_error
        pinned = np.zeros(len(sizes), bool) if outlook.pinned is None else outlook.pinned
        self._requests = np.where(pinned, 2 * requests.max(initial=1), requests)
        self._by_requests = np.argsort(-self._requests, kind="stable")
        self._stripes = StripeLengths.of(sizes.astype(float), self._requests)
        self._claims: dict[Budget, Ints] = {}
        # Pinned files are whole if they fit. The others share what is left.
        room, stages = FreeSpace.of(full, int(sizes.sum())), list(map(PackingStage, caches.whole))
        order = np.flatnonzero(pinned)
        order = order[np.argsort(~self._held.among("whole")[order], kind="stable")]
        self._pins, self._room = fill(stages, [order] * len(stages), sizes, pinned, room)
        self._left = np.ones(len(sizes), bool)
        for files in self._pins:
            self._left[files] = False
        self._candidates = self._left
        if outlook.worth_sending is not None:
            self._candidates = self._left & (
                outlook.worth_sending | self._held.among("whole", "coded")
            )
        spread_bytes = int(sizes[self._candidates].sum())
        self._even = full if self._candidates.all() else self._room.spread_over(spread_bytes)

    def most_requested(self) -> Tiers:
        """Whole files only. One keeps its place until another is ahead by more than chance."""
        claim = self._requests + self._held.among("whole") * (self._standard_error + 1e-9)
        levels = list(map(PackingStage, self._caches.whole))
        return self._packed(levels, [np.argsort(-claim, kind="stable")] * len(levels))

    def even(self, *, may_move: bool) -> Tiers:
        """The same share of every file. The share that is held stays while the library changes a
        little, and when files are pinned: those that no longer fit are left uncached."""
        totals = self._held.totals(self._sizes * self._left)
        totals[0] = 0
        share = self._held.budgets[int(totals.argmax())]
        drifted = not _near(share, self._even) and not _near(share, self._full)
        if not totals.any() or (may_move and drifted):
            share = self._even
        if share == self._even:
            return self._assigned([PackingStage(share)], [np.flatnonzero(self._candidates)])
        return self._packed([PackingStage(share)], [self._holders_first(self._held.having(share))])

    def unmoved(self) -> Tiers:
        """Every file keeps its budget, as far as there is room. A whole file that no longer fits
        the smaller caches stays in the larger ones. Other files take the room that is left."""
        held, order = self._held, self._by_requests
        whole, coded = self._held_stages("whole"), self._held_stages("coded")
        levels = list(map(PackingStage, self._caches.whole))
        stages = [
            *whole,
            *levels,
            *coded,
            *(PackingStage(stage.budget) for stage in coded[:1]),
            *levels,
        ]
        orders = [order[held.having(stage.budget)[order]] for stage in whole]
        orders += [order[held.covering(stage.budget)[order]] for stage in levels]
        orders += [order[held.having(stage.budget)[order]] for stage in coded]
        orders += [self._holders_first(held.among("whole", "coded"))] * (len(stages) - len(orders))
        return self._packed(stages, orders)

    def by_popularity(self) -> Tiers:
        best = unmoved = self.unmoved()
        load, filling, most = self._load(unmoved), self._filling(unmoved), 0.0
        for least_gain, stages in self._options():
            tiers = self._packed(stages, [self._by_claim(stage.budget) for stage in stages])
            saving = load - self._load(tiers) - least_gain * load
            if HORIZON * saving > most:
                # Free room is filled whatever is chosen, so only the bytes beyond that count.
                net = HORIZON * saving - max(0, self._filling(tiers) - filling)
                if net > most:
                    best, most = tiers, net
        return best

    def _options(self) -> Iterator[tuple[float, list[PackingStage]]]:
        """Each with the part of the load that it must save."""
        levels = list(map(PackingStage, self._caches.whole))
        coded = [PackingStage(stage.budget) for stage in self._held_stages("coded")[:1]]
        if coded:  # The borders and the share stay, and files change places.
            yield _SWAP_GAIN, [*self._held_stages("whole"), *coded, *levels]
        # At equal load, whole files win: they need no other downloads, neighbours or decoding.
        yield _SWAP_GAIN, levels
        if not self._concurrency and not self._model.one_copy:
            return
        even = self._even
        if tier_name(even) == "coded" and self._model.allows(even):
            yield _BORDER_GAIN, [PackingStage(even)]
        sizes, requests = self._sizes[self._candidates], self._requests[self._candidates]
        search = Search(self._model, self._caches, self._room, sizes, requests, self._copy_time)
        options = search.candidates(self._model.shares, self._concurrency, self._stripes)
        found = sorted(options, key=lambda option: option[0])
        for rank, (_, stages) in enumerate(found):
            if rank < _FINALISTS or (coded and coded[0] in stages):
                yield _BORDER_GAIN, stages

    def _held_stages(self, tier: TierName) -> list[PackingStage]:
        """The budgets that files of this tier have now, each limited to its present bytes. Whole
        ones come in the order of their rank among the caches' levels, and coded ones by size."""
        held, levels = self._held, self._caches.whole
        totals = held.totals(self._sizes * self._left).tolist()
        stages = [
            PackingStage(budget, total)
            for budget, name, total in zip(held.budgets, held.names, totals, strict=True)
            if name == tier and total
        ]
        rank = {budget: number for number, budget in enumerate(levels)}
        return sorted(stages, key=lambda s: (rank.get(s.budget, len(levels)), -s.limit_bytes))

    def _packed(self, stages: list[PackingStage], orders: list[Ints]) -> Tiers:
        return self._assigned(
            stages, fill(stages, orders, self._sizes, self._candidates, self._room)[0]
        )

    def _holders_first(self, holders: Bools) -> Ints:
        """All files by their requests, but these before the others."""
        order = self._by_requests
        return np.append(order[holders[order]], order[~holders[order]])

    def _by_claim(self, budget: Budget) -> Ints:
        """The files, best for this budget first. One that is in its tier already keeps its place
        until another is ahead by more than the counts' noise, and by enough to repay the fill."""
        if budget not in self._claims:
            inside = self._held.among("whole", tier_name(budget))
            repay = self._model.fill_cost(self._caches.none, budget) / HORIZON
            claim = self._requests + inside * (_LEAD_ERRORS * self._standard_error + repay)
            order = self._by_requests  # Nearly right already, which makes the sort quick.
            self._claims[budget] = order[np.argsort(-claim[order], kind="stable")]
        return self._claims[budget]

    def _assigned(self, stages: list[PackingStage], chosen: list[Ints]) -> Tiers:
        numbers = {self._caches.none: 0}
        of_file = np.zeros(len(self._sizes), np.int64)
        budgets = [*self._caches.whole, *(stage.budget for stage in stages)]
        for budget, files in zip(budgets, [*self._pins, *chosen], strict=True):
            if len(files):
                of_file[files] = numbers.setdefault(budget, len(numbers))
        return Tiers(tuple(numbers), of_file, self._requests)

    def _load(self, tiers: Tiers) -> float:
        """The time that the forecast's requests would take on the busiest link."""
        asked = tiers.totals(self._sizes * self._requests)
        waiting = asked * [
            1.0 if name == "coded" else self._model.uncoded(budget)
            for budget, name in zip(tiers.budgets, tiers.names, strict=True)
        ]
        presence = self._concurrency * waiting / max(waiting.sum(), 1e-300)
        parts = sum(
            asked[n] * np.array(self._model.cost(budget, presence[n : n + 1], self._stripes))
            for n, budget in enumerate(tiers.budgets)
        )
        return float(Cost(*np.asarray(parts)).busiest(self._concurrency, self._copy_time)[0])

    def _filling(self, tiers: Tiers) -> float:
        """The time that the links need to turn what is held into this."""
        held = self._held
        moves = np.bincount(held.of_file * len(tiers.budgets) + tiers.of_file, self._sizes)
        pairs = itertools.product(held.budgets, tiers.budgets)
        return sum(
            size * self._model.fill_cost(old, new)
            for (old, new), size in zip(pairs, moves.tolist(), strict=False)
            if size and old != new
        )


def _near(held: Budget, wanted: Budget) -> bool:
    pairs = {*zip(held.users, wanted.users, strict=True), (held.relay, wanted.relay)}
    return all(new / _MAX_DRIFT <= share <= new * _MAX_DRIFT for share, new in pairs)
