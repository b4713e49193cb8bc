"""How much of the library a user can serve while it is cut off, with its neighbours' help."""

import heapq
import math

from srds.common.net.node import Node
from srds.common.store.catalogue import Entry
from srds.common.sync.fetcher import Priority
from srds.common.sync.replica import Replica
from srds.common.wire.status import CutOff
from srds.user.outage.inquiry import Inquiry

# Of a larger library, the largest files are looked at, and a sample of the others. The sample has
# the lowest keys, which is as good as at random, and lets a relay tell all its users the same.
_LARGEST, _SAMPLED = 256, 512
_FILES_AT_ONCE = 16
_LEAST_PAUSE_S, _PAUSE_PER_FILE_S = 2.0, 0.04  # So the uplinks carry some kilobytes a second.


class Stocktaking:
    """It counts again and again while the outage lasts."""

    def __init__(self, node: Node, replica: Replica) -> None:
        self._node, self._replica = node, replica
        self._serial = -1  # Of the catalogue of which `_sample` is.
        self._sample: list[tuple[Entry, float]] = []  # Each with how many files it stands for.
        self._inquiry: Inquiry | None = None
        self._servable: list[bool] = []  # Of the sample, as far as this count has come.
        self._counted: tuple[int, int] | None = None
        self._count_at = -math.inf

    def status(self) -> CutOff | None:
        outage, catalogue = self._replica.outage, self._replica.catalogue
        if not outage.has_begun:
            return None
        servable_files, servable_bytes = self._counted or (None, None)
        return CutOff(
            since_s=round(outage.since_s),
            cause=self._replica.why_no_server(),
            files=len(catalogue.by_name),
            library_bytes=catalogue.total_bytes,
            servable_files=servable_files,
            servable_bytes=servable_bytes,
            estimated=len(catalogue.by_name) > _LARGEST + _SAMPLED,
        )

    def work(self) -> float:
        """Returns the seconds until more is due, unless a message comes first."""
        replica, now = self._replica, self._node.now
        if not replica.outage.is_known or self._serial != replica.catalogue.serial:
            if self._inquiry:
                self._inquiry.withdraw()
            self._inquiry, self._servable, self._counted = None, [], None
            self._count_at = -math.inf
            if not replica.outage.is_known:
                return math.inf
            self._take_sample()
        if (inquiry := self._inquiry) and inquiry.is_done:
            self._servable += [_is_servable(inquiry, entry) for entry in inquiry.entries]
            self._inquiry = None
        if self._inquiry or now < self._count_at:
            return math.inf if self._inquiry else self._count_at - now
        pause_s = max(_LEAST_PAUSE_S, _PAUSE_PER_FILE_S * len(self._sample))
        if batch := self._sample[len(self._servable) :][:_FILES_AT_ONCE]:
            entries = [entry for entry, _ in batch]
            self._inquiry = Inquiry(
                self._node.name, replica, entries, Priority.BACKGROUND, pause_s, lambda: None
            )
        else:
            self._add_up()
            self._count_at = now + pause_s
        return 0.0

    def _take_sample(self) -> None:
        catalogue = self._replica.catalogue
        largest = heapq.nlargest(_LARGEST, catalogue.by_name.values(), key=lambda one: one.size)
        names = {entry.name for entry in largest}
        others = [entry for entry in catalogue.by_name.values() if entry.name not in names]
        sampled = heapq.nsmallest(_SAMPLED, others, key=lambda one: one.digest)
        self._serial = catalogue.serial
        self._sample = [(entry, 1.0) for entry in largest]
        self._sample += [(entry, len(others) / len(sampled)) for entry in sampled]

    def _add_up(self) -> None:
        found = [one for one, yes in zip(self._sample, self._servable, strict=True) if yes]
        all_bytes, found_bytes = (
            sum(entry.size * weight for entry, weight in files) for files in (self._sample, found)
        )
        scale = self._replica.catalogue.total_bytes / (all_bytes or 1)
        self._counted = round(sum(weight for _, weight in found)), round(found_bytes * scale)
        self._servable = []


def _is_servable(inquiry: Inquiry, entry: Entry) -> bool:
    together = inquiry.with_own(entry)
    return together.has_hashes and together.gives(0, entry.size)
