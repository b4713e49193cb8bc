"""A file's open asks: when one is over, how it ended, and when to ask again. No I/O here."""

import math
from collections.abc import Collection
from dataclasses import dataclass, field
from enum import IntEnum, auto

from srds.common.store.catalogue import Stripe
from srds.common.store.digest import BLOCK_BYTES, block_count
from srds.common.wire.messages import Over

_RETRY_S = 0.5  # So that a refusal is not answered by a flood of asks.


class Ending(IntEnum):
    """How an ask ended. If its relays tell it differently, the last of these counts."""

    SERVED = auto()  # All of it was sent.
    INTERRUPTED = auto()  # A link failed. Ask again at once.
    DELAYED = auto()  # The server is fetching the file again. Ask again after a pause.
    REFUSED = auto()  # It cannot be served now. Ask again after a pause.
    HOPELESS = auto()  # Waiting would not help.

    @staticmethod
    def of(over: Over) -> "Ending":
        if over.final:
            return Ending.HOPELESS
        if over.reason:
            return Ending.DELAYED if over.coming else Ending.REFUSED
        return Ending.SERVED if over.served else Ending.INTERRUPTED


@dataclass
class SentAsk:
    """`awaited` are the relays through which an `Over` has yet to come, once the first has.
    `reason` is for the client, if the ask was refused or is hopeless."""

    blocks: range
    brought_data: bool = False
    awaited: set[str] | None = None
    ending: Ending = Ending.SERVED
    reason: str = ""
    _heard: set[str] = field(default_factory=set)

    def on_over(self, path: str, over: Over) -> None:
        self._heard.add(path)
        self.awaited = set(over.relays) - self._heard
        self.ending, self.reason = max(self.ending, Ending.of(over)), over.reason or self.reason


class SentAsks:
    """An ask is over once `Over` has come on every living path, since it follows the data."""

    def __init__(self) -> None:
        self.open: dict[int, SentAsk] = {}
        self.retry_at = -math.inf

    def covering(self, block: int) -> SentAsk | None:
        return next((ask for ask in self.open.values() if block in ask.blocks), None)

    def on_data(self, blocks: range) -> bool:
        """Whether any of these blocks were asked for."""
        asks = [ask for ask in self.open.values() if overlap(ask.blocks, blocks)]
        for ask in asks:
            ask.brought_data = True
        return bool(asks)

    def on_over(self, path: str, over: Over) -> bool:
        """Whether it is for one of these asks."""
        if ask := self.open.get(over.ask):
            ask.on_over(path, over)
        return ask is not None

    def reap(self, paths: Collection[str], now: float) -> list[SentAsk]:
        """Remove the asks that are over. One that brought nothing counts as refused."""
        ended = [
            self.open.pop(number)
            for number, ask in list(self.open.items())
            if ask.awaited is not None and ask.awaited.isdisjoint(paths)
        ]
        for ask in ended:
            if ask.ending < Ending.DELAYED and ask.blocks and not ask.brought_data:
                ask.ending = Ending.REFUSED
                ask.reason = "the server's answers do not complete the file"
            if ask.ending >= Ending.DELAYED:
                self.retry_at = now + _RETRY_S
        return ended


def blocks_of(stripe: Stripe) -> range:
    return range(stripe.offset // BLOCK_BYTES, block_count(stripe.offset + stripe.size))


def overlap(one: range, other: range) -> bool:
    return max(one.start, other.start) < min(one.stop, other.stop)
