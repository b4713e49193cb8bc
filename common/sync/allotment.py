"""What a node's disk is used for: which files its cache is to hold, and what is left for downloads.

That is what the tiers say, unless the catalogue gives a user a choice of its own.
"""

from collections.abc import Iterator

from srds.common.model.text import quoted
from srds.common.model.units import CacheSize
from srds.common.net.node import Node
from srds.common.store.catalogue import Catalogue, Entry
from srds.common.sync.replica import Replica
from srds.common.sync.site_choice import SiteChoice

_STEP_ENTRIES = 2000  # Between two turns of the node's loop.
_SUBJECT = "/pins"


class Allotment:
    """`stated_size` is a user's cache as it was typed."""

    def __init__(self, node: Node, replica: Replica) -> None:
        self.stated_size = ""
        self._node, self._replica, self._store = node, replica, replica.store
        self._followed: Catalogue | None = None
        self._choice: SiteChoice | None = None
        self._size_bytes, self._sized_for = 0, ("", 0)
        self._room = room = replica.store.downloads.room
        room.is_popular = self._is_popular
        room.is_cached = self._is_cached_whole
        room.give_up = self._give_up

    @property
    def is_behind(self) -> bool:
        return self._followed is not self._replica.catalogue

    def is_whole(self, key: bytes) -> bool:
        """Whether the node would hold all of this file, whatever its tier."""
        return bool(self._choice and self._choice.is_whole(key))

    def stamp(self, entry: Entry) -> bytes:
        """What names the part of this file that the cache is to hold. Empty if it has none."""
        if self._choice:
            return self._choice.stamp(entry)
        return self._replica.catalogue.stamp(self._node.name, entry)

    def follow_catalogue(self) -> Iterator[None]:
        """Adds to the follower's `touched` the files whose place in the cache may have changed."""
        follower = self._replica.follower
        while self.is_behind:
            self._followed = catalogue = follower.catalogue
            names, follower.renamed = follower.renamed, []
            site = catalogue.sites.get(self._node.name)
            if site != (self._choice.site if self._choice else None):
                if self._choice:
                    self._choice.close()
                self._choice = SiteChoice(site, self._store, catalogue) if site else None
                follower.touched += [*catalogue.by_key, *catalogue.absent]
            elif self._choice:
                follower.touched += self._choice.follow(catalogue, names)
            if choice := self._choice:
                yield from self._reconsider(choice, list(follower.touched))
                follower.touched += choice.settle(self._size_in(catalogue))

    def share_room(self) -> list[bytes]:
        """Between the cache and the downloads. Returns the files that were taken or given up."""
        cache, room = self._store.cache, self._room
        size_bytes, drafted = self._size_in(self._replica.catalogue), 0
        if room.total_bytes > room.limit_bytes:  # The sum takes a while.
            drafted = sum(draft.index.data_bytes for draft in cache.drafts.values())
        self._store.downloads.borrow(size_bytes, cache.data_bytes + drafted)
        if not self._choice:
            return []
        changed = self._choice.settle(size_bytes)
        self._complain_of(self._choice.unfit)
        return changed

    def _reconsider(self, choice: SiteChoice, keys: list[bytes]) -> Iterator[None]:
        for count, key in enumerate(keys, 1):
            choice.reconsider(key)
            self._room.rank_again(key)
            if not count % _STEP_ENTRIES:
                yield

    def _size_in(self, catalogue: Catalogue) -> int:
        """Absent files count, or a share of the library would shrink while a mount is away."""
        if self._sized_for != (self.stated_size, catalogue.serial):
            self._sized_for = self.stated_size, catalogue.serial
            size = CacheSize.parse(self.stated_size or "0")
            if size.unit == "bytes":
                self._size_bytes = int(size.amount)
            else:
                files = len(catalogue.by_name) + len(catalogue.absent)
                total = catalogue.total_bytes + sum(one.size for one in catalogue.absent.values())
                self._size_bytes = int(total * size.share(files, total, clamp=True))
        return self._size_bytes

    def _complain_of(self, unfit: set[bytes]) -> None:
        if entry := self._replica.entry_of(next(iter(unfit), b"")):
            more = f" and {len(unfit) - 1:,} more" if len(unfit) > 1 else ""
            cause = f"the cache has no room for the pinned {quoted(entry.name)}{more}"
            self._node.complain(f"{cause}: raise its size, or pin less", _SUBJECT)
        else:
            self._node.withdraw_complaint(_SUBJECT)

    def _is_cached_whole(self, key: bytes) -> bool:
        return bool((entry := self._replica.entry_of(key)) and self._store.cache.has_whole(entry))

    def _is_popular(self, key: bytes) -> bool:
        """Only to a lone user. Any other has its part of such a file in its cache."""
        catalogue = self._replica.catalogue
        entry = catalogue.by_key.get(key) if catalogue.is_lone(self._node.name) else None
        return bool(entry and catalogue.tier_name(entry) != "none")

    def _give_up(self, key: bytes) -> int:
        return self._choice.give_up(key) if self._choice else 0
