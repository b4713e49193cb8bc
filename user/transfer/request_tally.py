"""Count what this user's clients ask for, hits included, and tell the server."""

import itertools
import math
from collections.abc import Callable, Container, Iterator, Sequence

from srds.common.store.catalogue import MAX_FILES, Entry
from srds.common.wire.fill_messages import MAX_COUNTED, Requested

_MAX_MESSAGES = 8  # At one heartbeat.


class RequestTally:
    """A request for a whole file counts as one. A range counts as the part of the file that its
    client took, so the many ranges of one viewing add up to about one. `on_counted` hears
    of each count too."""

    def __init__(self, node: str, on_counted: Callable[[bytes, float], None]) -> None:
        self._node, self._on_counted = node, on_counted
        self._totals: dict[bytes, float] = {}
        self._unsent: dict[bytes, float] = {}
        self._handed_bytes = 0

    def on_open(self, entry: Entry) -> None:
        self._add(entry.name, 1.0)

    def on_handed(self, name: bytes, length: int, part: float) -> None:
        """A client was given `length` bytes, which count as that `part` of a request."""
        self._handed_bytes += length
        if part:
            self._add(name, part)

    def totals(self, names: Sequence[bytes]) -> list[int]:
        """Since this node started. Any thread may call this."""
        return [math.ceil(self._totals.get(name, 0) - 1e-6) for name in names]

    def messages(self, library: Container[bytes]) -> Iterator[Requested]:
        """What is new since the last ones. A message that is lost only makes counts a bit low."""
        if len(self._totals) > 2 * MAX_FILES:
            self._totals = {name: n for name, n in self._totals.items() if name in library}
        for _ in range(_MAX_MESSAGES):
            if not self._unsent and not self._handed_bytes:
                return
            names = list(itertools.islice(self._unsent, MAX_COUNTED))
            counts = tuple((name, min(self._unsent.pop(name), 1e6)) for name in names)
            handed_bytes, self._handed_bytes = self._handed_bytes, 0
            yield Requested(self._node, counts, handed_bytes)

    def _add(self, name: bytes, requests: float) -> None:
        self._on_counted(name, requests)
        self._totals[name] = self._totals.get(name, 0) + requests
        self._unsent[name] = self._unsent.get(name, 0) + requests
