"""The bodies of stored responses on the server's disk. Equal bodies are one file."""

import contextlib
import itertools
import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Container, Iterable
from pathlib import Path

from msgspec import Struct

from srds.common.store.digest import BlockHasher
from srds.common.store.record_log import TableLog
from srds.common.store.storage import DiskFolder, Fingerprint
from srds.server.library.digests import Digested, store_hashes
from srds.server.library.sources import Source

_DISK_BLOCK_BYTES = 4096
_SPARE_BYTES = 64 << 20  # Of the disk, for the server's other state.
_REMEMBERED_USE_S = 60.0


class StoredBody(Struct, frozen=True, array_like=True, gc=False):
    """A row of the log. `file` is its name on the disk, or empty if it has been removed."""

    key: bytes
    file: str
    fingerprint: Fingerprint = (0, 0, 0, 0)


def bodies_log(state: Path) -> TableLog[StoredBody]:
    return TableLog(DiskFolder(state), "origin-bodies", b"SRDB\1", StoredBody)


class BodyDraft:
    """A body on its way to the disk. Its methods raise OSError."""

    def __init__(self, folder: DiskFolder, name: str) -> None:
        self.name, self.size, self.hasher = name, 0, BlockHasher()
        self.blob = folder.open(name, create=True)

    def write(self, chunk: bytes) -> None:
        self.blob.write(self.size, chunk)
        self.hasher.update(chunk)
        self.size += len(chunk)


class Bodies:
    """The store's lock guards all of this but the methods on use, which are for any thread."""

    def __init__(self, state: Path, now_s: Callable[[], float]) -> None:
        self.by_key: dict[bytes, StoredBody] = {}
        self.used_bytes = 0
        self._folder, self._hashes = DiskFolder(state / "origin"), DiskFolder(state / "hashes")
        self._log = bodies_log(state)
        self._unsaved: list[StoredBody] = []
        self._drafts: set[BodyDraft] = set()
        self._numbers = itertools.count()
        self._now_s = now_s
        self._used_at = OrderedDict[bytes, float]()
        self._use_lock = threading.Lock()

    @property
    def draft_bytes(self) -> int:
        return sum(draft.size for draft in self._drafts)

    def load(self, needed: Container[bytes]) -> None:
        """Take up the bodies of these keys, and remove all else."""
        unused = set(self._folder.names())
        for key, body in {body.key: body for body in self._log.read()}.items():
            if key in needed and body.file in unused:
                unused.remove(body.file)
                self.by_key[key] = body
                self.used_bytes += on_disk(body.fingerprint[0])
        for file in unused:
            self._folder.remove(file)

    def save(self) -> None:
        unsaved, self._unsaved = self._unsaved, []
        self._log.save(unsaved, len(self.by_key), self.by_key.values())

    def free_bytes(self) -> int:
        """What more the disk has room for. It is negative if some bodies should go."""
        free = self._folder.free_bytes()
        return free - min(_SPARE_BYTES, (free + self.used_bytes + self.draft_bytes) // 10)

    def source(self, file: Digested) -> Source:
        """Reading fails if the body has been dropped."""
        body = self.by_key.get(file.key)
        path = os.fsencode(self._folder.path / (body.file if body else file.digest.hex()))
        return Source(file.name, path, file.fingerprint, None, file.digest, self._hashes)

    def begin(self) -> BodyDraft:
        self._drafts.add(draft := BodyDraft(self._folder, f".{next(self._numbers)}.draft"))
        return draft

    def keep(self, draft: BodyDraft) -> bytes:
        """Returns the body's digest. The draft must still be discarded."""
        digest = store_hashes(self._hashes, draft.hasher.hashes())
        if (key := digest[:16]) not in self.by_key:
            self._folder.rename(draft.name, digest.hex())
            self.by_key[key] = StoredBody(key, digest.hex(), draft.blob.fingerprint())
            self._unsaved.append(self.by_key[key])
            self.used_bytes += on_disk(draft.size)
        return digest

    def discard(self, draft: BodyDraft) -> None:
        self._drafts.discard(draft)
        with contextlib.suppress(OSError):
            draft.blob.close()
        self._folder.remove(draft.name)

    def remove(self, key: bytes) -> None:
        if body := self.by_key.pop(key, None):
            self._unsaved.append(StoredBody(key, ""))
            self.used_bytes -= on_disk(body.fingerprint[0])
            self._folder.remove(body.file)

    def on_used(self, keys: Iterable[bytes]) -> None:
        """These are being sent or read just now."""
        now_s, used_at = self._now_s(), self._used_at
        with self._use_lock:
            for key in keys:
                used_at[key] = now_s
                used_at.move_to_end(key)
            while used_at and abs(now_s - next(iter(used_at.values()))) > _REMEMBERED_USE_S:
                used_at.popitem(last=False)

    def was_used(self, key: bytes, within_s: float) -> bool:
        return key in self._used_at and abs(self._now_s() - self._used_at.get(key, 0)) < within_s


def on_disk(size: int) -> int:
    return -(-size // _DISK_BLOCK_BYTES) * _DISK_BLOCK_BYTES
