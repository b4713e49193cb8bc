"""Lets a download overhear the stripes of its file that are being sent to other users anyway.

Someone who starts a file a little after another then fetches only the head that it missed. Video
servers call this patching. In the step, such a user is a listener: nobody waits for it.
"""

from collections import defaultdict
from collections.abc import Container, Iterable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from srds.common.model.intervals import Range
from srds.common.model.lru import Lru
from srds.common.store.catalogue import Stripe
from srds.common.store.digest import BLOCK_BYTES
from srds.common.wire.fields import StripeId
from srds.server.delivery.asks import DownloadAsk
from srds.server.delivery.book import AskBook
from srds.server.links.links import Links

_MAX_OFFERS = 256  # In a step.
_REMEMBERED_STRIPES = 100_000  # One that is forgotten is sent again.


class Overheard(NamedTuple):
    """A stripe for one of a user's downloads, which `flow` numbers."""

    user: int
    flow: int
    stripe: StripeId

    @classmethod
    def of(cls, ask: DownloadAsk) -> "Overheard":
        return cls(ask.node, ask.flow, ask.portion.stripe.id)


_Offer = tuple[Overheard, tuple[Range, ...]]
"""With what the download already has of that stripe."""


class Overhearing:
    def __init__(self, asks: AskBook, links: Links) -> None:
        self._asks, self._links = asks, links
        self._sent = Lru[Overheard, None](_REMEMBERED_STRIPES)

    def on_sent(self, stripes: Iterable[Overheard]) -> None:
        for one in stripes:
            self._sent.put(one, None)

    def may_skip(self, ask: DownloadAsk) -> bool:
        """Whether the ask's portion was overheard. A stripe is skipped only once, so if its bytes
        were lost, the next ask gets them."""
        if not self._sent or (overheard := Overheard.of(ask)) not in self._sent:
            return False
        if ask.portion.stop == ask.portion.stripe.size or not ask.bytes_after:
            self._sent.discard(overheard)
        return True

    def offers(
        self, asks: Sequence[DownloadAsk], passing: Container[Overheard], now: float
    ) -> dict[Overheard, tuple[Range, ...]]:
        """Who could overhear a step of these asks. `passing` is what other steps are sending."""
        takers = defaultdict[Stripe, set[int]](set)
        for ask in asks:
            takers[ask.portion.stripe].add(ask.node)
        whole = {
            ask.portion.stripe: None
            for ask in asks
            if ask.portion.size == ask.portion.stripe.size and not ask.message.distrust
        }
        offers = (one for s in whole for one in self._within_earshot(s, takers[s], passing, now))
        return dict(islice(offers, _MAX_OFFERS))

    def _within_earshot(
        self, stripe: Stripe, takers: set[int], passing: Container[Overheard], now: float
    ) -> Iterator[_Offer]:
        """One download of each user who could use the stripe, if its relays carry that anyway."""
        links, downloads = self._links, defaultdict[Overheard, list[DownloadAsk]](list)
        for ask in self._asks.downloads_of(stripe.id.key):
            if ask.node not in takers and ask.entry.stripe_bytes == stripe.id.stripe_bytes:
                downloads[Overheard(ask.node, ask.flow, stripe.id)].append(ask)
        offers: dict[int, _Offer] = {}
        for one, asks in downloads.items():
            is_due = one not in self._sent and one not in passing and not links.lag_s(one.user, now)
            if is_due and (received := _use_for(stripe, asks)) is not None:
                offers.setdefault(one.user, (one, received))
        used = {relay for user in takers for relay in links.relays_of(user)}
        while near := [user for user in offers if not used.isdisjoint(links.relays_of(user))]:
            for user in near:
                used.update(links.relays_of(user))
                yield offers.pop(user)


def _use_for(stripe: Stripe, asks: Sequence[DownloadAsk]) -> tuple[Range, ...] | None:
    """What the download with these asks has of the stripe, or None if it has no use for that."""
    if any(ask.party or ask.unaided for ask in asks):
        return None
    first, stop = stripe.offset, stripe.offset + stripe.size
    for ask in asks:  # It has asked for the stripe, and has not got to it yet.
        coming = ask.position + ask.portion.size * ask.running
        if coming <= first and stop <= ask.message.stop_block * BLOCK_BYTES:
            return ask.received
    # Or the stripe lies beyond its asks, and within its reach.
    last = max(asks, key=lambda ask: ask.message.stop_block).message
    if last.stop_block * BLOCK_BYTES <= first and stop <= last.reach_block * BLOCK_BYTES:
        return ()
    return None
