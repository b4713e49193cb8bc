"""The placements in use: one for each tier, which is to say for each budget."""

import contextlib
import dataclasses
import logging
from collections.abc import Collection, Mapping
from fractions import Fraction
from typing import NamedTuple

from blake3 import blake3
from msgspec.structs import replace

from srds.coding.model.placement import Budget, Placement
from srds.coding.model.stripes import stripe_bytes_for
from srds.coding.placements.carried import carried
from srds.coding.placements.stored_placement import dump_placement, load_placement
from srds.coding.schemes import Scheme, budget_for
from srds.coding.tiers.loads import as_chosen, tier_name
from srds.coding.tiers.placing import place_tier
from srds.coding.tiers.refit import Refit, cache_sizes, is_coded
from srds.common.model.errors import SrdsError
from srds.common.model.network import SERVER, Network
from srds.common.model.packing import pack
from srds.common.model.settings import Settings
from srds.common.store.catalogue import Catalogue, Entry, Tier
from srds.common.store.storage import Folder, load
from srds.server.library.tier_origins import TierOrigin, TierOrigins, stamps_digest

_SOLVED = "placement"
_log = logging.getLogger("srds").getChild(SERVER)


class Placed(NamedTuple):
    """A tier as the server knows it. `stripe_bytes` is 0 in a measured round of whole files."""

    tier: Tier
    budget: Budget
    placement: Placement
    stripe_bytes: int
    origin: TierOrigin

    def stripe_of(self, size: int) -> int:
        return self.stripe_bytes if size > self.stripe_bytes else 0

    def lay_out(self, entry: Entry) -> Entry:
        stripe_bytes = self.stripe_of(entry.size)
        entry = replace(
            entry, tier=self.tier.id, stripe_bytes=stripe_bytes, codes=(), stripe_codes=()
        )
        if not any(segment.code for segment in self.placement.segments):
            return entry
        last = self.placement.layout(entry.stripe(entry.stripe_count - 1).size).codes
        each = self.placement.layout(stripe_bytes).codes if stripe_bytes else ()
        return replace(entry, codes=last, stripe_codes=each)


