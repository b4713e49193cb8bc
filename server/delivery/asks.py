"""The asks that the server holds, each cut into portions as it is served."""

from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from srds.common.model.intervals import Range
from srds.common.store.catalogue import Entry, Stripe
from srds.common.store.digest import BLOCK_BYTES
from srds.common.wire.messages import MAX_OPEN_ASKS, Ask
from srds.common.wire.packing import unpack_ranges

_REMEMBERED_ASKS = 2 * MAX_OPEN_ASKS


class Portion(NamedTuple):
    """The part of one stripe that an ask wants, from `start` to `stop` within the stripe."""

    stripe: Stripe
    start: int
    stop: int

    @property
    def size(self) -> int:
        return self.stop - self.start


class HeldAsk:
    """An ask that the server holds, for a download or for filling.

    `via` is the relay that brought it first. It is `running` while it is in a step. `uploads`
    counts the frames that helpers still owe it.
    """

    fill = False

    def __init__(self, node: int, number: int, via: str) -> None:
        self.node, self.id, self.via = node, number, via
        self.running = False
        self.uploads = 0


class OpenAsk(HeldAsk):
    """An ask for a download. `portion` is the next to be sent, or the one that is being sent.
    The file is `cached` if its tier gives any node a part of it."""

    def __init__(
        self, user: int, ask: Ask, entry: Entry, via: str, at: float, *, cached: bool = False
    ) -> None:
        super().__init__(user, ask.id, via)
        self.cached = cached
        self.user, self.ask, self.entry, self.at, self.party = user, ask, entry, at, ask.party
        self.received = tuple(sorted(unpack_ranges(ask.received)))
        self.portion = self._portion_at(ask.first_block * BLOCK_BYTES)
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
        return self.ask.id == self.ask.flow and not self.begun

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
        """Move past the portion that was sent, and say whether there is another."""
        self.running, self.begun = False, True
        if more := self.bytes_after > 0:
            self.portion = self._portion_at(self.position + self.portion.size)
        return more

    @property
    def _stop(self) -> int:
        return min(self.ask.stop_block * BLOCK_BYTES, self.entry.size)

    def _portion_at(self, position: int) -> Portion:
        stripe = self.entry.stripe_at(position)
        stop = min(self._stop - stripe.offset, stripe.size)
        return Portion(stripe, position - stripe.offset, stop)


class SeenAsks:
    """An ask comes through each of its node's relays, and only the first copy counts."""

    def __init__(self) -> None:
        self._seen: dict[int, deque[int]] = defaultdict(lambda: deque(maxlen=_REMEMBERED_ASKS))

    def is_new(self, node: int, ask: int) -> bool:
        if ask in self._seen[node]:
            return False
        self._seen[node].append(ask)
        return True


class OpenAsks:
    """Every user's open asks for downloads, in the order of their turns."""

    def __init__(self) -> None:
        self.by_user: dict[int, list[OpenAsk]] = {}
        self._readers: dict[bytes, Counter[int]] = {}  # By key: each user's number of asks.
        self._without_party = 0

    @property
    def are_all_parties(self) -> bool:
        return not self._without_party

    def readers_of(self, key: bytes) -> Iterable[int]:
        return self._readers.get(key, ())

    def of(self, user: int) -> list[OpenAsk]:
        return self.by_user.get(user, [])

    def add(self, ask: OpenAsk) -> bool:
        if room := len(self.of(ask.user)) < MAX_OPEN_ASKS:
            self.by_user.setdefault(ask.user, []).append(ask)
            self._readers.setdefault(ask.ask.key, Counter())[ask.user] += 1
            self._without_party += not ask.party
        return room

    def remove(self, ask: OpenAsk) -> None:
        self.by_user[ask.user].remove(ask)
        if not self.by_user[ask.user]:
            del self.by_user[ask.user]
        self._without_party -= not ask.party
        readers = self._readers[ask.ask.key]
        readers[ask.user] -= 1
        if not readers[ask.user]:
            del readers[ask.user]
        if not readers:
            del self._readers[ask.ask.key]

    def end_turn(self, ask: OpenAsk) -> None:
        """Put the ask's whole download behind the user's others."""
        self.by_user[ask.user].sort(key=lambda other: other.ask.flow == ask.ask.flow)

    def heads(self) -> Iterator[OpenAsk]:
        """For each download with nothing under way, the ask for its earliest bytes."""
        for own in self.by_user.values():
            flows: dict[int, OpenAsk] = {}
            for ask in own:
                head = flows.setdefault(ask.ask.flow, ask)
                if not head.running and (ask.running or ask.position < head.position):
                    flows[ask.ask.flow] = ask
            yield from (head for head in flows.values() if not head.running)
