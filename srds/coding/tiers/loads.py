"""What a byte asked for costs the links, by how it is cached and who else is waiting."""

from collections.abc import Collection
from fractions import Fraction
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from srds.coding.delivery.baselines import routing
from srds.coding.model.arrays import Floats
from srds.coding.model.demand import File, Request, build_demand
from srds.coding.model.placement import Budget, Placement
from srds.coding.model.stripes import LIKE_FACTOR, MIN_STRIPE_BYTES
from srds.coding.placements.carried import carried
from srds.coding.placements.centralized import layers, subfile_count
from srds.coding.schemes import SCHEMES, Scheme, deliver
from srds.coding.tiers.placing import place_tier
from srds.coding.tiers.sources import Filling, Neighbourhood, is_quick_helper
from srds.common.model.errors import InputError
from srds.common.model.lone_users import copies_rate
from srds.common.model.network import Network
from srds.common.model.settings import Settings, TierName

_HEADER_BYTES = 16  # What a frame spends on naming one subfile.
_MAX_SUBFILES = 1000  # Beyond this, planning and headers eat what a larger share gains.
_MAX_PLANNED_PIECES = 60_000  # In one trial step. More users than fit are taken to gain no more.
_TRIAL_PIECES = 1500  # Small steps are tried with several sets of users, up to this much work.
_PRESENCES = np.linspace(0, 1, 65) ** 2  # Closer near 0, where the gain of coding changes fastest.
_MAX_BUDGETS = 256  # Remembered. An even share of a changing library is a new budget each time.


@lru_cache(maxsize=_MAX_BUDGETS)
def tier_name(budget: Budget) -> TierName:
    """`whole` also covers a file that only the larger caches hold, or only the relays."""
    if any(0 < share < 1 for share in budget.users):
        return "coded"
    return "whole" if budget.relay or any(budget.users) else "none"


def as_chosen(budget: Budget) -> Budget:
    """The budget as the policy knows it. Where files are not cut, their origin means nothing."""
    return budget if tier_name(budget) == "coded" else Budget(budget.users, budget.relay)


class StripeLengths(NamedTuple):
    """The lengths of the stripes that are asked for. An XOR saves only the length of its shorter
    term, so `overlap` is the chance that another user's stripe reaches as far as a given byte."""

    typical_bytes: float = MIN_STRIPE_BYTES
    overlap: float = 1.0

    @classmethod
    def of(cls, sizes: Floats, requests: Floats) -> "StripeLengths":
        stripes = np.maximum(np.ceil(sizes / MIN_STRIPE_BYTES), 1)
        lengths, counts = np.maximum(sizes / stripes, 1), requests * stripes
        bins = (4 * np.log2(lengths)).astype(int)
        count, volume = np.bincount(bins, counts), np.bincount(bins, counts * lengths)
        if not count.any():
            return cls()
        count, volume = count[count > 0], volume[count > 0]
        length = volume / count
        median = length[np.searchsorted(volume.cumsum(), volume.sum() / 2)]
        steps = count * np.minimum(1, length * LIKE_FACTOR / median)
        shared = count @ np.minimum.outer(length, length) @ steps / steps.sum()
        return cls(float(volume.sum() / count.sum()), float(shared / volume.sum()))


class Cost(NamedTuple):
    """Time on the links, in units of a byte on the server's. Only the `server` can send the first
    part. Neighbours can help with the rest: it takes `unhelped` without them, and `helped` with.
    `copies` is the bytes that go on from the relays, which no coding lessens."""

    server: Floats
    unhelped: Floats
    helped: Floats
    copies: Floats

    def busiest(self, concurrency: float, copy_time: float) -> Floats:
        """The time on the busiest link. `concurrency` is the chance that another user waits too,
        and `copy_time` what a byte of `copies` takes.

        Downloads that come one by one take the sum of their times. When they overlap, the uplinks
        work while the server sends what only it has.
        """
        in_turn = self.server + self.helped
        quicker = np.where(self.unhelped > 0, self.helped / np.maximum(self.unhelped, 1e-300), 1)
        together = np.maximum(self.server, (self.server + self.unhelped) * quicker)
        to_relays = concurrency * together + (1 - concurrency) * in_turn
        return np.asarray(np.maximum(to_relays, self.copies * copy_time))


