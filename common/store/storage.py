"""A node's own files, behind an interface that the simulation also provides in memory."""

import contextlib
import errno
import fcntl
import os
import shutil
import sys
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from srds.common.model.errors import InputError
from srds.common.model.intervals import Range, joined
from srds.common.model.packing import Buffer
from srds.common.model.text import quoted

_MAX_NS = (1 << 63) - 1  # What can be stored: the years 1678 to 2262.
# Many ranges that lie close together are picked from one read, which sweeps over their gaps. A
# call costs about as much as reading this many bytes more.
_MANY_RANGES, _BYTES_PER_CALL, _MAX_SWEEP_BYTES = 8, 4096, 4 << 20
_READING = os.O_RDONLY | getattr(os, "O_NOATIME", 0)  # Noting the time of access is a write too.

Fingerprint = tuple[int, int, int, int]
"""Size, mtime, ctime and inode. The ctime shows an edit that put the other times back."""


def fingerprint_of(status: os.stat_result) -> Fingerprint:
    mtime_ns = status.st_mtime_ns
    if not -_MAX_NS <= mtime_ns <= _MAX_NS:
        mtime_ns = _MAX_NS if mtime_ns > 0 else -_MAX_NS
    return status.st_size, mtime_ns, status.st_ctime_ns, status.st_ino


class Blob(Protocol):
    """An open file. Reading past its end raises OSError."""

    def read(self, offset: int, length: int) -> bytes: ...
    def gather(self, ranges: Iterable[Range], into: memoryview) -> None: ...
    def write(self, offset: int, data: Buffer) -> None: ...
    def truncate(self, size: int) -> None: ...
    def fingerprint(self) -> Fingerprint: ...
    def close(self) -> None: ...


class Folder(Protocol):
    def names(self) -> list[str]: ...
    def open(self, name: str, *, create: bool = False) -> Blob: ...
    def read(self, name: str, offset: int, length: int) -> bytes:
        """An offset below zero counts from the file's end. Any thread may read."""

    def fingerprint(self, name: str) -> Fingerprint | None: ...
    def rename(self, name: str, new_name: str) -> None: ...
    def remove(self, name: str) -> None: ...
    def save(self, name: str, data: bytes) -> None: ...
    def free_bytes(self) -> int: ...


@dataclass
class Disk:
    """The folders of a user or a relay."""

    state: Folder
    cache: Folder
    downloads: Folder
    hashes: Folder

    @classmethod
    def at(cls, path: Path) -> "Disk":
        return cls(*(DiskFolder(path / name) for name in ("", "cache", "downloads", "hashes")))


def load(folder: Folder, name: str) -> bytes:
    """A small file's content, or nothing if it cannot be read."""
    try:
        with contextlib.closing(folder.open(name)) as blob:
            return blob.read(0, blob.fingerprint()[0])
    except OSError:
        return b""


