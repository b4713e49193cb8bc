"""What the users report of their requests: passed on to the tiering, and summed for the status."""

from dataclasses import dataclass

from srds.common.model.text import printable
from srds.common.store.catalogue import Catalogue
from srds.common.wire.fill_messages import Requested
from srds.common.wire.status import FileTier, TierStatus, TierTotal
from srds.server.popularity import Tiering


@dataclass
class Served:
    """What all the gateways have handed to their clients, hits included."""

    requests: float = 0.0
    handed_bytes: int = 0


class TierWatch:
    def __init__(self, tiering: Tiering) -> None:
        self._tiering = tiering
        self.served = Served()

    def on_requested(self, user: int, message: Requested, catalogue: Catalogue) -> None:
        self.served.handed_bytes += message.handed_bytes
        for name, requests in message.counts:
            if name in catalogue.by_name:
                self._tiering.on_requested(user, name, requests)
                self.served.requests += requests

    def status(self, catalogue: Catalogue, missed_bytes: int, unfilled_bytes: int) -> TierStatus:
        """`missed_bytes` is what the server would have sent uncoded."""
        tiering, handed = self._tiering, self.served.handed_bytes
        top = [
            FileTier(printable(name), entry.size, catalogue.tier_name(entry), requests)
            for name, requests in tiering.counts.most_requested()
            if (entry := catalogue.by_name.get(name))
        ]
        return TierStatus(
            popularity=tiering.ranking.popularity,
            busy_users=round(tiering.busy_users, 2),
            requests=round(self.served.requests),
            hit_rate=max(0.0, 1 - missed_bytes / handed) if handed else 0.0,
            fill_bytes_to_come=unfilled_bytes,
            totals=tuple(TierTotal(tier, *sums) for tier, sums in tiering.totals.items()),
            top=tuple(top),
        )