class Placements:
    """`by_id` has the tiers that files are in. In those of `refitted`, some node has another part
    than the stored catalogue gave it. `inherited` says that the tiers were chosen for another
    network, other caches, or by an earlier release."""

    def __init__(
        self, network: Network, scheme: Scheme, settings: Settings, state: Folder, striped: bool
    ) -> None:
        self.by_id: dict[int, Placed] = {}
        self.refitted: set[int] = set()
        self.inherited = False
        self.none = Budget((Fraction(0),) * len(network.users))
        self._network, self._scheme, self._settings = network, scheme, settings
        self._state, self._striped = state, striped
        self._caches = cache_sizes(network, settings)
        self._next_id = 0
        self._with_reads: tuple[Placement, Placement] | None = None

    def recover(self, stored: Catalogue, *, uniform: bool) -> None:
        """Take up the stored tiers, carried over to today's network and cache sizes. If `uniform`,
        take up only those that would be placed just so today. The rest are placed anew."""
        self._next_id = max(stored.tiers, default=-1) + 1
        relay_cache = self._settings.relay_cache
        saved = TierOrigins.load(self._state) or TierOrigins(1, self._caches, relay_cache, [])
        if uniform and (saved.caches, saved.relay_cache) != (self._caches, relay_cache):
            return
        full = self.full_budget(len(stored.by_name), stored.total_bytes)
        known = {} if uniform else dict(saved.tiers)
        origins = {
            tier.id: known.get(tier.id) or TierOrigin.presumed(tier, self._network, full)
            for tier in stored.tiers.values()
        }
        refit = self._refit(stored, origins, saved.caches)
        for tier_id, origin in origins.items():
            with contextlib.suppress(SrdsError):
                base = self._first_placement(self._today_or(origin.network()), origin.budget())
                budget = refit.budget(base, origin.seats, origin.user_shares_now())
                same_cut = stamps_digest(base.stamps()) == origin.stamps_digest
                if same_cut and not (uniform and budget.origin):
                    placed = self.by_id[tier_id] = self._placed(tier_id, budget, base)
                    was, now = stored.tiers[tier_id].stamps, placed.tier.stamps
                    if any(was.get(node) != now.get(node) for node in placed.tier.shares):
                        self.refitted.add(tier_id)
        if self.by_id:
            self.inherited = bool(self.refitted) or saved.caches != self._caches or not saved.tiers
            self._save_origins()

    def full_budget(self, files: int, library_bytes: int) -> Budget:
        """Each cache as a share of the library."""
        return budget_for(self._network, self._settings, files, library_bytes, clamp=True)

    def of(self, budget: Budget) -> Placed:
        for placed in self.by_id.values():
            if placed.budget == budget:
                return placed
        base = self._first_placement(self._network, budget)
        placed = self.by_id[self._next_id] = self._placed(self._next_id, budget, base)
        self._next_id += 1
        self._save_origins()
        return placed

    def main(self, tier_bytes: Mapping[int, int]) -> Placed:
        """The tier that planners work with: the largest of those that are coded, if any is."""
        tiers = self.by_id.values()
        main = max(
            tiers, key=lambda p: (tier_name(p.budget) == "coded", tier_bytes.get(p.tier.id, -1))
        )
        # Which relays a user reads from follows from the network, so it is the same in every tier.
        reads = next((p.placement.reads for p in tiers if p.placement.reads), None)
        if main.placement.reads or not reads:
            return main
        if not self._with_reads or self._with_reads[0] is not main.placement:
            self._with_reads = (main.placement, dataclasses.replace(main.placement, reads=reads))
        return main._replace(placement=self._with_reads[1])

    def keep_only(self, ids: Collection[int]) -> None:
        if ids and self.by_id.keys() - ids:
            self.by_id = {n: placed for n, placed in self.by_id.items() if n in ids}
            origins = [placed.origin for placed in self.by_id.values()]
            kept = {_solved_name(self._label(one.network(), one.budget())) for one in origins}
            for name in set(self._state.names()) - kept:
                if name.startswith(_SOLVED + "."):
                    self._state.remove(name)

    def _refit(
        self, stored: Catalogue, origins: Mapping[int, TierOrigin], caches: Mapping[str, str]
    ) -> Refit:
        """A cache whose earlier size is not known counts as unchanged."""
        entries = [*stored.by_name.values(), *stored.absent.values()]
        coded = {tier for tier, origin in origins.items() if is_coded(origin.user_shares_now())}
        users = {name: self._settings.cache for one in origins.values() for name in one.shares}
        return Refit(
            self._network,
            {**users, **self._caches, **caches},
            self._caches,
            len(entries),
            sum(entry.size for entry in entries),
            sum(entry.size for entry in entries if entry.tier in coded),
        )

    def _today_or(self, earlier: Network) -> Network:
        """Today's network if it has the same shape, since it also knows the users' uplinks."""
        return self._network if _shape(earlier) == _shape(self._network) else earlier

    def _save_origins(self) -> None:
        tiers = [(tier_id, placed.origin) for tier_id, placed in self.by_id.items()]
        TierOrigins(1, self._caches, self._settings.relay_cache, tiers).save(self._state)

    def _placed(self, tier_id: int, budget: Budget, base: Placement) -> Placed:
        """`base` is the placement for the budget's origin, or for the budget if it has none."""
        network = self._network
        placement = carried(base, network, budget, budget.origin) if budget.origin else base
        if placement.note:
            _log.warning("%s", placement.note)
        shares = dict(zip(network.users, map(str, budget.users), strict=True))
        shares |= dict.fromkeys(network.relay_nodes, str(budget.relay))
        partly_at_relays = 0 < budget.relay * min(map(len, network.relays_of)) < 1
        name = "coded" if partly_at_relays and not any(budget.users) else tier_name(budget)
        return Placed(
            Tier(tier_id, shares, placement.stamps(), name),
            as_chosen(budget),
            placement,
            stripe_bytes_for(base) if self._striped else 0,
            TierOrigin.of(base, network, budget),
        )

    def _first_placement(self, network: Network, budget: Budget) -> Placement:
        """A solver's answer is stored, since another run may choose other caches."""
        if not self._scheme.slow_to_place:
            return place_tier(self._scheme, network, budget, self._settings)
        label = self._label(network, budget)
        for stored in (load(self._state, _solved_name(label)), load(self._state, _SOLVED)):
            if stored.startswith(label):
                try:
                    return load_placement(stored[len(label) :], network, budget)
                except SrdsError as error:
                    _log.warning("solving the placement again: %s", error)
        placement = place_tier(self._scheme, network, budget, self._settings)
        self._state.save(_solved_name(label), label + dump_placement(placement))
        return placement

    def _label(self, network: Network, budget: Budget) -> bytes:
        settings = self._settings
        question = (
            _shape(network),
            [str(share) for share in (*budget.users, budget.relay)],
            (settings.scheme, settings.cache_split, settings.max_subfiles),
        )
        return blake3(pack(question)).digest(16)


def _shape(network: Network) -> tuple[object, ...]:
    """All of a network that a placement can depend on."""
    return (network.relays, network.users, network.users_of, network.speeds)


def _solved_name(label: bytes) -> str:
    return f"{_SOLVED}.{label[:8].hex()}"
