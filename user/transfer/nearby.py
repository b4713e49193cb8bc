"""While the server is away: whether a reader's bytes can be had at all, and through which relay.

That is found out before the first byte, so that a client gets an error and not a cut file.
"""

import math
from collections.abc import Callable

from srds.common.model.intervals import Intervals, Range
from srds.common.net.node import Node
from srds.common.store.catalogue import Entry, Stripe
from srds.common.store.coverage import Coverage, held_in
from srds.common.store.digest import BLOCK_BYTES
from srds.common.sync.fetcher import Priority
from srds.common.sync.replica import Replica
from srds.user.outage.inquiry import Inquiry
from srds.user.transfer.reader import Reader

_FRESH_S = 0.5  # What neighbours told within this time is not asked again.


class Nearby:
    """For one file, in one outage. It calls `wake` when the relays have answered."""

    def __init__(self, node: Node, replica: Replica, wake: Callable[[], None]) -> None:
        self._node, self._replica, self._wake = node, replica, wake
        self._inquiry: Inquiry | None = None
        self._answered_at = -math.inf
        self._by_relay: dict[str, Coverage] = {}
        self._cleared: set[Reader] = set()

    @property
    def relays_with_hashes(self) -> list[str]:
        return [relay for relay, held in self._by_relay.items() if held.has_hashes]

    def relays_for(self, stripe: Stripe, received: list[Range]) -> tuple[str, ...]:
        """Those whose helpers hold any more of this stripe."""
        here = Intervals(received)
        return tuple(
            relay
            for relay, held in self._by_relay.items()
            if not all(here.covers(*one) for one in held.of_stripe(stripe))
        )

    def obstacle(self, entry: Entry, reader: Reader) -> str | None:
        """Why the reader cannot have all its bytes, or "" if it can. None until that is known."""
        store = self._replica.store
        if reader in self._cleared:
            return ""
        if not reader.waiting:
            return None
        own = Coverage(entry, [held_in(store, entry)])
        if own.gives(0, entry.size) or (own.has_hashes and own.gives(reader.position, reader.stop)):
            self._cleared.add(reader)
            return ""
        if not self._inquiry or (self._inquiry.is_done and not self._is_fresh):
            self._inquiry = Inquiry(
                self._node.name, self._replica, [entry], Priority.WAITING, _FRESH_S, self._on_told
            )
            self._answered_at = self._node.now
        if not self._inquiry.is_done:
            return None
        self._by_relay, together = self._inquiry.by_relay(entry), self._inquiry.with_own(entry)
        for block in range(reader.block, max(reader.asked_to, reader.block + 1)):
            stripe = entry.stripe_at(block * BLOCK_BYTES)
            for at, length in Intervals(store.downloads.unfinished(stripe)).within(0, stripe.size):
                together.plain.add(stripe.offset + at, length)
        if not together.gives(reader.position, reader.stop):
            return "this site and the neighbours who upload do not hold all of it"
        if not (together.has_hashes or store.hashes.has(entry)):
            return "nobody at this site or near it has the hashes of its blocks"
        self._cleared.add(reader)
        return ""

    def doubt(self) -> None:
        """What the relays told has proved wrong, so every reader must be looked at again."""
        if self._inquiry:
            self._inquiry.withdraw()
        self._inquiry, self._cleared = None, set()

    def forget(self, reader: Reader) -> None:
        self._cleared.discard(reader)

    @property
    def _is_fresh(self) -> bool:
        return self._node.now - self._answered_at <= _FRESH_S

    def _on_told(self) -> None:
        self._answered_at = self._node.now
        self._wake()
