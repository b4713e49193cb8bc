"""The file `tier-origins` in the server's state: what each tier's placement was first made for.

The catalogue says only what the nodes hold today. This lets a server that starts on a changed
network cut the files just as before.
"""

import contextlib
from collections.abc import Mapping
from fractions import Fraction
from typing import Annotated, Literal

from blake3 import blake3
from msgspec import Meta, Struct

from srds.coding.model.placement import Budget, Placement
from srds.common.model.network import Network
from srds.common.model.packing import FormatError, pack, unpack
from srds.common.store.catalogue import Tier
from srds.common.store.storage import Folder, load

_FILE = "tier-origins"
_Number = Annotated[int, Meta(ge=0)]


class TierOrigin(Struct, frozen=True):
    """The network and the budget of a tier's first placement, with a digest of its stamps. `seats`
    and `shares` are those of the users as the server last knew them."""

    relays: tuple[str, ...]
    users: tuple[str, ...]
    users_of: tuple[tuple[_Number, ...], ...]
    rates: tuple[str | None, ...]
    user_shares: tuple[str, ...]
    relay_share: str
    stamps_digest: bytes
    seats: dict[str, _Number]
    shares: dict[str, str]

    @classmethod
    def of(cls, base: Placement, network: Network, budget: Budget) -> "TierOrigin":
        first = base.network
        seats = budget.origin.seats if budget.origin else range(len(network.users))
        return cls(
            first.relays,
            first.users,
            first.users_of,
            first.rates,
            tuple(map(str, base.budget.users)),
            str(base.budget.relay),
            stamps_digest(base.stamps()),
            dict(zip(network.users, seats, strict=True)),
            dict(zip(network.users, map(str, budget.users), strict=True)),
        )

    @classmethod
    def presumed(cls, tier: Tier, network: Network, full: Budget) -> "TierOrigin":
        """For a tier of which only the catalogue tells. It names the users, but not their links,
        so those are taken to be today's. Release 0.1.0 gave every file the `full` budget."""
        shares = {
            name: share for name, share in tier.shares.items() if name not in network.relay_nodes
        }
        shares = shares or dict(zip(network.users, map(str, full.users), strict=True))
        seats = {name: seat for seat, name in enumerate(shares)}
        relays_of = dict(zip(network.users, network.relays_of, strict=True))
        users_of = tuple(
            tuple(seat for name, seat in seats.items() if relay in relays_of.get(name, (0,)))
            for relay in range(len(network.relays))
        )
        return cls(
            network.relays,
            tuple(shares),
            users_of,
            network.rates,
            tuple(shares.values()),
            "0" if network.direct else tier.shares.get(network.relays[0], str(full.relay)),
            stamps_digest(tier.stamps),
            seats,
            shares,
        )

    def network(self) -> Network:
        caches = (None,) * len(self.users)
        return Network(self.relays, self.users, self.users_of, self.rates, caches)

    def budget(self) -> Budget:
        return Budget(tuple(map(Fraction, self.user_shares)), Fraction(self.relay_share))

    def user_shares_now(self) -> dict[str, Fraction]:
        return {name: Fraction(share) for name, share in self.shares.items()}


class TierOrigins(Struct, frozen=True):
    """`caches` and `relay_cache` are the sizes that were configured. `tiers` is by id."""

    format: Literal[1]
    caches: dict[str, str]
    relay_cache: str
    tiers: list[tuple[int, TierOrigin]]

    @classmethod
    def load(cls, state: Folder) -> "TierOrigins | None":
        """None if the file is damaged, or the state is of a release that had none."""
        data = load(state, _FILE)
        digest, body = data[:32], data[32:]
        if blake3(body).digest() == digest:
            with contextlib.suppress(FormatError):
                return unpack(body, cls)
        return None

    def save(self, state: Folder) -> None:
        body = pack(self)
        state.save(_FILE, blake3(body).digest() + body)


def stamps_digest(stamps: Mapping[str, bytes]) -> bytes:
    return blake3(pack(sorted(stamps.items()))).digest(16)
