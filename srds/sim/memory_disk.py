"""A node's disk in memory. It outlives the node, and can be made full."""

import errno
import itertools
from collections.abc import Iterable

from srds.common.model.intervals import Range
from srds.common.model.packing import Buffer
from srds.common.store.storage import Disk, Fingerprint

_edits = itertools.count()


class MemoryBlob:
    def __init__(self, disk: "MemoryDisk") -> None:
        self.data = bytearray()
        self._disk, self._edit = disk, next(_edits)

    def read(self, offset: int, length: int) -> bytes:
        if offset + length > len(self.data):
            raise OSError(errno.EIO, "the file is shorter than it was")
        return bytes(self.data[offset : offset + length])

    def gather(self, ranges: Iterable[Range], into: memoryview) -> None:
        data = b"".join([self.read(offset, length) for offset, length in ranges])
        into[: len(data)] = data

    def write(self, offset: int, data: Buffer) -> None:
        if self._disk.full:
            raise OSError(errno.ENOSPC, "No space left on device")
        self.truncate(max(len(self.data), offset + len(data)))
        self.data[offset : offset + len(data)] = data

    def truncate(self, size: int) -> None:
        self.data[size:] = bytes(max(0, size - len(self.data)))
        self._edit = next(_edits)

    def fingerprint(self) -> Fingerprint:
        return len(self.data), self._edit, self._edit, 0

    def close(self) -> None:
        """There is nothing to release."""


class MemoryFolder:
    def __init__(self, disk: "MemoryDisk") -> None:
        self.files: dict[str, MemoryBlob] = {}
        self._disk = disk

    def names(self) -> list[str]:
        return list(self.files)

    def open(self, name: str, *, create: bool = False) -> MemoryBlob:
        if name not in self.files:
            if not create:
                raise FileNotFoundError(errno.ENOENT, "No such file or directory")
            self.files[name] = MemoryBlob(self._disk)
        return self.files[name]

    def read(self, name: str, offset: int, length: int) -> bytes:
        blob = self.open(name)
        return blob.read(max(len(blob.data) + offset, 0) if offset < 0 else offset, length)

    def fingerprint(self, name: str) -> Fingerprint | None:
        return self.files[name].fingerprint() if name in self.files else None

    def rename(self, name: str, new_name: str) -> None:
        self.files[new_name] = self.open(name)
        del self.files[name]

    def remove(self, name: str) -> None:
        self.files.pop(name, None)

    def free_bytes(self) -> int:
        return 0 if self._disk.full else 1 << 60

    def save(self, name: str, data: bytes) -> None:
        blob = MemoryBlob(self._disk)
        blob.write(0, data)
        self.files[name] = blob


class MemoryDisk(Disk):
    state: MemoryFolder
    cache: MemoryFolder
    downloads: MemoryFolder
    hashes: MemoryFolder

    def __init__(self) -> None:
        self.full = False
        super().__init__(*(MemoryFolder(self) for _ in range(4)))
