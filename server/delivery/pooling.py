"""Has quick neighbours take over each other's downloads, so that their disks fill evenly."""

from srds.coding.tiers.pool import Pool
from srds.coding.tiers.sources import is_quick_helper
from srds.common.model.lru import Lru
from srds.common.model.network import Network
from srds.common.net.node import Node
from srds.common.store.whole_stripes import span_of
from srds.common.wire.fields import StripeId
from srds.common.wire.upload_messages import Keep, Kept
from srds.server.delivery.holdings import Holders
from srds.server.library.edition import Edition
from srds.server.links.links import Links
from srds.server.links.roster import Roster

_MAX_UNDER_WAY = 4096


class Pooling:
    """Nothing here is repeated or repaired: a stripe that is not taken over stays where it is."""

    def __init__(
        self, node: Node, network: Network, links: Links, roster: Roster, holders: Holders
    ) -> None:
        self._node, self._network, self._links = node, network, links
        self._roster, self._holders = roster, holders
        self._pool = Pool()
        self._under_way = Lru[tuple[int, StripeId], int](_MAX_UNDER_WAY)  # By keeper: from whom.

    def on_kept(self, user: int, kept: Kept, edition: Edition) -> None:
        if kept.anew or not kept.whole:
            return
        rooms = self._rooms_near(user, edition)
        for stripe in kept.whole:
            entry = edition.catalogue.by_key.get(stripe.key)
            if (first := self._under_way.get((user, stripe))) is not None:
                self._under_way.discard((user, stripe))
                self._tell(first, stripe, relieved=True)
            elif (
                entry
                and not edition.caches(entry)
                and self._holders.keeping(rooms, stripe) == {user}
            ):
                keeper = self._pool.keeper(user, span_of(stripe, entry.size)[1], rooms)
                if keeper != user:
                    self._under_way.put((keeper, stripe), user)
                    self._tell(keeper, stripe, relieved=False)

    def _rooms_near(self, user: int, edition: Edition) -> dict[int, int]:
        """Of the quick helpers who can be reached, with this user among them. None if it is not."""
        rates, names, reports = self._links.rates, self._links.names, self._roster.reports
        if (rates.server, rates.uploads) != self._network.measured:
            self._network = self._network.with_rates(rates.server, rates.uploads)
        rooms = {
            one: reports[names[one]].pooled_bytes
            for one in self._network.helpers_near(user)
            if is_quick_helper(self._network, one, user)
            and not edition.catalogue.is_lone(names[one])
            if self._links.relays_of(one) and names[one] in reports
        }
        return rooms if user in rooms else {}

    def _tell(self, user: int, stripe: StripeId, *, relieved: bool) -> None:
        for relay in self._links.relays_of(user)[:1]:
            keep = Keep(self._links.names[user], stripe, relieved)
            self._node.send(self._links.relay_name(relay), keep)
