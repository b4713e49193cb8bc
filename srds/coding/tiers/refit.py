"""The tiers' budgets after users have joined or left, or caches have changed their size."""

from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction

from srds.coding.model.placement import Budget, BudgetOrigin, Placement
from srds.coding.placements.carried import seat_users
from srds.common.model.network import Network
from srds.common.model.settings import Settings
from srds.common.model.units import CacheSize


def cache_sizes(network: Network, settings: Settings) -> dict[str, str]:
    """Each user's, as it was typed."""
    return {
        name: own or settings.cache for name, own in zip(network.users, network.caches, strict=True)
    }


def is_coded(shares: Mapping[str, Fraction]) -> bool:
    return any(0 < share < 1 for share in shares.values())


@dataclass(frozen=True)
class Refit:
    """Each user keeps what it holds, so only a new cache or a cache's growth has to be filled.

    `before` and `now` are the `cache_sizes`. The library has so many `files` and `library_bytes`,
    of which `coded_bytes` are in coded tiers. Those tiers take up every change of size. Where they
    cannot, the next choice of tiers adds or drops whole files.
    """

    network: Network
    before: Mapping[str, str]
    now: Mapping[str, str]
    files: int
    library_bytes: int
    coded_bytes: int

    def budget(
        self, base: Placement, seats: Mapping[str, int], shares: Mapping[str, Fraction]
    ) -> Budget:
        """Today's budget for a tier that was first placed as `base`. The users had these `seats`
        in it, and these `shares` of each file."""
        network, first = self.network, base.network
        size_of = {text: self._bytes(text) for text in {*self.before.values(), *self.now.values()}}
        # The shares that a new user could take over: one for each size of cache.
        by_size = {size_of[self.before[name]]: share for name, share in shares.items()}
        coded, fitted = is_coded(shares), {}
        for name in network.users:
            size = size_of[self.now[name]]
            if name in shares:
                old_size, share = size_of[self.before[name]], shares[name]
            else:
                old_size, share = min(by_size.items(), key=lambda pair: abs(pair[0] - size))
            if coded:
                share += (size - old_size) / max(self.coded_bytes, 1)
            fitted[name] = min(max(share, Fraction(0)), Fraction(1)) if size else Fraction(0)
        users = tuple(fitted.values())
        origin = BudgetOrigin(first, base.budget, seat_users(base, network, seats, fitted))
        unchanged = (
            (users, origin.seats) == (base.budget.users, tuple(range(len(users))))
            and (network.relays, network.users) == (first.relays, first.users)
            and (network.users_of, network.speeds) == (first.users_of, first.speeds)
        )
        return Budget(users, base.budget.relay, None if unchanged else origin)

    def _bytes(self, size: str) -> Fraction:
        share = CacheSize.parse(size).share(self.files, self.library_bytes, clamp=True)
        return share * self.library_bytes
