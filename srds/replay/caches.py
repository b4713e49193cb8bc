"""The plain caches that a log is replayed against. Each learns only from the requests before."""

from collections import OrderedDict
from collections.abc import Sequence
from typing import NamedTuple

from srds.coding.model.placement import Budget
from srds.common.model.lone_users import is_limited_by_copies
from srds.common.model.network import Network

# The sizes that a log gives for one file differ a little. This much of the largest is all of it.
WHOLE_ENOUGH = 0.9


class Miss(NamedTuple):
    """The `part` of a download that the user and its relays lack, and its budget if it is `coded`.

    Of that part, neighbours hold the share `reach`, and can upload at `uplinks` bytes a second.
    If a quick one has downloaded all of it, that `spares_server`.
    """

    part: float
    coded: Budget | None = None
    reach: float = 0.0
    uplinks: float = 0.0
    spares_server: bool = False


HIT, UNCACHED = Miss(0.0), Miss(1.0)


class Caching:
    """No cache. The others build on it.

    `fills` has the time and the bytes of all filling during the log, and `first_fill_bytes` came
    before it. `shares_downloads` says whether users who fetch one file at once are sent it once.
    """

    shares_downloads = False

    def __init__(self) -> None:
        self.first_fill_bytes = 0.0
        self.fills: list[tuple[float, float]] = []

    def pass_time(self, now: float, idle_bytes: float) -> None:
        """`idle_bytes` is what the server's links have left for filling so far."""

    def request(self, user: int, file: int, length: int, offset: int) -> Miss:
        return UNCACHED

    def saw_step(self, users: int, delivered_bytes: float) -> None:
        """The server sent a stripe each to so many users at once."""

    def coded_ratios(self, budget: Budget, lengths: list[int]) -> tuple[float, float]:
        """What these stripes take when coded together, over what they take one by one: if the
        server sends them, and if neighbours do."""
        return 1.0, 1.0


class LruFiles:
    """Holds each file from its start, as far as it has been read. `held` has those lengths."""

    def __init__(self, room_bytes: float) -> None:
        self._size = self._free = room_bytes
        self.held: OrderedDict[int, float] = OrderedDict()

    def missing(self, key: int, length: float, offset: float) -> float:
        """How many of these bytes it lacked. It keeps them now."""
        held, end = self.held.pop(key, 0.0), offset + length
        if kept := max(held, end if end <= self._size else 0):
            self.held[key] = kept
            self._free -= kept - held
            while self._free < -0.5:  # Less than that is the floats' rounding.
                self._free += self.held.popitem(last=False)[1]
        return min(length, max(0.0, end - held))


class LruCaching(Caching):
    """Each node keeps what it passed on last. A user takes a slice from each of its relays,
    whose caches are of no use to it if the way from them is what limits it."""

    def __init__(
        self, network: Network, user_bytes: Sequence[float], relay_bytes: Sequence[float]
    ) -> None:
        super().__init__()
        self._users = list(map(LruFiles, user_bytes))
        relays = list(map(LruFiles, relay_bytes))
        self._above = [
            []
            if is_limited_by_copies(network, user)
            else [relays[r] for r in own if relay_bytes[r]]
            for user, own in enumerate(network.relays_of)
        ]
        self._relays = len(relays)

    def request(self, user: int, file: int, length: int, offset: int) -> Miss:
        missing = self._users[user].missing(file, length, offset)
        if missing and (above := self._above[user]):
            slices = len(above)
            missing = sum(
                min(
                    missing / slices,
                    relay.missing(file * self._relays + n, length / slices, offset / slices),
                )
                for n, relay in enumerate(above)
            )
        return UNCACHED if missing == length else Miss(missing / length)
