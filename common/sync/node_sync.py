"""Keeps a user or a relay in line with the server: its catalogue, its cache and its reports."""

import math
from collections.abc import Iterator
from fractions import Fraction

from srds.common.model.status import NodeStatus, Role
from srds.common.model.text import quoted
from srds.common.net.node import Node
from srds.common.store.cache import Cache
from srds.common.store.catalogue import Catalogue
from srds.common.store.storage import Folder
from srds.common.sync.catalogue_follower import CatalogueFollower
from srds.common.sync.drafting import Downloaded
from srds.common.sync.filler import Filler
from srds.common.sync.server_clock import ServerClock
from srds.common.sync.shortfall import Shortfall
from srds.common.sync.upstream import Upstream
from srds.common.wire.fill_messages import Holdings, Pages
from srds.common.wire.messages import Offer, Over, Report

_LOOK_FOR_LOSS_S = 5.0
_STEP_ENTRIES = 2000  # Between two turns of the node's loop.
# A `Holdings` message with few edges is sent at each change. A longer one keeps to this rate,
# unless it tells of a loss.
_FEW_EDGES, _EDGES_PER_S = 64, 500


class NodeSync:
    """A new catalogue is first applied to the cache, and then the cache is filled. What shrinks
    goes before what grows, so it never holds more than the larger of two catalogues gives it."""

    def __init__(
        self,
        node: Node,
        state: Folder,
        cache: Cache,
        verify_key: bytes | None,
        first_ask: int,
        downloaded: Downloaded | None = None,
    ) -> None:
        self.cache, self._node = cache, node
        self.server_clock = ServerClock()
        self._follower = CatalogueFollower(node, state, verify_key)
        self._upstream, self._shortfall = Upstream(node, self._follower, first_ask), Shortfall()
        self.paths, self.ask_ids = self._upstream.paths, self._upstream.ask_ids
        self.filler = Filler(node, self._upstream, cache, self._shortfall, downloaded)
        self._told: dict[str, tuple[int, int]] = {}  # By path: the last `Holdings` that it took.
        self._look_at = self._tell_at = 0.0
        self._applying = False
        if self.catalogue.serial:
            node.begin_chore(self._apply())

    @property
    def catalogue(self) -> Catalogue:
        return self._upstream.catalogue

    @property
    def behind(self) -> bool:
        return self._upstream.behind

    def tell_holdings(self) -> None:
        """Tell the server what the cache holds, on every path that has not carried the news."""
        self._note_losses()
        shortfall, catalogue, now = self._shortfall, self.catalogue, self._node.now
        state = (catalogue.serial, shortfall.version)
        may_repeat = len(shortfall.toggles) <= _FEW_EDGES or now >= self._tell_at
        due = [
            path
            for path in self._upstream.serving
            if path not in self._told or (may_repeat and self._told[path] != state)
        ]
        if due and not self._applying:
            edges = shortfall.edges(catalogue.numbers)
            holdings = Holdings(self._node.name, catalogue.serial, edges, shortfall.missing_bytes)
            self._tell_at = now + len(edges) / _EDGES_PER_S
            for path in due:
                self._told[path] = state
                self._node.send(path, holdings)

    def report(self, path: str, asks: tuple[int, ...] = ()) -> Report:
        return Report(
            node=self._node.name,
            catalogue=self.catalogue.serial,
            asks=asks + self._upstream.open_asks(path) + self.filler.open_asks(path),
            cache_bytes=self.cache.data_bytes,
            cached_files=len(self.cache.held),
            missing_files=max(len(self._shortfall.missing), int(self._applying)),
            dropped_frames=self._node.dropped_frames,
            problem=self._node.problem,
            stuck=self.filler.stuck,
        )

    def summary(self, role: Role) -> NodeStatus:
        offered = max(self.paths.values(), default=0)
        return NodeStatus.of(self.report(""), role, bool(self.paths), offered)

    def on_offer(self, path: str, offer: Offer) -> None:
        if offer.linked:
            self.paths[path] = offer.catalogue
            self.server_clock.on_heard(offer.clock_s, self._node.now)
        else:
            self.lose(path)

    def lose(self, path: str) -> None:
        if path in self.paths:
            self._told.clear()  # An older message on this path may have overtaken the others.
        self._upstream.lose(path)
        self.filler.lose(path)

    def on_over(self, path: str, over: Over) -> None:
        self._upstream.on_over(path, over)
        self.filler.on_over(path, over)

    def on_pages(self, path: str, message: Pages, payload: memoryview) -> None:
        if message.fill:
            self.filler.on_pages(message, payload)
            return
        before = self.catalogue.serial
        self._upstream.on_pages(path, message, payload)
        if self.catalogue.serial != before and not self._applying:
            self._node.begin_chore(self._apply())

    def work(self) -> float:
        """Returns the seconds until more is due, unless a message comes first."""
        if (now := self._node.now) >= self._look_at:
            found = self.cache.drop_vanished(_STEP_ENTRIES)
            self._look_at = now if found else now + _LOOK_FOR_LOSS_S
        self.tell_holdings()
        self._upstream.work()
        return math.inf if self._applying else self.filler.work()

    def _apply(self) -> Iterator[None]:
        """Bring the cache, and the list of what it lacks, into line with the catalogue."""
        self._applying, found = True, []
        while touched := self._follower.touched:
            keys, touched[-_STEP_ENTRIES:] = touched[-_STEP_ENTRIES:], []
            found += self._assign(keys)
            if touched:
                yield
        while self.cache.sweep(_STEP_ENTRIES):
            yield
        if found:
            self._node.chores.append(self.cache.scrub(found))
        self._applying = False
        self._node.beat_soon()
        if self._follower.touched:
            yield from self._apply()

    def _assign(self, keys: list[bytes]) -> list[bytes]:
        """Tell the cache and the filler what the catalogue wants of these files. Returns those
        whose entries were on the disk from before, and have yet to be checked."""
        catalogue, cache, name = self.catalogue, self.cache, self._node.name
        shares = {n: float(Fraction(t.shares.get(name, 0))) for n, t in catalogue.tiers.items()}
        found = []
        for key in keys:
            listed = catalogue.by_key.get(key)
            entry = listed or catalogue.absent.get(key)
            stamp = catalogue.stamp(name, entry) if entry else b""
            size = int(entry.size * shares[entry.tier]) if entry and stamp else 0
            if cache.assign(key, stamp, size, listed.size if listed else 0):
                found.append(key)
            lacking = entry and stamp and key not in cache.held
            if entry and lacking:
                self._shortfall.add(entry, size if listed else None)
            else:
                self._shortfall.remove(key)
            if not listed:
                cache.discard_draft(key)
            self.filler.on_assigned(key, listed if lacking else None)
        return found

    def _note_losses(self) -> None:
        if not (lost := self.cache.lost):
            return
        self.cache.lost, listed = {}, self.catalogue.by_key
        if damaged := [key for key in lost if lost[key] and key in listed]:
            more = f", and that of {len(damaged) - 1:,} more files" if damaged[1:] else ""
            name = quoted(listed[damaged[0]].name)
            self._node.complain(f"the cache of {name} is corrupt or lost{more}")
        self._assign(list(lost))
        self._tell_at = 0.0
