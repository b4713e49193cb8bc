"""Hashes the library's files, and remembers the results so that a restart reads nothing."""

import contextlib
import logging
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Literal

from blake3 import blake3
from msgspec import Struct

from srds.common.model.errors import with_cure
from srds.common.model.network import SERVER
from srds.common.model.packing import FormatError, pack, unpack
from srds.common.store.digest import BLOCK_BYTES, HASH_BYTES, block_count, combine, hash_block
from srds.common.store.record_log import RecordLog, TableLog
from srds.common.store.storage import DiskFolder, Fingerprint, Folder, load
from srds.server.library.sources import Source

_FILE = "digests"
_STEP_BLOCKS = 16  # Hashed at a time. It takes some tens of milliseconds.


class Digested(Struct, frozen=True, array_like=True, gc=False):
    """What was last read under a name. `modified_s` rises whenever the content changes."""

    name: bytes
    fingerprint: Fingerprint
    digest: bytes
    modified_s: int = 0

    @property
    def key(self) -> bytes:
        return self.digest[:16]


class _DigestsFormatOne(Struct):
    format: Literal[1]
    files: list[Digested]


class Hashing:
    """The hashes of a file's first blocks. Those of a long file are stored as they are found,
    so that a restart goes on from there."""

    def __init__(self, source: Source, progress: Folder) -> None:
        self.source, self.hashes, self.done = source, bytearray(), False
        self._progress, self._log = progress, None
        if source.size > _STEP_BLOCKS * BLOCK_BYTES:
            self._name = blake3(pack((source.name, source.fingerprint))).hexdigest(16)
            self._log = RecordLog(progress, self._name, b"SRDH\1")
            self.hashes += b"".join(self._log.read())

    @property
    def position(self) -> int:
        return min(len(self.hashes) // HASH_BYTES * BLOCK_BYTES, self.source.size)

    def step(self) -> int:
        """Hash a few more blocks, and return their bytes. Raises SourceChangedError."""
        before, size, first = self.position, self.source.size, len(self.hashes) // HASH_BYTES
        blocks = range(first, min(first + _STEP_BLOCKS, block_count(size)))
        with self.source.unchanged() as blob:
            hashes = b"".join([hash_block(blob, block, size) for block in blocks])
        self.hashes += hashes
        self.done = self.position == size
        if self._log:
            with contextlib.suppress(OSError):  # Only a restart would be slower.
                self._log.append(hashes)
        return self.position - before

    def discard(self) -> None:
        if self._log:
            self._progress.remove(self._name)


class Digests:
    """`hashes` has the block hashes of each content of more than one block, by its digest."""

    def __init__(self, state: Path, wall_ns: Callable[[], int]) -> None:
        self.by_name: dict[bytes, Digested] = {}
        self.hashes = DiskFolder(state / "hashes")
        self._progress, self._wall_ns = DiskFolder(state / "hashing"), wall_ns
        self._log = TableLog(DiskFolder(state), _FILE, b"SRDD\2", Digested)
        self._unsaved: list[Digested] = []
        self._expected = b"", b""  # The digest and the block hashes that were compared last.
        self.by_name.update((file.name, file) for file in self._log.read())
        if not self.by_name:
            with contextlib.suppress(FormatError):
                for old in unpack(load(DiskFolder(state), _FILE), _DigestsFormatOne).files:
                    self.remember(old.name, old.fingerprint, old.digest)

    def begin(self, source: Source) -> Hashing:
        return Hashing(source, self._progress)

    def differs(self, hashing: Hashing, known: Digested) -> bool:
        """Whether what has been hashed so far shows that the content is not the known one."""
        if hashing.done:
            return combine([bytes(hashing.hashes)]) != known.digest
        if self._expected[0] != known.digest:
            hashes = load(self.hashes, known.digest.hex())
            self._expected = known.digest, hashes if combine([hashes]) == known.digest else b""
        return bool(self._expected[1]) and not self._expected[1].startswith(hashing.hashes)

    def finish(self, name: bytes, hashing: Hashing) -> bytes:
        """Note that this name has the content that was hashed, and return its digest."""
        digest = store_hashes(self.hashes, bytes(hashing.hashes))
        self.remember(name, hashing.source.fingerprint, digest)
        if hashing.source.size > _STEP_BLOCKS * BLOCK_BYTES:
            self.save()
        hashing.discard()
        return digest

    def remember(self, name: bytes, fingerprint: Fingerprint, digest: bytes) -> None:
        old = self.by_name.get(name)
        modified_s = old.modified_s if old else 0
        if not (old and modified_s and old.digest == digest):
            modified_s = date_of(fingerprint[1] // 10**9, modified_s, self._wall_ns() // 10**9)
        self.by_name[name] = Digested(name, fingerprint, digest, modified_s)
        self._unsaved.append(self.by_name[name])

    def discard_hashes(self, digest: bytes) -> None:
        self.hashes.remove(digest.hex())

    def keep_only_hashes(self, digests: Iterable[bytes]) -> None:
        for name in set(self.hashes.names()).difference(map(bytes.hex, digests)):
            self.hashes.remove(name)

    def discard_progress(self) -> None:
        """Nothing is being hashed, so any progress that is stored was left by a kill."""
        for name in self._progress.names():
            self._progress.remove(name)

    def save(self) -> None:
        """Serving does not need this to work; only the next start is slower if it fails."""
        unsaved, self._unsaved = self._unsaved, []
        try:
            self._log.save(unsaved, len(self.by_name), self.by_name.values())
        except OSError as error:
            log = logging.getLogger("srds").getChild(SERVER)
            log.warning("cannot store the digests: %s", with_cure(error, "--origin-disk"))


def date_of(claimed_s: int, old_s: int, now_s: int) -> int:
    """The date of a name's new content. It is later than that of the old, whatever the clock
    says, so that a client that asks by date gets it. Otherwise it is not in the future."""
    return max(min(claimed_s, now_s), old_s + 1)


def store_hashes(folder: Folder, hashes: bytes) -> bytes:
    """Keep a content's block hashes if possible, and return its digest."""
    digest = combine([hashes])
    if len(hashes) > HASH_BYTES:  # One block is as quick to hash again.
        with (
            contextlib.suppress(OSError),
            contextlib.closing(folder.open(digest.hex(), create=True)) as stored,
        ):
            stored.write(0, hashes)
    return digest


def block_hashes(source: Source) -> bytes:
    """The hashes of the file's blocks, end to end. Raises SourceChangedError."""
    if hashes := source.stored_hashes():
        return hashes
    hashes = source.hash_again()
    if source.hashes:
        store_hashes(source.hashes, hashes)
    return hashes