class DiskBlob:
    """Never mapped: a mapped file that someone truncates kills its reader."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor

    def read(self, offset: int, length: int) -> bytes:
        data = os.pread(self._descriptor, length, offset)
        if len(data) < length:
            raise _too_short()
        return data

    def gather(self, ranges: Iterable[Range], into: memoryview) -> None:
        descriptor, position, ranges = self._descriptor, 0, joined(ranges)
        if len(ranges) >= _MANY_RANGES:
            start, stop = min(ranges)[0], max(map(sum, ranges))
            if stop - start <= min(len(ranges) * _BYTES_PER_CALL, _MAX_SWEEP_BYTES):
                swept = self.read(start, stop - start)
                picked = b"".join([swept[at - start : at - start + size] for at, size in ranges])
                into[: len(picked)] = picked
                return
        for offset, length in ranges:
            if os.preadv(descriptor, (into[position : position + length],), offset) < length:
                raise _too_short()
            position += length

    def write(self, offset: int, data: Buffer) -> None:
        done = os.pwrite(self._descriptor, data, offset)
        while done < len(data):
            done += os.pwrite(self._descriptor, data[done:], offset + done)

    def truncate(self, size: int) -> None:
        os.ftruncate(self._descriptor, size)

    def fingerprint(self) -> Fingerprint:
        return fingerprint_of(os.fstat(self._descriptor))

    def close(self) -> None:
        if self._descriptor >= 0:
            os.close(self._descriptor)
            self._descriptor = -1


def _too_short() -> OSError:
    return OSError(errno.EIO, "the file is shorter than it was")


class DiskFolder:
    """Made on demand, so that a node outlives the loss of its folder."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._prefix = os.path.join(path, "")  # Joining a Path costs more than opening the file.

    def names(self) -> list[str]:
        try:
            return os.listdir(self.path)
        except OSError:
            return []

    def open(self, name: str, *, create: bool = False) -> Blob:
        path, flags = self._prefix + name, os.O_RDWR | os.O_CREAT * create
        try:
            return DiskBlob(os.open(path, flags, 0o666))
        except FileNotFoundError:
            if not create:
                raise
        os.makedirs(self.path, 0o700, exist_ok=True)
        return DiskBlob(os.open(path, flags, 0o666))

    def read(self, name: str, offset: int, length: int) -> bytes:
        descriptor = os.open(self._prefix + name, _READING)
        try:
            start = os.lseek(descriptor, offset, os.SEEK_END) if offset < 0 else offset
            return DiskBlob(descriptor).read(start, length)
        finally:
            os.close(descriptor)

    def fingerprint(self, name: str) -> Fingerprint | None:
        try:
            return fingerprint_of(os.stat(self._prefix + name))
        except OSError:
            return None

    def rename(self, name: str, new_name: str) -> None:
        os.replace(self._prefix + name, self._prefix + new_name)

    def remove(self, name: str) -> None:
        with contextlib.suppress(OSError):
            os.unlink(self._prefix + name)

    def free_bytes(self) -> int:
        """If the disk will not say, a write has to find out."""
        with contextlib.suppress(OSError):
            usage = shutil.disk_usage(self.path if self.path.is_dir() else self.path.parent)
            if usage.total:
                return usage.free
        return sys.maxsize

    def save(self, name: str, data: bytes) -> None:
        os.makedirs(self.path, 0o700, exist_ok=True)
        write_atomically(self.path / name, data)


@contextlib.contextmanager
def replacing(folder: Folder, name: str, draft: str = "") -> Iterator[str]:
    """The name of a draft to write, which takes `name` only if the block ends well.

    By default a name always has the same draft, so a kill leaves nothing that piles up.
    """
    draft = draft or f".{name[:48]}.draft"
    try:
        folder.remove(draft)
        yield draft
        folder.rename(draft, name)
    finally:
        folder.remove(draft)


@contextlib.contextmanager
def drafted(target: Path, *, sole_writer: bool = False) -> Iterator[Path]:
    """`replacing`, for a path. Unless there is a sole writer, each has a draft of its own."""
    target.parent.mkdir(parents=True, exist_ok=True)
    own = "" if sole_writer else f".srds-{os.urandom(4).hex()}.draft"
    with replacing(DiskFolder(target.parent), target.name, own) as draft:
        yield target.with_name(draft)


def write_atomically(path: Path, data: bytes, mode: int = 0o666) -> None:
    """Readers find the old content or the new, whenever this is interrupted."""
    with (
        drafted(path, sole_writer=True) as draft,
        open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file,
    ):
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


def lock_state(path: Path) -> int:
    """Claim a state folder for as long as the returned descriptor stays open."""
    try:
        os.makedirs(path, 0o700, exist_ok=True)
        descriptor = os.open(path / "lock", os.O_RDWR | os.O_CREAT, 0o600)
    except OSError as error:
        raise InputError(f"cannot use the state folder {quoted(path)}: {error.strerror}") from None
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(descriptor)
        raise InputError(f"the state folder {quoted(path)} is in use by another process") from None
    return descriptor
