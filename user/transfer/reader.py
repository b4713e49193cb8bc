"""One client's way through a file, and how far ahead of it to ask. There is no I/O here."""

from collections.abc import Callable
from enum import Enum, auto

from srds.common.store.catalogue import Entry
from srds.common.store.digest import BLOCK_BYTES, block_count
from srds.common.store.extent import Extent
from srds.user.errors import FetchError
from srds.user.transfer.wait import Wait

# In blocks. The most covers two links of 200 Mbit/s with a round trip of 150 ms.
_AHEAD_OF_A_RANGE, _AHEAD_OF_A_FILE, _MOST_AHEAD = 2, 8, 32


Callback = Callable[[Extent | FetchError], None]


class ReaderState(Enum):
    IDLE = auto()  # The client is busy with what it has.
    READING = auto()  # It wants the next block, which may be on this disk already.
    STARVED = auto()  # That block has yet to arrive.
    CLOSED = auto()


class ReaderEvent(Enum):
    READ = auto()
    LACK = auto()
    HAND_OVER = auto()
    CLOSE = auto()


_MOVES = {
    (ReaderState.IDLE, ReaderEvent.READ): ReaderState.READING,
    (ReaderState.READING, ReaderEvent.LACK): ReaderState.STARVED,
    (ReaderState.STARVED, ReaderEvent.LACK): ReaderState.STARVED,
    (ReaderState.READING, ReaderEvent.HAND_OVER): ReaderState.IDLE,
    (ReaderState.STARVED, ReaderEvent.HAND_OVER): ReaderState.IDLE,
    **{(state, ReaderEvent.CLOSE): ReaderState.CLOSED for state in ReaderState},
}


class Reader:
    """Reads bytes `position` to `stop` of one version of a file.

    A `ranged` reader may be a player that is seeking, so nothing is asked ahead for it until it
    reads on. Whenever a reader outruns the network, more is asked ahead. `asked_to` is the block
    up to which everything has been asked for, or found on this disk. Up to `takes_to`, the server
    has been told that it may also send what it is sending to others.
    """

    def __init__(
        self, entry: Entry, start: int, stop: int, *, ranged: bool = False, party: int = 0
    ) -> None:
        self.key, self.name = entry.key, entry.name
        self.start, self.position, self.stop = start, start, stop
        self.party = party
        self.weight = 1 / entry.size if ranged and entry.size else 0.0  # Of a byte, in requests.
        self.state = ReaderState.IDLE
        self.flow = 0  # The number of its first ask.
        self.asked_to = self.block
        self.takes_to = 0
        self.wait = Wait(0.0)
        self.ranged = ranged
        self._ahead = self._first_ahead = _AHEAD_OF_A_RANGE if ranged else _AHEAD_OF_A_FILE
        self._callback: Callback | None = None
        self._error: FetchError | None = None

    @property
    def block(self) -> int:
        return self.position // BLOCK_BYTES

    @property
    def waiting(self) -> bool:
        return self.state in (ReaderState.READING, ReaderState.STARVED)

    def read(self, callback: Callback, now: float) -> None:
        if self._error:  # It failed while the client was busy.
            callback(self._error)
            return
        self._move(ReaderEvent.READ)
        self._callback, self.wait = callback, Wait(now)

    def lack(self) -> None:
        self._move(ReaderEvent.LACK)

    def hand_over(self, extent: Extent) -> None:
        """The rest of the present block."""
        if self.state is ReaderState.STARVED:
            # Ask further ahead, but never by more than the client has read.
            earned = self._first_ahead + self.block - self.start // BLOCK_BYTES
            self._ahead = min(self._ahead * 3 // 2, earned, _MOST_AHEAD)
        self._move(ReaderEvent.HAND_OVER)
        self.position += extent.length
        self._answer(extent)

    def close(self, error: FetchError | None = None) -> None:
        self._move(ReaderEvent.CLOSE)
        if error:
            self._error = error
            self._answer(error)

    def horizon(self, entry: Entry, room_bytes: int) -> int:
        """The block up to which to have asked, with this much disk to read ahead in."""
        last = block_count(self.stop)
        if self.party and self.stop - self.start <= room_bytes:
            return last
        if self._may_be_seeking:
            return min(last, self.start // BLOCK_BYTES + 1)
        ahead = min(self._ahead, room_bytes // BLOCK_BYTES)
        if self.asked_to - self.block > ahead * 3 // 4:  # One ask serves for several stripes.
            return self.asked_to
        # Only whole stripes code well.
        stripe = entry.stripe_at((self.block + max(ahead, 1) - 1) * BLOCK_BYTES)
        return min(last, block_count(stripe.offset + stripe.size))

    def reach(self, entry: Entry, room_bytes: int) -> int:
        """The block up to which whole stripes would be of use, and would fit in this much disk."""
        if self.party or self._may_be_seeking:
            return 0
        if self.stop <= self.position + room_bytes:
            return block_count(self.stop)
        return entry.stripe_at(self.position + room_bytes).offset // BLOCK_BYTES

    @property
    def _may_be_seeking(self) -> bool:
        """Whether this is a range whose client has not yet wanted more than its first block."""
        return self.ranged and self.block <= self.start // BLOCK_BYTES + (not self.waiting)

    def _move(self, event: ReaderEvent) -> None:
        if (self.state, event) not in _MOVES:
            raise ValueError(f"a reader that is {self.state.name} cannot {event.name}")
        self.state = _MOVES[self.state, event]

    def _answer(self, result: Extent | FetchError) -> None:
        callback, self._callback = self._callback, None
        if callback:
            callback(result)
