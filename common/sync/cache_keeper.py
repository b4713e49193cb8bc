"""Keeps a node's cache in line with the catalogue, and tells the server what it holds."""

import functools
import math
from collections.abc import Callable, Collection, Iterator
from fractions import Fraction

from srds.common.model.text import quoted
from srds.common.model.units import CacheSize
from srds.common.net.node import Node
from srds.common.store.catalogue import Catalogue
from srds.common.sync.filler import Filler
from srds.common.sync.remainder_fetcher import RemainderFetcher
from srds.common.sync.replica import Replica
from srds.common.sync.shortfall import Shortfall
from srds.common.sync.site_choice import SiteChoice
from srds.common.wire.fill_messages import Holdings
from srds.common.wire.messages import Report
from srds.common.wire.status import NodeStatus, Role

_LOOK_FOR_LOSS_S = 5.0
_TIDY_S = 600.0  # And at the first look after a change of the catalogue.
_STEP_ENTRIES = 2000  # Between two turns of the node's loop.
# While the cache fills, `Holdings` messages keep this far apart, and long ones to this rate. One
# goes at once after a loss, and a short one also before an ask, and when the cache is full.
_TELL_S, _EDGES_PER_S, _FEW_EDGES = 1.0, 500, 64


class CacheKeeper:
    """A new catalogue is first applied to the cache, and then the cache is filled. What shrinks
    goes before what grows, so it never holds more than the larger of two catalogues gives it.

    `being_read` has the keys of files that clients have open, and `is_fetching` says whether more
    of a file is about to be among the downloads. `stated_size` is a user's cache as it was typed.
    Its downloads may use what the cache leaves spare of that.
    """

    def __init__(
        self,
        node: Node,
        replica: Replica,
        being_read: Collection[bytes] = (),
        is_fetching: Callable[[bytes], bool] = lambda _: False,
    ) -> None:
        self._node, self._replica, self._cache = node, replica, replica.store.cache
        self._shortfall = Shortfall()
        self.stated_size = ""
        self._choice: SiteChoice | None = None
        self._chosen_for: Catalogue | None = None
        self.filler = Filler(node, replica, self._shortfall, is_fetching, self._is_whole)
        self._room = room = replica.store.downloads.room
        room.is_popular, room.is_cached, room.give_up = (
            self._is_popular,
            self._has_whole,
            self._give_up,
        )
        self._remainder_fetcher = RemainderFetcher(node.name, replica)
        self._told: dict[str, int] = {}  # By path: the shortfall's version, when it last took one.
        self._look_at = self._tell_at = self._tidied_at = 0.0
        self._applying, self._applied, self._tidied = False, 0, 0  # The last two are serials.
        self._being_read = being_read

    def report(self, path: str) -> Report:
        replica = self._replica
        fetchers = replica.hash_fetcher, self._remainder_fetcher
        unfinished = self._applying or any(one.is_filling for one in fetchers)
        return Report(
            node=self._node.name,
            catalogue=self._applied,
            asks=replica.fetcher.open_ids(path),
            cache_bytes=self._cache.data_bytes,
            cached_files=len(self._cache.held),
            missing_files=max(len(self._shortfall.missing), int(unfinished)),
            dropped_frames=self._node.dropped_frames,
            problem=self._node.problem,
            stuck=self.filler.stuck,
            cache=self.stated_size,
            downloads_bytes=self._room.total_bytes,
            room_bytes=self._room.room_bytes,
        )

    def summary(self, role: Role) -> NodeStatus:
        offered = max(self._replica.fetcher.sources.values(), default=0)
        return NodeStatus.of(self.report(""), role, bool(self._replica.outage.linked), offered)

    def lose(self, path: str) -> None:
        if path in self._told:
            self._told.clear()  # An older message on this path may have overtaken the others.

    def work(self) -> float:
        """Returns the seconds until more is due, unless a message comes first."""
        self._follow_catalogue()
        if (now := self._node.now) >= self._look_at:
            found = self._cache.drop_vanished(_STEP_ENTRIES)
            self._look_at = now if found else now + _LOOK_FOR_LOSS_S
            self._tidy()
        if self._applied and not self._applying:
            self._share_room()
        pause = math.inf if self._applying else self.filler.work()
        self._remainder_fetcher.work()
        self._tell_holdings()
        return pause

    def _size_bytes(self) -> int:
        catalogue = self._replica.catalogue
        return _size_bytes(self.stated_size or "0", len(catalogue.by_name), catalogue.total_bytes)

    def _share_room(self) -> None:
        """Between the cache and the downloads."""
        cache, size_bytes = self._cache, self._size_bytes()
        is_borrowing = self._room.total_bytes > self._room.limit_bytes  # The sum takes a while.
        drafted = sum(one.index.data_bytes for one in cache.drafts.values()) if is_borrowing else 0
        self._room.order.disk_bytes = size_bytes + self._room.limit_bytes
        self._replica.store.downloads.borrow(max(0, size_bytes - cache.data_bytes - drafted))
        if choice := self._choice:
            choice.settle(size_bytes)
            changed, choice.changed = list(choice.changed), set()
            self._assign(changed)
            self._complain_of_pins(choice.unfit)

    def _complain_of_pins(self, unfit: set[bytes]) -> None:
        if entry := self._replica.entry_of(next(iter(unfit), b"")):
            more = f" and {len(unfit) - 1:,} more" if len(unfit) > 1 else ""
            text = (
                f"the cache has no room for the pinned {quoted(entry.name)}{more}: raise its size"
            )
            self._node.complain(text, "/pins")
        else:
            self._node.withdraw_complaint("/pins")

    def _is_whole(self, key: bytes) -> bool:
        return bool(self._choice and self._choice.is_whole(key))

    def _has_whole(self, key: bytes) -> bool:
        return bool((entry := self._replica.entry_of(key)) and self._cache.has_whole(entry))

    def _is_popular(self, key: bytes) -> bool:
        """Any user but a lone one has its part of such a file in its cache."""
        catalogue = self._replica.catalogue
        entry = catalogue.by_key.get(key) if catalogue.is_lone(self._node.name) else None
        return bool(entry and catalogue.tier_name(entry) != "none")

    def _give_up(self, key: bytes) -> int:
        return self._choice.give_up(key) if self._choice else 0

    def _tidy(self) -> None:
        """Remove what belongs to files that have left the library for good, or this node."""
        replica, waited_s = self._replica, self._node.now - self._tidied_at
        is_due = self._applied != self._tidied or waited_s >= _TIDY_S
        if is_due and self._applied and not self._applying:
            self._tidied, self._tidied_at = self._applied, self._node.now
            replica.store.downloads.retain(lambda key: bool(replica.entry_of(key)))
            replica.store.tidy(self._being_read)

    def _follow_catalogue(self) -> None:
        if self._applied != self._replica.catalogue.serial:
            self._applied = self._replica.catalogue.serial
            if not self._applying:
                self._node.begin_chore(self._apply())

    def _tell_holdings(self) -> None:
        """Tell the server what the cache holds, on every path that has not carried the news."""
        if self._cache.lost:
            self._note_losses()
        shortfall, catalogue, now = self._shortfall, self._replica.catalogue, self._node.now
        state = shortfall.version
        if list(self._told.values()) == [state] * len(self._replica.server_paths):
            return
        is_needed = not shortfall.missing or self._replica.fetcher.is_about_to_ask
        may_repeat = now >= self._tell_at or (is_needed and len(shortfall.toggles) <= _FEW_EDGES)
        due = [
            path
            for path in self._replica.server_paths
            if path not in self._told or (may_repeat and self._told[path] != state)
        ]
        if due and not self._applying:
            # No plan counts on a lone user's cache, which has other parts than its tiers say.
            edges = (
                (0,) if catalogue.is_lone(self._node.name) else shortfall.edges(catalogue.numbers)
            )
            holdings = Holdings(self._node.name, catalogue.serial, edges, shortfall.missing_bytes)
            self._tell_at = now + max(len(edges) / _EDGES_PER_S, _TELL_S)
            for path in due:
                self._told[path] = state
                self._node.send(path, holdings)

    def _apply(self) -> Iterator[None]:
        """Bring the cache, and the list of what it lacks, into line with the catalogue."""
        self._applying, found, version = True, [], self._shortfall.version
        follower, is_first = self._replica.follower, not self._tidied
        yield from self._choose()
        while touched := follower.touched:
            keys, touched[-_STEP_ENTRIES:] = touched[-_STEP_ENTRIES:], []
            found += self._assign(keys)
            if touched:
                yield
                yield from self._choose()
        while self._cache.sweep(_STEP_ENTRIES):
            yield
        if found:
            self._node.chores.append(self._cache.scrub(found))
        self._applying = False
        if is_first or version != self._shortfall.version:
            self._node.beat_soon()
        if follower.touched or self._chosen_for is not follower.catalogue:
            yield from self._apply()

    def _choose(self) -> Iterator[None]:
        """Let the site's own choice, if it has one, follow the catalogue."""
        follower = self._replica.follower
        while self._chosen_for is not (catalogue := follower.catalogue):
            self._chosen_for, names, follower.renamed = catalogue, follower.renamed, []
            choice, site = self._choice, catalogue.sites.get(self._node.name)
            if site != (choice and choice.site):
                if choice:
                    choice.close()
                choice = SiteChoice(site, self._replica.store, catalogue) if site else None
                self._choice = choice
                follower.touched += [*catalogue.by_key, *catalogue.absent]
                self._shortfall.version += 1
            elif choice:
                follower.touched += choice.follow(catalogue, names)
            for count, key in enumerate(list(follower.touched) if choice else (), 1):
                assert choice
                choice.reconsider(key)
                if not count % _STEP_ENTRIES:
                    yield
            if choice:
                choice.settle(self._size_bytes())
                follower.touched += choice.changed
                choice.changed = set()

    def _assign(self, keys: list[bytes]) -> list[bytes]:
        """Tell the cache and the filler what is wanted of these files. Returns those whose entries
        were on the disk from before, and have yet to be checked."""
        catalogue, cache, name = self._replica.catalogue, self._cache, self._node.name
        tiers = catalogue.tiers if keys else {}
        shares = {n: float(Fraction(tier.shares.get(name, 0))) for n, tier in tiers.items()}
        found = []
        for key in keys:
            listed = catalogue.by_key.get(key)
            entry = listed or catalogue.absent.get(key)
            of_tier = catalogue.stamp(name, entry) if entry and not catalogue.is_lone(name) else b""
            stamp = self._choice.stamp(entry) if entry and self._choice else of_tier
            share = 0 if not (entry and stamp) else 1 if self._is_whole(key) else shares[entry.tier]
            size, another_part = int(entry.size * share) if entry else 0, stamp != cache.stamp(key)
            if cache.assign(key, stamp, size, listed.size if listed else 0):
                found.append(key)
                if listed:
                    self._replica.hash_fetcher.want_later(listed)
            lacking = entry and stamp and key not in cache.held
            self._shortfall.remove(key)
            if entry and (stamp or of_tier):
                self._shortfall.add(entry, size if listed and lacking else None)
                if key in cache.held:
                    self._shortfall.on_filled(key, whole=self._is_whole(key))
            if not listed:
                cache.discard_draft(key)
            if self._room.retains(key):
                self._room.order.keep(key, popular=self._is_popular(key))
            self.filler.on_assigned(key, listed if lacking else None, another_part=another_part)
            self._remainder_fetcher.on_assigned(key, listed if 0 < share < 1 else None)
        return found

    def _note_losses(self) -> None:
        lost, self._cache.lost = self._cache.lost, {}
        listed = self._replica.catalogue.by_key
        if damaged := [key for key in lost if lost[key] and key in listed]:
            more = f", and that of {len(damaged) - 1:,} more files" if damaged[1:] else ""
            name = quoted(listed[damaged[0]].name)
            self._node.complain(f"the cache of {name} is corrupt or lost{more}")
        self._assign(list(lost))
        self._tell_at = 0.0


@functools.lru_cache(maxsize=1)
def _size_bytes(stated: str, files: int, library_bytes: int) -> int:
    size = CacheSize.parse(stated)
    if size.unit == "bytes":
        return int(size.amount)
    return int(library_bytes * size.share(files, library_bytes, clamp=True))
