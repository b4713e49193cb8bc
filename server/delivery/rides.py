"""Lets a download take the stripes of its file that are being sent to other users anyway.

Someone who starts a file a little after another then fetches only the head that it missed.
"""

from collections.abc import Iterator, Sequence
from enum import Enum, auto
from typing import NamedTuple

from srds.common.model.intervals import Range
from srds.common.model.lru import Lru
from srds.common.store.catalogue import Stripe
from srds.common.store.digest import BLOCK_BYTES
from srds.common.wire.fields import StripeId
from srds.server.delivery.asks import OpenAsk

_REMEMBERED_RIDES = 100_000  # One that is forgotten is sent again.


class RideState(Enum):
    UNDER_WAY = auto()
    SENT = auto()


class Ride(NamedTuple):
    """A stripe for one of a user's downloads, which `flow` numbers."""

    user: int
    flow: int
    stripe: StripeId

    @classmethod
    def of(cls, ask: OpenAsk) -> "Ride":
        return cls(ask.user, ask.ask.flow, ask.portion.stripe.id)


class Rides:
    """A download that comes to a stripe which it rode passes over it, once. So if the bytes were
    lost, its next ask gets them."""

    def __init__(self) -> None:
        self._states = Lru[Ride, RideState](_REMEMBERED_RIDES)

    def state(self, ride: Ride) -> RideState | None:
        return self._states.get(ride)

    def note(self, ride: Ride, state: RideState) -> None:
        self._states.put(ride, state)

    def forget(self, ride: Ride) -> None:
        self._states.discard(ride)

    def offers(
        self, asks: Sequence[OpenAsk], stripe: Stripe
    ) -> Iterator[tuple[Ride, tuple[Range, ...]]]:
        """Those of one user's downloads that could use this stripe, each with what it has of it."""
        first, stop = stripe.offset, stripe.offset + stripe.size
        flows: dict[int, list[OpenAsk]] = {}
        for ask in asks:
            if ask.ask.key == stripe.id.key and ask.entry.stripe_bytes == stripe.id.stripe_bytes:
                flows.setdefault(ask.ask.flow, []).append(ask)
        for flow, own in flows.items():
            ride = Ride(own[0].user, flow, stripe.id)
            if ride in self._states or any(a.party or a.ask.distrust or a.ask.unaided for a in own):
                continue
            for ask in own:  # It has asked for the stripe, and has not got to it yet.
                coming = ask.position + ask.portion.size * ask.running
                if coming <= first and stop <= ask.ask.stop_block * BLOCK_BYTES:
                    yield ride, ask.received
            # Or the stripe lies beyond its asks, and within its reach.
            last = max(own, key=lambda ask: ask.ask.stop_block).ask
            if last.stop_block * BLOCK_BYTES <= first and stop <= last.reach_block * BLOCK_BYTES:
                yield ride, ()
