"""The hashes of the blocks of each file that a node holds any of. See docs/formats.md."""

import contextlib
import threading
from collections.abc import Container

from blake3 import blake3

from srds.common.model.lru import Lru
from srds.common.model.packing import Buffer
from srds.common.store.catalogue import Entry
from srds.common.store.digest import BLOCK_BYTES, HASH_BYTES, combine
from srds.common.store.storage import Folder, load

_HEAD = b"SRDK\1"
_MEMORY_BYTES = 8 << 20  # The lists of 256 GiB of files.
_OVERHEAD_BYTES = 256  # Of each list in memory.
_AMONG_DOWNLOADS = "-hashes"  # How the lists' names ended up to release 0.3.0.


class BlockHashes:
    """A list is trusted only if it gives the catalogue's digest. A file of one block needs none.
    Any thread may call `has`, `get` and `matches`."""

    def __init__(self, folder: Folder, downloads: Folder) -> None:
        self._folder, self._lock = folder, threading.Lock()
        self._recent = Lru[bytes, bytes](_MEMORY_BYTES)
        self._stored = set(folder.names())
        for name in downloads.names():
            key = name.removesuffix(_AMONG_DOWNLOADS)
            if key != name and self._write(key, load(downloads, name)):
                downloads.remove(name)

    def is_kept(self, entry: Entry) -> bool:
        """Whether the list should be here. This reads nothing, so it may prove to be damaged."""
        return entry.size <= BLOCK_BYTES or entry.key.hex() in self._stored

    def has(self, entry: Entry) -> bool:
        return entry.size <= BLOCK_BYTES or bool(self.get(entry))

    def get(self, entry: Entry) -> bytes:
        """The hashes end to end, or nothing."""
        with self._lock:
            if hashes := self._recent.get(entry.key):
                return hashes
        if (name := entry.key.hex()) not in self._stored:
            return b""
        hashes = load(self._folder, name).removeprefix(_HEAD)
        if self._remember(entry, hashes):
            return hashes
        self._stored.discard(name)
        return b""

    def matches(self, entry: Entry, block: int, content: Buffer) -> bool:
        found = blake3(content).digest()
        if entry.size <= BLOCK_BYTES:
            return combine([found]) == entry.digest
        return self.get(entry).startswith(found, block * HASH_BYTES)

    def save(self, entry: Entry, hashes: bytes) -> bool:
        """Whether these are the file's hashes. On a full disk they last only for a while."""
        if right := self._remember(entry, hashes):
            self._write(entry.key.hex(), hashes)
        return right

    def retain(self, keys: Container[str]) -> None:
        """Remove the lists of all files but those with these keys, in hex."""
        for name in self._folder.names():
            if name not in keys:
                self._stored.discard(name)
                self._folder.remove(name)

    def _remember(self, entry: Entry, hashes: bytes) -> bool:
        if right := combine([hashes]) == entry.digest:
            with self._lock:
                self._recent.put(entry.key, hashes, len(hashes) + _OVERHEAD_BYTES)
        return right

    def _write(self, name: str, hashes: bytes) -> bool:
        try:
            with contextlib.closing(self._folder.open(name, create=True)) as blob:
                blob.write(0, _HEAD + hashes)
                blob.truncate(len(_HEAD) + len(hashes))
        except OSError:
            self._folder.remove(name)
            return False
        self._stored.add(name)
        return True
