"""The origins' part in each of the publisher's turns: what is stored enters the catalogue."""

import logging
from collections.abc import Callable, Collection, Iterable
from pathlib import Path

from srds.common.model.network import SERVER
from srds.common.model.origins import parse_origins
from srds.common.model.patterns import Patterns
from srds.common.model.settings import Tuning
from srds.common.model.units import parse_bytes
from srds.common.store.catalogue import Catalogue, Origin, in_order
from srds.common.store.digest import BLOCK_BYTES
from srds.server.library.contents import Contents
from srds.server.library.sources import Source, SourceChangedError
from srds.server.origin.migration import migrate
from srds.server.origin.room import DiskBudget
from srds.server.origin.store import OriginStore
from srds.server.popularity import Tiering

_log = logging.getLogger("srds").getChild(SERVER)


class OriginFeed:
    """`store`, `room` and `excluded` are for any thread. `version` is that of the store when its
    changes were last taken."""

    def __init__(
        self,
        state: Path,
        tuning: Tuning,
        tiering: Tiering,
        with_credentials: Collection[str],
        wall_ns: Callable[[], int],
    ) -> None:
        origins = parse_origins(tuning.origins)
        roots = {name.encode(): origins[name] for name in sorted(origins)}
        self.store = OriginStore(state, roots, lambda: wall_ns() / 1e9)
        limit_bytes = parse_bytes(tuning.origin_disk)
        self.room = DiskBudget(
            self.store, limit_bytes, tiering.counts.requests, tiering.pinned_anywhere
        )
        self.excluded, self.version = Patterns(tuning.exclude), 0
        self._guarded = {n.encode() for n in with_credentials if n not in tuning.open_origins}
        self._changed_s: dict[bytes, float] = {}
        self._perhaps_held: dict[bytes, int] = {}  # The size of each, the first dropped first.
        self._perhaps_held_bytes = 0
        migrate(state, origins)
        self.store.load(self.excluded)
        self.room.tidy()

    def follow(self, stored: Catalogue) -> None:
        """Go on from the catalogue of an earlier run."""
        self.store.changed_s = {name: one.changed_s for name, one in stored.origins.items()}

    def origins(self) -> tuple[Origin, ...]:
        return tuple(
            Origin(name, root, name in self._guarded, self._changed_s.get(name, 0.0))
            for name, root in self.store.roots.items()
        )

    def check(self, suspects: Iterable[Source]) -> None:
        """Drop each of these bodies that is lost or damaged. It is fetched again when needed."""
        for source in suspects:
            body = self.store.bodies.by_key.get(key := source.digest[:16])
            if body and body.fingerprint == source.fingerprint:
                try:
                    source.hash_again()
                except SourceChangedError as error:
                    _log.warning("%s; it will be fetched again", error)
                    self.store.drop_body(key)
                    self.room.dropped.add(key)

    def update(self, contents: Contents, now: float) -> bool:
        """Bring the contents into line with the store.

        Returns whether small files came, and no others. Their clients should not wait for tiers
        to be chosen, whereas a large file should have its tier before its download starts.
        """
        self.room.tidy()
        with self.store.lock:
            changes, self._changed_s = self.store.take_changes(), dict(self.store.changed_s)
        self.version, sizes = changes.version, []
        contents.heads.update(changes.heads)
        for name, file in changes.files.items():
            if file:
                contents.add(file, now)
                sizes.append(file.fingerprint[0])
            else:
                contents.withdraw(name, now, for_good=name not in changes.may_return)
        return bool(sizes) and max(sizes) <= BLOCK_BYTES

    def forget_unheld(
        self, touched: Iterable[bytes], is_cached: Callable[[bytes], bool], caches_bytes: int
    ) -> None:
        """A response whose body the server has dropped lives only while caches may hold that: by
        its tier, or of their own accord. The server does not know which those are, so it keeps the
        latest, up to the `caches_bytes`. `touched` has the keys that may have changed their
        tier."""
        store, room, unheld = self.store, self.room, self._perhaps_held
        with store.lock:
            keys, room.dropped = room.dropped.union(touched), set()
            for key in in_order(keys):
                self._perhaps_held_bytes -= unheld.pop(key, 0)
                if key in store.bodies.by_key:
                    continue
                if room.is_in_use(key):
                    room.dropped.add(key)
                elif not is_cached(key) and (responses := store.with_body(key)):
                    unheld[key] = responses[0].size
                    self._perhaps_held_bytes += unheld[key]
            while self._perhaps_held_bytes > caches_bytes:
                self._perhaps_held_bytes -= unheld.pop(key := next(iter(unheld)))
                if key not in store.bodies.by_key:
                    self.forget(key)

    def forget(self, key: bytes) -> None:
        for stored in self.store.with_body(key):
            self.store.forget(stored)
