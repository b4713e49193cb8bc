"""What the users of srds keep of their own accord, by the very rules that a user follows."""

from collections.abc import Callable, Collection, Iterable, Sequence

import numpy as np

from srds.coding.model.stripes import MIN_STRIPE_BYTES
from srds.coding.tiers.policy import Tiers
from srds.coding.tiers.pool import Pool
from srds.coding.tiers.sources import is_quick_helper
from srds.common.model.network import Network
from srds.common.store.download_room import DownloadRoom, key_of
from srds.replay.caches import HIT, WHOLE_ENOUGH, Miss

_BEING_READ_BYTES = 32 << 20  # The most that a user reads ahead of a client.


class SiteDisks:
    """Each user has its `downloads_bytes`, and what its pins and the tiers leave of its
    `cache_bytes`. The tiers take nothing of a `lone` user's."""

    def __init__(
        self,
        network: Network,
        sizes: Sequence[int],
        cache_bytes: Sequence[float],
        downloads_bytes: Sequence[float],
        lone: Collection[int],
        tiers: Tiers,
    ) -> None:
        self._network, self._sizes, self._lone, self._tiers = network, sizes, lone, tiers
        self._cache_bytes, self._pool = cache_bytes, Pool()
        self._disks = [
            _Disk(size, self._is_in_a_tier if user in lone else lambda _: False)
            for user, size in enumerate(downloads_bytes)
        ]
        self._pinned: list[set[int]] = [set() for _ in network.users]
        self._pinned_bytes = [0] * len(network.users)
        self._helpers = [network.helpers_near(user) for user in range(len(network.users))]
        self._resize()

    def fill(self, user: int, pinned: Iterable[int], offered: Iterable[int]) -> int:
        """With those of these files that fit. Returns their bytes."""
        filled, sizes = 0, self._sizes
        for file in pinned:
            if filled + sizes[file] <= self._cache_bytes[user]:
                self._pinned[user].add(file)
                filled += sizes[file]
        self._pinned_bytes[user] = filled
        self._resize()
        for file in offered:
            if filled + sizes[file] <= self._cache_bytes[user] and file not in self._pinned[user]:
                self._disks[user].keep(file, sizes[file])
                filled += sizes[file]
        return filled

    def on_reviewed(self, tiers: Tiers, moved: Sequence[int]) -> None:
        self._tiers = tiers
        for user in self._lone:
            self._disks[user].on_reviewed(moved)
        self._resize()

    def holders(self, users: Iterable[int], file: int, end: float) -> list[int]:
        """Those of these users who have this much of the file among their downloads."""
        return [user for user in users if self._disks[user].held_bytes(file) >= end]

    def request(self, user: int, file: int, length: int, end: int, by_tier: Miss) -> Miss:
        """What is left of the miss that the file's tier would make of this request."""
        disk = self._disks[user]
        disk.count(file, length, self._sizes[file])
        if not by_tier.part or file in self._pinned[user]:
            return HIT
        had = disk.held_bytes(file)
        if not (missing := min(length, max(0, end - had))):
            disk.keep(file, end)
            return HIT
        miss = by_tier._replace(part=by_tier.part * missing / length)
        others = [one for one in self._helpers[user] if one != user and user not in self._lone]
        nearby = self._offered_bytes(others, file)
        if nearby <= end - missing:
            is_new = not had and not self._is_in_a_tier(file)
            disk.keep(file, end, neighbours_have_it=is_new and self._hand_on(user, file, end))
            return miss
        holders, network = self.holders(others, file, nearby), self._network
        for holder in holders:
            self._disks[holder].count(file, missing // len(holders), self._sizes[file])
        disk.keep(file, end, neighbours_have_it=not had and nearby >= WHOLE_ENOUGH * end)
        return miss._replace(
            reach=max(miss.reach, 1 - max(0, end - nearby) / missing),
            uplinks=max(miss.uplinks, sum(network.upload_rates[holder] for holder in holders)),
            spares_server=any(is_quick_helper(network, holder, user) for holder in holders),
        )

    def _offered_bytes(self, helpers: Iterable[int], file: int) -> int:
        """How much of the file's start the best of them can send: only finished stripes."""
        most = max((self._disks[helper].held_bytes(file) for helper in helpers), default=0)
        return most if most >= WHOLE_ENOUGH * self._sizes[file] else most - most % MIN_STRIPE_BYTES

    def _hand_on(self, user: int, file: int, end: int) -> bool:
        """Have a neighbour keep this new download, if the pool chooses one."""
        if user in self._lone or not is_quick_helper(self._network, user, user):
            return False
        pooling = (one for one in self._helpers[user] if one not in self._lone)
        keeper = self._pool.keeper(
            user, end, {one: self._disks[one].pooled_bytes for one in pooling}
        )
        if keeper != user:
            self._disks[keeper].count(file, end, self._sizes[file])
            self._disks[keeper].keep(file, end)
        return keeper != user

    def _is_in_a_tier(self, file: int) -> bool:
        return bool(self._tiers.of_file[file])

    def _resize(self) -> None:
        totals = self._tiers.totals(np.array(self._sizes))
        tiered = totals @ np.array([budget.users for budget in self._tiers.budgets], float)
        for user, disk in enumerate(self._disks):
            filled = self._pinned_bytes[user] + (0 if user in self._lone else tiered[user])
            disk.resize(self._cache_bytes[user], filled)


def _name(file: int) -> str:
    return f"{file:032x}"


class _Disk:
    """A file is one stripe here, held from its start as far as it has been read."""

    def __init__(self, downloads_bytes: float, is_popular: Callable[[int], bool]) -> None:
        self._room = DownloadRoom(int(downloads_bytes))
        self._room.is_popular = lambda key: is_popular(int.from_bytes(key))

    @property
    def pooled_bytes(self) -> int:
        return self._room.room_bytes * self._room.is_pooled

    def held_bytes(self, file: int) -> int:
        return self._room.sizes.get(_name(file), 0)

    def resize(self, cache_bytes: float, filled_bytes: float) -> None:
        self._room.resize(int(cache_bytes), int(filled_bytes))
        self._trim()

    def on_reviewed(self, files: Iterable[int]) -> None:
        for file in files:
            self._room.rank_again(key_of(_name(file)))

    def count(self, file: int, length: int, size: int) -> None:
        self._room.order.on_requested(key_of(_name(file)), length / size, size)

    def keep(self, file: int, end: int, *, neighbours_have_it: bool = False) -> None:
        """The file has been read as far as `end`. The part that is being read needs its room, even
        if it is the first to go afterwards."""
        room, name, had = self._room, _name(file), self.held_bytes(file)
        if end > room.room_bytes:
            return
        if end > had:
            room.note(name, min(end, had + _BEING_READ_BYTES))
            self._trim(sparing=name)
        room.note(name, max(end, had))
        if neighbours_have_it:
            room.on_neighbour_has(name)
        self._trim()

    def _trim(self, sparing: str = "") -> None:
        for name in self._room.in_excess(sparing):
            self._room.forget(name)
