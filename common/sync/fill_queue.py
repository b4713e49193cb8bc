"""Which missing entries a node fills next, and how long one waits after it has failed.

Entries that shrink, and files that are among the downloads, need little or nothing from the links.
They are local, and go first. The others go in the order that all nodes share, if the disk has room.
A pause doubles with each failure, so a file that cannot be had costs little and holds up no other.
"""

import errno
import heapq
import itertools
import math
import os
from collections import Counter
from collections.abc import Callable, Collection

from srds.common.model.errors import with_cure
from srds.common.model.text import human_bytes, quoted
from srds.common.net.node import Node
from srds.common.store.cache import Cache
from srds.common.store.catalogue import Entry
from srds.common.sync.shortfall import Shortfall
from srds.common.wire.fill_messages import MAX_FILL_ENTRIES

_BATCH_BYTES = 16 << 20  # Of its files, whatever part of them this node caches.
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.5, 60.0
_DISK_PAUSES = 20  # A write that failed was sent for nothing, so its pauses are this much longer.
_ROOM_PAUSE_S, _LOG_PERIOD_S = 10.0, 600.0
_SPARE_BYTES = 1 << 20  # Left free for the catalogue and the file system's own needs.
_NO_SPACE = OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
_SUBJECT = "/cache"


class FillQueue:
    """The node is `stuck` while its disk keeps it from filling."""

    def __init__(self, node: Node, cache: Cache, shortfall: Shortfall) -> None:
        self._node, self._cache, self._shortfall = node, cache, shortfall
        self._shrinking: dict[bytes, Entry] = {}
        self._downloaded: dict[bytes, Entry] = {}
        self._paused: dict[bytes, float] = {}  # Until when.
        self._pause_ends: list[tuple[float, bytes]] = []  # A heap, with pauses since replaced.
        self._failures = Counter[bytes]()
        self._stuck_until = self._take_at = self._shrink_at = self._logged_at = -math.inf

    @property
    def stuck(self) -> bool:
        return self._node.now < self._stuck_until

    def add(self, entry: Entry, *, downloaded: bool) -> None:
        if self._cache.shrinks(entry.key):
            self._shrinking[entry.key] = entry
        elif downloaded:
            self._downloaded[entry.key] = entry
        else:
            self._shortfall.enqueue(entry.key)

    def forget(self, key: bytes) -> None:
        for table in (self._shrinking, self._downloaded, self._paused, self._failures):
            table.pop(key, None)

    def take_local(self) -> dict[bytes, Entry]:
        """What shrinks makes the room for what grows, so it goes before everything else."""
        waiting, entries, size = self._shrinking or self._downloaded, {}, 0
        if self._node.now >= self._shrink_at:
            for key in list(itertools.islice(waiting, MAX_FILL_ENTRIES)):
                entries[key] = waiting.pop(key)
                if (size := size + entries[key].size) >= _BATCH_BYTES:
                    break
        return entries

    def take(
        self,
        under_way: Callable[[], Collection[bytes]],
        is_busy: Callable[[bytes], bool],
        before: Entry | None = None,
    ) -> dict[bytes, Entry]:
        """The next entries that fit on the disk beside those `under_way`, and come `before` that
        one. Busy ones are put off."""
        entries: dict[bytes, Entry] = {}
        shortfall = self._shortfall
        if self._shrinking or self._node.now < self._take_at or not shortfall.has_queued(before):
            return entries
        taken, size = under_way(), 0
        room = self._cache.free_bytes() - _SPARE_BYTES - sum(map(self._needed, taken))
        for _ in range(MAX_FILL_ENTRIES):
            if size >= _BATCH_BYTES or not (entry := shortfall.take(before)):
                break
            if (key := entry.key) in taken or key in self._paused:
                continue
            if is_busy(key):
                self.pause(key)
            elif (needed := self._needed(key)) > room:
                self._on_no_room(entry, needed)
            else:
                entries[key], size, room = entry, size + entry.size, room - needed
        if not entries and shortfall.has_queued(before):
            self._take_at = self._node.now + _FIRST_PAUSE_S
        return entries

    def end_pauses(self) -> None:
        while self._pause_ends and self._pause_ends[0][0] <= self._node.now:
            at, key = heapq.heappop(self._pause_ends)
            if self._paused.get(key) == at:
                del self._paused[key]
                self._shortfall.enqueue(key)

    def idle_s(self) -> float:
        """The seconds until the next pause ends."""
        now, ends = self._node.now, [at for at, _ in self._pause_ends[:1]]
        ends += [at for at in (self._take_at, self._shrink_at) if at > now]
        return min(ends, default=math.inf) - now

    def pause(self, key: bytes, seconds: float = _FIRST_PAUSE_S) -> None:
        self._paused[key] = at = max(self._node.now + seconds, self._paused.get(key, 0.0))
        heapq.heappush(self._pause_ends, (at, key))

    def on_failed(self, key: bytes, disk_error: OSError | None = None) -> None:
        self._failures[key] = count = min(self._failures[key] + 1, 16)
        pause_s = min(_FIRST_PAUSE_S * (1 << count - 1), _LONGEST_PAUSE_S)
        if disk_error:
            pause_s *= _DISK_PAUSES
            self._stuck_until = self._node.now + pause_s
            self._node.complain(f"cannot write the cache: {with_cure(disk_error)}", _SUBJECT)
            self._node.beat_soon()
        self.pause(key, pause_s)

    def on_not_shrunk(self, entry: Entry, *, behind: bool) -> None:
        """The server gave no index, most likely since it has a newer catalogue. Filling waits for
        news of that. If there is none, the entry is dropped, since others need its room."""
        if behind or entry.key not in self._failures:
            self._failures[entry.key] = 1
            self._shrinking[entry.key] = entry
            self._shrink_at = self._node.now + 2 * self._node.tuning.beat_s
        else:
            self._cache.drop(entry.key)
            self.on_failed(entry.key)

    def on_cache_full(self) -> None:
        self._stuck_until = -math.inf
        self._node.withdraw_complaint(_SUBJECT)
        if self._node.now >= self._logged_at + _LOG_PERIOD_S:  # With origins, each miss fills it.
            self._logged_at = self._node.now
            self._node.log.info("the cache is full")
        self._node.beat_soon()

    def _needed(self, key: bytes) -> int:
        return max(self._shortfall.missing.get(key, 0) - self._cache.unfinished_bytes(key), 0)

    def _on_no_room(self, entry: Entry, needed: int) -> None:
        self.pause(entry.key, _ROOM_PAUSE_S)
        if not self.stuck:
            self._node.complain(
                f"cannot write the cache: {quoted(entry.name)} needs {human_bytes(needed)}. "
                f"{with_cure(_NO_SPACE)}",
                _SUBJECT,
            )
            self._stuck_until = self._node.now + 2 * _ROOM_PAUSE_S
