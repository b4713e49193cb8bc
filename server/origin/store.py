"""The server's own copies of files from origins, within a limit on their size."""

import contextlib
import logging
import os
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from pathlib import Path

from blake3 import blake3
from msgspec import Struct
from msgspec.structs import replace

from srds.common.model.errors import SrdsError, with_cure
from srds.common.model.lru import Lru
from srds.common.model.network import SERVER
from srds.common.model.text import human_bytes, quoted
from srds.common.store.catalogue import MAX_FILES
from srds.common.store.digest import BlockHasher
from srds.common.store.library import ancestry
from srds.common.store.record_log import TableLog
from srds.common.store.storage import DiskFolder
from srds.server.library.digests import Digested, date_of, store_hashes
from srds.server.library.sources import Source, SourceChangedError
from srds.server.origin.freshness import Freshness, Reuse, unix_time

_HOLD_S = 3.0  # A user names the files that it is reading every second, so it may miss twice.
_ROOM_WAIT_S, _ROOM_POLL_S = 30.0, 0.1
# Ranking looks at every file, so one ranking serves for a while. But it does not know the files
# that come after it, so only its lowest part is evicted before the files are ranked again.
_RANKING_S, _RANKING_PARTS = 10.0, 16
# A file of no stated length evicts others until it proves too large, so it is not soon tried again.
_TOO_LARGE_S, _MAX_TOO_LARGE = 86_400.0, 1000
_DISK_BLOCK_BYTES = 4096

_log = logging.getLogger("srds").getChild(SERVER)


class StoreError(SrdsError):
    """The origin has the file, but the server cannot take it."""


class Stored(Struct, frozen=True, array_like=True, gc=False):
    """`request` stands for all that decides the content apart from the origin, such as the URL.
    `replaced_s` is when other content last had this name."""

    file: Digested
    request: bytes
    freshness: Freshness
    replaced_s: float = 0.0


class _Row(Struct, frozen=True, array_like=True, gc=False):
    name: bytes
    stored: Stored | None


