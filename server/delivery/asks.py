"""The asks that the server holds, each cut into portions as it is served."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterable
from typing import NamedTuple

from srds.common.model.intervals import Range
from srds.common.model.packing import unpack_ranges
from srds.common.store.catalogue import Entry, Stripe
from srds.common.store.digest import BLOCK_BYTES
from srds.common.wire.fill_messages import AskParts
from srds.common.wire.messages import Ask

FILL_STEP_BYTES = 2 << 20  # A relay can buffer this much for a user, so none holds up a step.


class HeldAsk(ABC):
    """An ask that the server holds, for a download or for filling.

    `via` is the relay that brought it first. It is `running` while it is in a step. `uploads`
    counts the frames that helpers still owe it. An `unaided` ask takes no helper's bytes.
    """

    fill = False

    def __init__(self, node: int, number: int, via: str, *, unaided: bool) -> None:
        self.node, self.id, self.via, self.unaided = node, number, via, unaided
        self.running = False
        self.uploads = 0

    @abstractmethod
    def advance(self) -> bool:
        """Move past what was sent, and say whether more is wanted."""


class Portion(NamedTuple):
    """The part of one stripe that a download wants, from `start` to `stop` within the stripe."""

    stripe: Stripe
    start: int
    stop: int

    @property
    def size(self) -> int:
        return self.stop - self.start


class DownloadAsk(HeldAsk):
    """It came `at` this time. `portion` is the next to be sent, or the one that is being sent.
    The file is `cached` if its tier gives any node a part of it."""

    def __init__(
        self, user: int, message: Ask, entry: Entry, via: str, at: float, *, cached: bool = False
    ) -> None:
        super().__init__(user, message.id, via, unaided=message.unaided or message.distrust)
        self.message, self.entry, self.at, self.cached = message, entry, at, cached
        self.flow, self.party = message.flow, message.party
        self.received = tuple(sorted(unpack_ranges(message.received)))
        self._stop = min(message.stop_block * BLOCK_BYTES, entry.size)
        self.portion = self._portion_at(message.first_block * BLOCK_BYTES)
        self.begun = False

    @property
    def position(self) -> int:
        return self.portion.stripe.offset + self.portion.start

    @property
    def bytes_after(self) -> int:
        """What the ask wants beyond its present portion."""
        return self._stop - self.position - self.portion.size

    @property
    def opens(self) -> bool:
        """Whether nothing has been sent yet for the download that this ask belongs to."""
        return self.id == self.flow and not self.begun

    @property
    def left_out(self) -> tuple[Range, ...]:
        """What the user has of its portion's stripe, or does not want."""
        stripe, start, stop = self.portion
        outside = [] if stripe.codes else [(0, start), (stop, stripe.size - stop)]
        return tuple(sorted(part for part in (*outside, *self.received) if part[1]))

    def take_one_block(self) -> None:
        """Shorten the portion to its first block, unless its stripe can only be decoded whole."""
        stripe, start, stop = self.portion
        if not stripe.codes:
            self.portion = Portion(stripe, start, min(stop, start + BLOCK_BYTES))

    def advance(self) -> bool:
        self.begun = True
        if more := self.bytes_after > 0:
            self.portion = self._portion_at(self.position + self.portion.size)
        return more

    def _portion_at(self, position: int) -> Portion:
        stripe = self.entry.stripe_at(position)
        stop = min(self._stop - stripe.offset, stripe.size)
        return Portion(stripe, position - stripe.offset, stop)


class Lack(NamedTuple):
    """A node lacks its part of these stripes, less the ranges `received` of each."""

    entry: Entry
    stripes: range
    received: tuple[Range, ...]


Place = tuple[int, int, int, int]
"""In the order of filling: the entry's `fill_order`, a stripe, and a span of that."""


class FillAsk(HeldAsk):
    """`lacks` has what is still to be put in a step. The node had the catalogue of this `serial`
    when it asked. A long stripe is sent in several spans of its addresses, and `place` is that of
    the next span, if there is one."""

    fill = True

    def __init__(self, node: int, message: AskParts, via: str, lacks: Iterable[Lack]) -> None:
        super().__init__(node, message.id, via, unaided=message.unaided)
        self.lacks, self.serial = deque(lacks), message.catalogue
        self.whole = message.whole
        self._span = 0
        self._find_place()

    def take(self) -> tuple[Stripe, Range, tuple[Range, ...]]:
        """Move past the next span. Returns it, with its stripe and what the node has of it."""
        lack = self.lacks[0]
        stripe = lack.entry.stripe(lack.stripes[0])
        space = stripe.address_space
        spans = max(1, round(space / FILL_STEP_BYTES))
        start, stop = space * self._span // spans, space * (self._span + 1) // spans
        self._span = (self._span + 1) % spans
        if not self._span:  # That was the stripe's last.
            self.lacks.popleft()
            if rest := lack.stripes[1:]:
                self.lacks.appendleft(lack._replace(stripes=rest))
        self._find_place()
        edges = ((max(at, start), min(at + length, stop)) for at, length in lack.received)
        had = tuple((low, high - low) for low, high in edges if low < high)
        return stripe, (start, stop - start), had

    def leave_out(self, key: bytes) -> None:
        if self.lacks and self.lacks[0].entry.key == key:
            self._span = 0
        self.lacks = deque(lack for lack in self.lacks if lack.entry.key != key)
        self._find_place()

    def advance(self) -> bool:
        return bool(self.lacks)

    def _find_place(self) -> None:
        if self.lacks:
            entry, stripes, _ = self.lacks[0]
            self.place: Place = (*entry.fill_order, stripes[0], self._span)
