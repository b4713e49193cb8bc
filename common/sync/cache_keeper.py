"""Keeps a node's cache in line with the catalogue, and tells the server what it holds."""

import math
from collections.abc import Callable, Collection, Iterator
from fractions import Fraction

from srds.common.model.text import quoted
from srds.common.net.node import Node
from srds.common.sync.allotment import Allotment
from srds.common.sync.filler import Filler
from srds.common.sync.remainder_fetcher import RemainderFetcher
from srds.common.sync.replica import Replica
from srds.common.sync.shortfall import Shortfall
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
    of a file is about to be among the downloads.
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
        self.allotment = Allotment(node, replica)
        self.filler = Filler(node, replica, self._shortfall, is_fetching, self.allotment.is_whole)
        self._remainder_fetcher = RemainderFetcher(node.name, replica)
        self._told: dict[str, tuple[int, bool]] = {}  # By path: the last `Holdings` that it took.
        self._look_at = self._tell_at = self._tidied_at = 0.0
        self._applying, self._applied, self._tidied = False, 0, 0  # The last two are serials.
        self._being_read = being_read

    def report(self, path: str) -> Report:
        replica, room = self._replica, self._replica.store.downloads.room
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
            cache=self.allotment.stated_size,
            downloads_bytes=room.total_bytes,
            pooled_bytes=room.room_bytes * room.is_pooled,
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
            self._assign(self.allotment.share_room())
        pause = math.inf if self._applying else self.filler.work()
        self._remainder_fetcher.work()
        self._tell_holdings()
        return pause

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
        state = shortfall.version, (is_lone := catalogue.is_lone(self._node.name))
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
            edges = (0,) if is_lone else shortfall.edges(catalogue.numbers)
            holdings = Holdings(self._node.name, catalogue.serial, edges, shortfall.missing_bytes)
            self._tell_at = now + max(len(edges) / _EDGES_PER_S, _TELL_S)
            for path in due:
                self._told[path] = state
                self._node.send(path, holdings)

    def _apply(self) -> Iterator[None]:
        """Bring the cache, and the list of what it lacks, into line with the catalogue."""
        self._applying, found, version = True, [], self._shortfall.version
        follower, is_first = self._replica.follower, not self._tidied
        yield from self.allotment.follow_catalogue()
        while touched := follower.touched:
            keys, touched[-_STEP_ENTRIES:] = touched[-_STEP_ENTRIES:], []
            found += self._assign(keys)
            if touched:
                yield
                yield from self.allotment.follow_catalogue()
        while self._cache.sweep(_STEP_ENTRIES):
            yield
        if found:
            self._node.chores.append(self._cache.scrub(found))
        self._applying = False
        if is_first or version != self._shortfall.version:
            self._node.beat_soon()
        if follower.touched or self.allotment.is_behind:
            yield from self._apply()

    def _assign(self, keys: list[bytes]) -> list[bytes]:
        """Tell the cache and the filler what is wanted of these files. Returns those whose entries
        were on the disk from before, and have yet to be checked."""
        catalogue, cache, name = self._replica.catalogue, self._cache, self._node.name
        tiers = catalogue.tiers if keys else {}
        shares = {n: float(Fraction(tier.shares.get(name, 0))) for n, tier in tiers.items()}
        found, is_lone = [], catalogue.is_lone(name)
        for key in keys:
            listed = catalogue.by_key.get(key)
            entry = listed or catalogue.absent.get(key)
            stamp, whole = (
                self.allotment.stamp(entry) if entry else b"",
                self.allotment.is_whole(key),
            )
            share, size = 0.0, 0
            if entry and stamp:
                share = 1.0 if whole else shares[entry.tier]
                size = int(entry.size * share)
            another_part = stamp != cache.stamp(key)
            if cache.assign(key, stamp, size, listed.size if listed else 0):
                found.append(key)
                if listed:
                    self._replica.hash_fetcher.want_later(listed)
            lacking = entry and stamp and key not in cache.held
            self._shortfall.remove(key)
            if entry and (stamp or (not is_lone and catalogue.stamp(name, entry))):
                self._shortfall.add(entry, size if listed and lacking else None)
                if key in cache.held:
                    self._shortfall.on_filled(key, whole=whole)
            if not listed:
                cache.discard_draft(key)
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