class NeighbourHelp(NamedTuple):
    """What neighbours can do for a file of one budget. `reach` is, for each user, the part of what
    it lacks that they hold. Their uplinks are `alone` times as fast as the server's links for one
    download, and `together` times for all users at once."""

    reach: Floats
    alone: float = 0.0
    together: float = 0.0


@lru_cache(maxsize=_MAX_BUDGETS)
def _centralized_subfiles(budget: Budget) -> int:
    return sum(subfile_count(len(own), max(budget.users)) for _, own in layers(budget.users))


@lru_cache(maxsize=_MAX_BUDGETS)
def _shares_of(budget: Budget) -> Floats:
    return np.array(budget.users, float)


class _Trials(NamedTuple):
    placement: Placement
    subfiles: int
    ratios: dict[int, float]  # By the number of users in a step: coded bytes over uncoded.


class LoadModel:
    """Asks the scheme's own planner, so that it holds on any network and for any placement.

    Links count by how busy uncoded demand keeps them, so the busiest ones decide. The bytes of
    users who are `left_out` do not count.
    """

    def __init__(
        self, network: Network, scheme: Scheme, settings: Settings, left_out: Collection[int] = ()
    ) -> None:
        self.network = network
        self._counted = np.array([user not in left_out for user in range(len(network.users))])
        # A solver is too slow to ask so often. It does no worse than Algorithm 1.
        self._scheme = SCHEMES["srds"] if scheme.checked else scheme
        self._settings = settings
        if scheme.slow_to_place and len(network.users) > 20:
            self._settings = replace(settings, placement="grouped")
        self.degree = min(map(len, network.relays_of))
        fed = [sum(1 / len(network.relays_of[user]) for user in own) for own in network.users_of]
        self._link_weights = (np.array(fed) / np.array(network.speeds)) ** 4
        self._neighbourhood = Neighbourhood(network)
        self._without_uploads = network.with_rates(network.server_rates, [0] * len(network.users))
        self._trials: dict[Budget, _Trials | None] = {}
        self._help: dict[Budget, NeighbourHelp] = {}
        self._fillings: dict[tuple[Budget, Budget], Filling] = {}
        self._tables: dict[tuple[Budget, int], Floats] = {}

    @cached_property
    def shares(self) -> list[Fraction]:
        """The shares worth trying for the coded tier: whole values of t, and halves if few."""
        users = int(self._counted.sum())
        if self._settings.placement == "centralized":
            steps = 2 * users if 1 < users <= 8 else users
            shares = {Fraction(step, steps) for step in range(1, steps)}
            shares = {share for share in shares if subfile_count(users, share) <= _MAX_SUBFILES}
        else:
            shares = {Fraction(1, 8), Fraction(1, 4), Fraction(1, 2), Fraction(3, 4)}
        return sorted(shares | {self.one_copy} - {Fraction(0)})

    @property
    def one_copy(self) -> Fraction:
        """The share at which the users of a relay hold a file once between them, if they can
        upload it to each other. Otherwise 0."""
        sizes = [len(users) for users in self.network.users_of if len(users) > 1]
        return Fraction(1, min(sizes)) if sizes and self.network.upload_links else Fraction(0)

    def pools_downloads(self, full: Budget) -> bool:
        """Whether caches of this size should keep only what their own users download.

        If each uplink is as quick as the server's links, neighbours send all that any of them has.
        To send a file ahead then saves no bytes, and wastes them if not every file fits.
        """
        users = np.flatnonzero(self._counted).tolist()
        quick = all(is_quick_helper(self.network, user, user) for user in users)
        return quick and not full.relay and sum(full.users) < self.one_copy * self._counted.sum()

    def placement(self, budget: Budget) -> Placement:
        """Raises InputError if this budget cannot be placed."""
        if not (origin := budget.origin):
            return place_tier(self._scheme, self.network, budget, self._settings)
        base = place_tier(self._scheme, origin.network, origin.budget, self._settings)
        return carried(base, self.network, budget, origin)

    def allows(self, budget: Budget) -> bool:
        """Whether this budget can be placed, in few enough subfiles."""
        centralized = self._settings.placement == "centralized" and not budget.origin
        # Twice the limit, since a share between two values of t has the subfiles of both.
        if centralized and _centralized_subfiles(budget) > 2 * _MAX_SUBFILES:
            return False
        return self._tried(budget) is not None

    def lacked(self, budget: Budget) -> Floats:
        """For each user, the part of a file that neither it nor its relays hold."""
        users = _shares_of(budget)
        relays = min(1.0, self.degree * float(budget.relay))
        if self._settings.cache_split == "even":
            return np.asarray((1 - users) * (1 - relays))
        return np.asarray(np.maximum(1 - users - relays, 0))

    def uncoded(self, budget: Budget) -> float:
        return float(self.lacked(budget).mean(where=self._counted))

    def in_step(self, budget: Budget, users: int) -> float:
        """Coded bytes over uncoded, in a step for this many users."""
        if users < 2 or not (trials := self._tried(budget)):
            return 1.0
        most = max(2, min(len(self.network.users), _MAX_PLANNED_PIECES // trials.subfiles))
        if (users := min(users, most)) <= 8 or users == most:
            return self._planned(trials, users)
        low = 1 << users.bit_length() - 1
        high = min(2 * low, most)
        gains = [1 / self._planned(trials, count) for count in (low, high)]
        return 1 / float(np.interp(users, (low, high), gains))

    def header_bytes(self, budget: Budget) -> int:
        """The header bytes of a stripe, if all its subfiles are sent."""
        trials = self._tried(budget)
        return trials.subfiles * _HEADER_BYTES if trials else 0

    def help(self, budget: Budget) -> NeighbourHelp:
        if budget not in self._help:
            found = NeighbourHelp(np.zeros(len(budget.users)))
            if self.network.upload_links and any(budget.users) and (trials := self._tried(budget)):
                found = NeighbourHelp(
                    self._neighbourhood.reach(trials.placement.layout(MIN_STRIPE_BYTES)),
                    *self._neighbourhood.speed_up(np.array(budget.users, bool)),
                )
            self._help[budget] = found
        return self._help[budget]

    def upload_penalty(self, budget: Budget) -> float:
        """How much less neighbours gain by coding than the server does. If t users of a relay hold
        a piece, the server's XOR serves t + 1 users, and a neighbour's serves t."""
        holders = (
            float(_shares_of(budget).max()) * len(self.network.links) / len(self.network.relays)
        )
        return 1 + 1 / max(holders, 1)

    def filling(self, old: Budget, new: Budget) -> Filling:
        """What it takes to move a byte of a file from one budget to the other."""
        if (old, new) not in self._fillings:
            before, after = self._tried(old), self._tried(new)
            at_users = Filling(float(sum(new.users)))
            if before and after:
                layouts = (trials.placement.layout(MIN_STRIPE_BYTES) for trials in (before, after))
                at_users = self._neighbourhood.filling(*layouts)
            at_relays = float(new.relay) * len(self.network.relays) * (new.relay != old.relay)
            self._fillings[old, new] = at_users._replace(server=at_users.server + at_relays)
        return self._fillings[old, new]

    def fill_cost(self, old: Budget, new: Budget) -> float:
        """The `filling` as time on the links, in the units of a `Cost`."""
        filling = self.filling(old, new)
        return filling.server + filling.neighbours / (1 + self.help(old).together)

    def cost(self, budget: Budget, presence: Floats, stripes: StripeLengths) -> Cost:
        """The cost of one requested byte. `presence` is the chance that a given other user is
        waiting for a file of the same budget."""
        lacked, (reach, alone, together) = self.lacked(budget), self.help(budget)
        ratio, headers = np.ones(len(presence)), 0.0
        if tier_name(budget) == "coded":
            ratio = self._coded_ratio(budget, presence * stripes.overlap)
            headers = min(0.5, self.header_bytes(budget) / stripes.typical_bytes)
        unhelped = float((lacked * reach).mean(where=self._counted)) * (ratio + headers)
        uploaded_ratio = np.minimum(1, ratio * self.upload_penalty(budget))
        uplinks = (alone + presence * (together - alone)) / uploaded_ratio
        server = float((lacked * (1 - reach)).mean(where=self._counted)) * (ratio + headers)
        copies = np.full(len(presence), self.uncoded(budget))
        return Cost(server, unhelped, unhelped / (1 + uplinks * ratio), copies)

    def copy_time(self, concurrency: float) -> float:
        """What a byte takes on its way from a relay, in the units of a `Cost`. Users who wait at
        once each have their own link at work, but only one medium."""
        network, times = self.network, []
        for user in (
            np.flatnonzero(self._counted).tolist() if network.resources.limits_copies else ()
        ):
            relays = network.relays_of[user]
            busy = 1 + concurrency * (max(len(network.users_of[relay]) for relay in relays) - 1)
            from_server = sum(network.server_rates[relay] for relay in relays)
            times.append(from_server / (busy * copies_rate(network, user, busy)))
        return float(np.mean(times or [0.0]))

    def _coded_ratio(self, budget: Budget, presence: Floats) -> Floats:
        known = min(len(_PRESENCES), int(np.searchsorted(_PRESENCES, presence.max())) + 1)
        if (budget, known) not in self._tables:
            self._tables[budget, known] = self._expected(budget, _PRESENCES[:known])
        return np.asarray(np.interp(presence, _PRESENCES[:known], self._tables[budget, known]))

    def _expected(self, budget: Budget, presences: Floats) -> Floats:
        """The mean of `in_step` over a binomial number of other users."""
        total = len(self.network.users) - 1
        others = np.arange(total + 1)
        ways = np.append(0, np.log((total - others[:-1]) / others[1:]).cumsum())
        chance = presences.clip(1e-12, 1 - 1e-12)[:, None]
        odds = np.exp(ways + others * np.log(chance) + (total - others) * np.log1p(-chance))
        likely = int(np.flatnonzero(odds[-1] > 1e-4)[-1]) + 1
        ratios = [self.in_step(budget, count + 1) for count in range(likely)]
        return np.asarray(odds[:, :likely] @ ratios / odds[:, :likely].sum(axis=1))

    def _tried(self, budget: Budget) -> _Trials | None:
        if budget not in self._trials:
            if len(self._trials) > _MAX_BUDGETS:
                for remembered in (self._trials, self._tables, self._help, self._fillings):
                    remembered.clear()
            try:
                placement = self.placement(budget)
                subfiles = len(placement.layout(MIN_STRIPE_BYTES).lengths)
                self._trials[budget] = _Trials(placement, subfiles, {})
            except InputError:
                self._trials[budget] = None
        return self._trials[budget]

    def _planned(self, trials: _Trials, count: int) -> float:
        if count not in trials.ratios:
            network, random = self._without_uploads, np.random.default_rng(count)
            file = File(trials.placement.layout(MIN_STRIPE_BYTES))
            repeats = min(24, max(1, _TRIAL_PIECES // (count * trials.subfiles)))
            coded = uncoded = 0.0
            for _ in range(1 if count == len(network.users) else repeats):
                users = sorted(random.choice(len(network.users), count, replace=False).tolist())
                requests = [Request(user, user) for user in users]
                files = dict.fromkeys(users, file)
                demand = build_demand(trials.placement, network, files, requests, self._settings)
                sent, plain = (
                    float(self._link_weights @ np.array(plan.loads(network).server, float))
                    for plan in (deliver(self._scheme, demand), routing(demand))
                )
                coded, uncoded = coded + min(sent, plain), uncoded + plain
            trials.ratios[count] = coded / uncoded if coded else 1.0
        return trials.ratios[count]
