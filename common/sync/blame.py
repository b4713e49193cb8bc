"""Whose fault wrong bytes are: a helper's, or that of this node's own disk."""

from collections import deque
from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

from xxhash import xxh3_64_intdigest

from srds.common.model.intervals import Range
from srds.common.net.node import Node
from srds.common.store.catalogue import Entry
from srds.common.store.partial import Partial
from srds.common.store.store import Store

_MAX_WAITING = 64  # Checks beyond these are dropped. A fault that lasts asks for another.


class Contribution(NamedTuple):
    """What one helper wrote, and the other files that were XORed with it."""

    helper: str
    coded_with: Collection[bytes]
    ranges: list[Range]
    checksum: int


class Suspects:
    """What helpers wrote into bytes that proved wrong, by span. Once those have been fetched again
    and verified, a helper is at fault only if its bytes differ."""

    def __init__(self) -> None:
        self.by_span: dict[Range, list[Contribution]] = {}

    def add(self, wrong: Partial, span: Range) -> None:
        for helper, help_ in wrong.helped.items():
            if ranges := help_.ranges.within(*span):
                written = Contribution(helper, help_.coded_with, ranges, _checksum(wrong, ranges))
                self.by_span.setdefault(span, []).append(written)

    def culprits(self, right: Partial, span: Range) -> list[Contribution]:
        written = self.by_span.pop(span, ())
        return [one for one in written if _checksum(right, one.ranges) != one.checksum]


def _checksum(partial: Partial, ranges: list[Range]) -> int:
    return xxh3_64_intdigest(b"".join([partial.read(*one) for one in ranges]))


class DiskChecks:
    """Runs one check at a time, however many wrong bytes or accusations come. `report` takes the
    name of a helper and the key of the file that it spoilt."""

    def __init__(self, node: Node, store: Store, report: Callable[[str, bytes], None]) -> None:
        self._node, self._store, self._report = node, store, report
        self._waiting: deque[Iterator[None]] = deque()
        self._doubted: set[bytes] = set()

    def accuse(self, wrong: Contribution, key: bytes) -> None:
        """The helper's bytes were wrong once this node had XORed other files out of them. So it is
        reported only if this node's own cache of those is sound."""
        cache = self._store.cache
        cached = {other for other in wrong.coded_with if other in cache.held}

        def check() -> Iterator[None]:
            if cached <= cache.held.keys() and not (yield from cache.scrub(sorted(cached))):
                self._report(wrong.helper, key)

        self._add(check())

    def doubt(self, entry: Entry) -> None:
        """Another node got wrong bytes, and what this one holds of the file may be why."""

        def check() -> Iterator[None]:
            yield from self._store.drop_damaged(entry)
            self._doubted.discard(entry.key)

        if entry.key not in self._doubted and self._add(check()):
            self._doubted.add(entry.key)

    def _add(self, check: Iterator[None]) -> bool:
        if not self._waiting:
            self._node.chores.append(self._run())
        if has_room := len(self._waiting) < _MAX_WAITING:
            self._waiting.append(check)
        return has_room

    def _run(self) -> Iterator[None]:
        while self._waiting:
            yield from self._waiting[0]
            self._waiting.popleft()
