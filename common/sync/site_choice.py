"""What a user caches if it has pins of its own, or is lone.

Its pinned files come first, and whole. The rest of its cache takes what it is offered, the most
valuable first: a lone user the folder's files, whole, and any other what the tiers give it.
An offer takes only free room. At a lone user it gives way to the site's own downloads, and once
those have filled the disk, only room that a file of the folder has left counts as free.
"""

import heapq
import math
from collections import Counter
from collections.abc import Iterable
from fractions import Fraction

from srds.common.model.pins import Pins
from srds.common.store.catalogue import Catalogue, Entry, Site
from srds.common.store.store import Store

_WHOLE_STAMP = b"whole"
_LOOK_AHEAD = 64  # So many offers that are too large are passed over for smaller ones.

_Place = tuple[bool, bool, int, int, bytes]  # The lowest is the most valuable.


class SiteChoice:
    """`unfit` has the pinned files for which there is no room."""

    def __init__(self, site: Site, store: Store, catalogue: Catalogue) -> None:
        self.site = site
        self._changed: dict[bytes, None] = {}  # An ordered set.
        self.unfit: set[bytes] = set()
        self._cache, self._room = store.cache, store.downloads.room
        self._catalogue, self._pins = catalogue, Pins(site.pin)
        self._pinned_names: dict[bytes, bytes] = {}  # Each with its key.
        self._pinned = Counter[bytes]()  # By key: under how many names.
        self._taken: dict[bytes, int] = {}  # The bytes of each.
        self._taken_bytes = self._size_bytes = 0
        self._vacated_bytes, self._times_full = math.inf, self._room.times_full
        self._offered: dict[bytes, _Place] = {}
        self._heap: list[_Place] = []  # The same in order, among places that have lapsed.
        self._has_news = self._may_have_room = False
        self.follow(catalogue, catalogue.by_name)

    def follow(self, catalogue: Catalogue, names: Iterable[bytes]) -> list[bytes]:
        """Take a catalogue in which these names may have changed. Returns the keys whose pins may
        have changed with them."""
        self._catalogue, keys = catalogue, []
        for name in names if self._pins else ():
            if old := self._pinned_names.pop(name, None):
                self._pinned[old] -= 1
                if not self._pinned[old]:
                    del self._pinned[old]
                self._may_have_room = True
                keys.append(old)
            if (entry := catalogue.by_name.get(name)) and name in self._pins:
                self._pinned_names[name] = entry.key
                self._pinned[entry.key] += 1
                keys.append(entry.key)
        return keys

    def close(self) -> None:
        """Another choice takes its place, or none."""
        self._room.yielding_bytes = 0
        for key in list(self._taken):
            self._release(key)

    def is_whole(self, key: bytes) -> bool:
        """Whether it would hold all of this file, whatever its tier."""
        return self.site.lone or key in self._pinned

    def stamp(self, entry: Entry) -> bytes:
        """As `Catalogue.stamp`, for what this user has chosen."""
        if entry.key not in self._taken:
            return b""
        if self.is_whole(entry.key):
            return entry.stamped(_WHOLE_STAMP)
        return self._catalogue.stamp(self.site.user, entry)

    def reconsider(self, key: bytes) -> None:
        """The catalogue's entry may have changed. What the cache has of the file stays."""
        catalogue = self._catalogue
        taken_bytes, was_taken = self._taken.get(key, 0), self._release(key)
        self._offered.pop(key, None)
        self.unfit.discard(key)
        self._has_news = True
        entry = (listed := catalogue.by_key.get(key)) or catalogue.absent.get(key)
        if not entry:
            self._vacated_bytes += taken_bytes
        if not entry or not (self.is_whole(key) or catalogue.stamp(self.site.user, entry)):
            return
        if was_taken or self._cache.has_any_of(key):
            self._take(entry)
        elif listed and self._is_offered(listed):
            self._offered[key] = self._place(listed)
            heapq.heappush(self._heap, self._offered[key])
            if len(self._heap) > 2 * len(self._offered) + 64:
                self._heap = sorted(self._offered.values())

    def settle(self, size_bytes: int) -> list[bytes]:
        """Take offers and give up files, for a cache of this size. Returns the keys of all that
        were taken or given up since the last call."""
        if self.site.lone and self._times_full != self._room.times_full:
            self._vacated_bytes, self._times_full = 0, self._room.times_full
        if self._has_news or size_bytes != self._size_bytes:
            self._choose(size_bytes)
        changed, self._changed = list(self._changed), {}
        return changed

    def _choose(self, size_bytes: int) -> None:
        if self._may_have_room or size_bytes > self._size_bytes:
            for key in sorted(self.unfit):
                self.reconsider(key)
        self._may_have_room = False
        self._vacated_bytes += max(0, size_bytes - self._size_bytes)
        self._has_news, self._size_bytes = False, size_bytes
        self._room.yielding_bytes = size_bytes * self.site.lone
        passed_over: list[_Place] = []
        while self._heap and len(passed_over) < _LOOK_AHEAD:
            place = heapq.heappop(self._heap)
            if self._offered.get(key := place[-1]) != place:
                continue
            entry = self._catalogue.by_key[key]
            if key in self._pinned or self._bytes_of(entry) <= self._free_bytes():
                del self._offered[key]
                self._take(entry)
                self._vacated_bytes -= self._taken[key]
                self._changed[key] = None
            else:
                passed_over.append(place)
        for place in passed_over:
            heapq.heappush(self._heap, place)
        if self._taken_bytes > size_bytes:
            self._shrink()

    def give_up(self, key: bytes) -> int:
        """For the site's own downloads. Returns the bytes that are free at once."""
        before = self._cache.data_bytes
        if self._release(key):
            self._changed[key] = None
            self._cache.assign(key, b"", 0)
        return before - self._cache.data_bytes

    def _is_offered(self, entry: Entry) -> bool:
        """To send a lone user an origin's file costs as much as its first request would."""
        from_origin = self._catalogue.origin_of(entry.name)
        return entry.key in self._pinned or not (self.site.lone and from_origin)

    def _free_bytes(self) -> float:
        beyond_limit = max(0, self._room.total_bytes - self._room.limit_bytes)
        free_bytes = self._size_bytes - self._taken_bytes - beyond_limit * self.site.lone
        return min(free_bytes, self._vacated_bytes)

    def _shrink(self) -> None:
        """Keep the most valuable files that fit. Among pinned ones, those that are held stay."""
        entries = {
            key: self._catalogue.by_key.get(key) or self._catalogue.absent[key]
            for key in self._taken
        }
        free_bytes = self._size_bytes

        def worth(key: bytes) -> tuple[bool, bool, _Place]:
            return (
                key not in self._pinned,
                not self._cache.has_any_of(key),
                self._place(entries[key]),
            )

        for key in sorted(entries, key=worth):
            if self._taken[key] <= free_bytes:
                free_bytes -= self._taken[key]
                continue
            self._release(key)
            self._changed[key] = None
            if key in self._pinned:
                self.unfit.add(key)

    def _place(self, entry: Entry) -> _Place:
        in_no_tier = self._catalogue.tier_name(entry) == "none"
        return entry.key not in self._pinned, in_no_tier, *entry.fill_order, entry.key

    def _bytes_of(self, entry: Entry) -> int:
        if self.is_whole(entry.key):
            return entry.size
        return int(entry.size * Fraction(self._catalogue.tiers[entry.tier].shares[self.site.user]))

    def _take(self, entry: Entry) -> None:
        self._taken[key := entry.key] = size = self._bytes_of(entry)
        self._taken_bytes += size
        if self.site.lone and key not in self._pinned:
            self._room.rank(key)

    def _release(self, key: bytes) -> bool:
        """Says whether it was taken."""
        if key not in self._taken:
            return False
        self._taken_bytes -= self._taken.pop(key)
        if not self._room.retains(key):
            self._room.order.discard(key)
        return True
