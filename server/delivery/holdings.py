"""Who holds what, as the nodes have told the server: in their caches, and among their downloads."""

from bisect import bisect_right
from collections.abc import Iterable, Sequence

from srds.common.model.lru import Lru
from srds.common.store.catalogue import Catalogue
from srds.common.wire.fields import StripeId
from srds.common.wire.fill_messages import Holdings
from srds.common.wire.upload_messages import Kept

_MAX_COPIES = 500_000  # Shared evenly. A user's oldest are forgotten, which only costs bytes.


class Holders:
    """Nodes are numbers, and `names` has their names."""

    def __init__(self, names: Sequence[str]) -> None:
        self._names = names
        self._holdings: dict[int, Holdings] = {}
        self._copies: dict[int, Lru[StripeId, None]] = {}

    def caching(self, nodes: Iterable[int], catalogue: Catalogue, key: bytes) -> frozenset[int]:
        """Those of these nodes that have their part of this file, as the catalogue lays it out."""
        entry, holdings = catalogue.by_key[key], self._holdings
        stamps = catalogue.tiers[entry.tier].stamps
        return frozenset(
            node
            for node in (nodes if stamps else ())
            if node in holdings and self._names[node] in stamps
            if not bisect_right(holdings[node].edges, entry.number) % 2
        )

    def is_lacking(self, node: int, catalogue: Catalogue, key: bytes) -> bool:
        """Whether its tier has the node hold a part of this file, and it does not."""
        entry, name = catalogue.by_key.get(key), self._names[node]
        wanted = entry and catalogue.stamp(name, entry) and not catalogue.is_lone(name)
        return bool(wanted) and not self.caching([node], catalogue, key)

    def keeping(self, users: Iterable[int], stripe: StripeId) -> frozenset[int]:
        """Those of these users who have this stripe whole among their downloads."""
        return frozenset(user for user in users if stripe in self._copies.get(user, ()))

    def bytes_to_come(self) -> int:
        """What all caches together still lack."""
        return sum(holdings.missing_bytes for holdings in self._holdings.values())

    def on_holdings(self, node: int, holdings: Holdings | None) -> None:
        """None says that what the node told cannot be read against today's catalogue."""
        if holdings:
            self._holdings[node] = holdings
        else:
            self._holdings.pop(node, None)

    def on_kept(self, user: int, kept: Kept) -> None:
        if kept.anew or user not in self._copies:
            self._copies[user] = Lru(_MAX_COPIES // len(self._names))
        for stripe in kept.gone:
            self._copies[user].discard(stripe)
        for stripe in kept.whole:
            self._copies[user].put(stripe, None)