class OriginStore:
    """For any thread. `requests` gives how often each name was asked for: the least go first.

    `unshared` has the names that their origin forbids to be kept. `epochs` has, by origin, when
    one of its files was last replaced.
    """

    def __init__(
        self,
        state: Path,
        limit_bytes: int,
        requests: Callable[[Sequence[bytes]], list[int]],
        wall_ns: Callable[[], int],
    ) -> None:
        self.unshared: frozenset[bytes] = frozenset()
        self.epochs: dict[bytes, float] = {}
        self._changed_s: dict[bytes, float] = {}  # The same by folder.
        self._folder, self._hashes = DiskFolder(state / "origin"), DiskFolder(state / "hashes")
        self._log = TableLog(DiskFolder(state), "origin-files", b"SRDO\1", _Row)
        self._limit_bytes, self._requests, self._wall_ns = limit_bytes, requests, wall_ns
        self._rows: dict[bytes, _Row] = {}
        self._used_bytes = 0  # With what is reserved for fetches under way.
        self._changed: set[bytes] = set()
        self._unsaved: list[_Row] = []
        self._ranking: list[Stored] = []  # The least valuable last.
        self._ranked_s = 0.0
        self._too_large_until = Lru[bytes, float](_MAX_TOO_LARGE)
        self._held_until = OrderedDict[bytes, float]()  # By key.
        # Holds have a lock of their own, so that the server's loop does not wait for a ranking.
        self._lock, self._held_lock = threading.Lock(), threading.Lock()

    def load(self, origins: Collection[bytes]) -> None:
        """Take up what an earlier run stored from these origins, and remove all else."""
        unused = set(self._folder.names())
        for name, row in {row.name: row for row in self._log.read()}.items():
            stored = row.stored
            if not stored or name.partition(b"/")[0] not in origins:
                continue
            if _blob_name(stored.file) in unused and stored.freshness.reuse is not Reuse.NONE:
                unused.remove(_blob_name(stored.file))
                self._rows[name] = row
                self._note_replacement(stored)
                self._used_bytes += _on_disk(stored.file.fingerprint[0])
        for blob in unused:
            self._folder.remove(blob)
        self._changed.update(self._rows)
        with self._lock:
            self._make_room(0)

    def get(self, name: bytes) -> Stored | None:
        row = self._rows.get(name)
        return row.stored if row else None

    def all(self) -> list[Stored]:
        return [row.stored for row in list(self._rows.values()) if row.stored]

    def changed_above_s(self, name: bytes) -> float:
        """When a file in this name's folder, or in one above it, was last replaced."""
        return max(self._changed_s.get(one, 0.0) for one in ancestry(name.rpartition(b"/")[0]))

    def source(self, file: Digested) -> Source:
        path = os.fsencode(f"{self._folder.path}/{_blob_name(file)}")
        return Source(file.name, path, file.fingerprint, None, file.digest, self._hashes)

    def hold(self, keys: Iterable[bytes]) -> None:
        """These are being sent, so they are not to be evicted for a moment."""
        now_s, held = self._now_s(), self._held_until
        with self._held_lock:
            for key in keys:
                held[key] = now_s + _HOLD_S
                held.move_to_end(key)
            while held and next(iter(held.values())) <= now_s:
                held.popitem(last=False)

    def put(
        self,
        name: bytes,
        request: bytes,
        freshness: Freshness,
        length: int | None,
        chunks: Iterable[bytes],
    ) -> Stored:
        """Store a file once its `chunks` have ended well. Raises StoreError, and whatever they do.

        Two threads must not put one name at once.
        """
        draft, hasher, size = f".{blake3(name).hexdigest(16)}.draft", BlockHasher(), 0
        try:
            with self._reservation(name) as reserve:
                reserve(self._expected_bytes(name) if length is None else length)
                with contextlib.closing(self._folder.open(draft, create=True)) as blob:
                    for chunk in chunks:
                        reserve(size + len(chunk))
                        blob.write(size, chunk)
                        hasher.update(chunk)
                        size += len(chunk)
                    blob.truncate(size)
                digest = store_hashes(self._hashes, hasher.hashes())
                return self._adopt(draft, name, digest, request, freshness)
        except OSError as error:
            why = with_cure(error)
            raise StoreError(f"the server cannot store {quoted(name)}: {why}") from None
        finally:
            self._folder.remove(draft)

    def renew(self, old: Stored, freshness: Freshness) -> Stored | None:
        """The origin has confirmed this copy. None if it has been evicted meanwhile."""
        with self._lock:
            if self.get(old.file.name) is not old:
                return None
            self._set(old.file.name, new := replace(old, freshness=freshness))
            return new

    def remove(self, name: bytes) -> None:
        with self._lock:
            self._set(name, None)

    def verify(self, name: bytes) -> None:
        """Remove this copy if it is lost or damaged, so that the next request fetches it."""
        if stored := self.get(name):
            try:
                self.source(stored.file).hash_again()
            except SourceChangedError as error:
                with self._lock:
                    if self.get(name) is stored:
                        _log.warning("%s; it will be fetched again", error)
                        self._set(name, None)

    def take_changes(self) -> dict[bytes, Digested | None]:
        """The names that have other content since the last call, or none. Stores the records."""
        with self._lock:
            for name in self.unshared:
                if (stored := self.get(name)) and not self._is_held(stored):
                    self._set(name, None)
            changed, self._changed = self._changed, set()
            unsaved, self._unsaved = self._unsaved, []
            changes = {name: s.file if (s := self.get(name)) else None for name in changed}
        try:
            self._log.save(unsaved, self._rows.values())
        except OSError as error:  # Only a restart would fetch these again.
            _log.warning("cannot store the list of fetched files: %s", with_cure(error))
        return changes

    def _adopt(
        self, draft: str, name: bytes, digest: bytes, request: bytes, freshness: Freshness
    ) -> Stored:
        with self._lock:
            old, now_s = self.get(name), self._now_s()
            if old and old.file.digest == digest:  # Content decides, whatever the tags say.
                stored = replace(old, request=request, freshness=freshness)
            else:
                claimed_s = int(unix_time(freshness.last_modified) or now_s)
                date_s = date_of(claimed_s, digest, old.file if old else None, int(now_s))
                file = Digested(name, (0, 0, 0, 0), digest, date_s)
                self._folder.rename(draft, _blob_name(file))
                with contextlib.closing(self._folder.open(_blob_name(file))) as blob:
                    file = replace(file, fingerprint=blob.fingerprint())
                stored = Stored(file, request, freshness, freshness.asked_s if old else 0.0)
            self._set(name, stored)
            return stored

    def _expected_bytes(self, name: bytes) -> int:
        """The least size of a file whose origin states none."""
        with self._lock:
            too_large = self._now_s() < (self._too_large_until.get(name) or 0.0)
        return self._limit_bytes + 1 if too_large else 0

    @contextlib.contextmanager
    def _reservation(self, name: bytes) -> Iterator[Callable[[int], None]]:
        """Gives a function that makes room for the file to grow to a size."""
        reserved = 0

        def reserve(size: int) -> None:
            nonlocal reserved
            if (more := _on_disk(size) - reserved) <= 0:
                return
            if _on_disk(size) > self._limit_bytes:
                if reserved:
                    with self._lock:
                        self._too_large_until.put(name, self._now_s() + _TOO_LARGE_S)
                limit = human_bytes(self._limit_bytes)
                why = f"is larger than the server's store of {limit}: raise --origin-disk"
                raise StoreError(f"{quoted(name)} {why}")
            for _ in range(round(_ROOM_WAIT_S / _ROOM_POLL_S)):
                with self._lock:
                    if self._make_room(more):
                        self._used_bytes, reserved = self._used_bytes + more, reserved + more
                        return
                time.sleep(_ROOM_POLL_S)
            why = "the server's store is full of files that are being sent: raise --origin-disk"
            raise StoreError(f"there is no room for {quoted(name)}, since {why}")

        try:
            yield reserve
        finally:
            with self._lock:
                self._used_bytes -= reserved

    def _make_room(self, size: int) -> bool:
        """Evict until this many more bytes fit. False if all that is left is in use."""
        if self._now_s() > self._ranked_s + _RANKING_S:
            self._ranking = []
        while self._used_bytes + size > self._limit_bytes or len(self._rows) > MAX_FILES:
            if not self._ranking:
                self._ranking, self._ranked_s = self._least_valuable(), self._now_s()
            if not self._ranking:
                return False
            stored = self._ranking.pop()
            if self.get(stored.file.name) is stored and not self._is_held(stored):
                self._set(stored.file.name, None)
        return True

    def _least_valuable(self) -> list[Stored]:
        files = [stored for stored in self.all() if not self._is_held(stored)]
        counts = self._requests([stored.file.name for stored in files])
        order = sorted(range(len(files)), key=lambda n: (counts[n], files[n].freshness.asked_s))
        return [files[n] for n in reversed(order[: len(order) // _RANKING_PARTS + 1])]

    def _is_held(self, stored: Stored) -> bool:
        with self._held_lock:
            return self._held_until.get(stored.file.key, 0.0) > self._now_s()

    def _set(self, name: bytes, stored: Stored | None) -> None:
        """A reader with no lock finds the old row or the new one, and never a gap."""
        old, row = self.get(name), _Row(name, stored)
        self._unsaved.append(row)
        if stored:
            self.hold([stored.file.key])
            self._rows[name] = row
        else:
            self._rows.pop(name, None)
        if bool(stored and stored.freshness.reuse is Reuse.NONE) != (name in self.unshared):
            self.unshared ^= {name}
        if old and stored and old.file == stored.file:
            return
        self._changed.add(name)
        if stored:
            self._note_replacement(stored)
            self._used_bytes += _on_disk(stored.file.fingerprint[0])
        if old:
            self._used_bytes -= _on_disk(old.file.fingerprint[0])
            self._folder.remove(_blob_name(old.file))

    def _note_replacement(self, stored: Stored) -> None:
        name = stored.file.name
        origin, folder = name.partition(b"/")[0], name.rpartition(b"/")[0]
        for times, place in ((self.epochs, origin), (self._changed_s, folder)):
            if stored.replaced_s > times.get(place, 0.0):
                times[place] = stored.replaced_s

    def _now_s(self) -> float:
        return self._wall_ns() / 1e9


def _blob_name(file: Digested) -> str:
    return blake3(file.digest + file.name).hexdigest(16)


def _on_disk(size: int) -> int:
    return -(-size // _DISK_BLOCK_BYTES) * _DISK_BLOCK_BYTES
