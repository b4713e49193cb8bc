"""A file of records that grows at its end, so that storing a change costs only the change."""

import contextlib
import struct
from collections.abc import Iterable, Iterator, Sequence
from typing import Generic, TypeVar

from xxhash import xxh3_64_intdigest

from srds.common.model.packing import FormatError, pack, unpack
from srds.common.store.storage import Folder, load, replacing

T = TypeVar("T")
_RECORD = struct.Struct("<IQ")  # Length, checksum.
_RECORD_ROWS = 1000  # Packing more at once would hold up other threads.


class _OvertakenError(Exception):
    """A record was appended while the log was being rewritten."""


class RecordLog:
    """`head` begins the file. A log is `stale` if it lacks a record, until it is rewritten.

    Nothing is flushed: a power cut loses the last records, and their owner gets them again.
    """

    def __init__(self, folder: Folder, name: str, head: bytes) -> None:
        self.stale = False
        self._folder, self._name, self._head = folder, name, head
        self._size = self._appends = 0

    def read(self) -> Iterator[memoryview]:
        """The records up to the first that is damaged. The next one is written there."""
        data = memoryview(load(self._folder, self._name))
        if data[: len(self._head)] != self._head:
            return
        self._size = len(self._head)
        while (start := self._size + _RECORD.size) <= len(data):
            length, checksum = _RECORD.unpack_from(data, self._size)
            record = data[start : start + length]
            if len(record) < length or xxh3_64_intdigest(record) != checksum:
                return
            self._size = start + length
            yield record

    def append(self, record: bytes) -> None:
        self._appends += 1
        was_stale, self.stale = self.stale, True
        with contextlib.closing(self._folder.open(self._name, create=True)) as blob:
            if was_stale or blob.fingerprint()[0] < self._size:
                return
            data = (b"" if self._size else self._head) + _framed(record)
            blob.truncate(self._size)
            blob.write(self._size, data)
        self._size, self.stale = self._size + len(data), False

    def rewrite(self, records: Iterable[bytes]) -> Iterator[None]:
        """Replace the log, a record at each step. It gives way if one is appended meanwhile."""
        appends, size = self._appends, len(self._head)
        with contextlib.suppress(_OvertakenError):
            with (
                replacing(self._folder, self._name) as draft,
                contextlib.closing(self._folder.open(draft, create=True)) as blob,
            ):
                blob.write(0, self._head)
                for record in records:
                    blob.write(size, _framed(record))
                    size += _RECORD.size + len(record)
                    yield
                    if appends != self._appends:
                        raise _OvertakenError
            self._size, self.stale = size, False


class TableLog(Generic[T]):
    """Rows of one type, of which the later replace the earlier. The owner knows by which key."""

    def __init__(self, folder: Folder, name: str, head: bytes, row: type[T]) -> None:
        self._log = RecordLog(folder, name, head)
        self._rows = list[row]  # type: ignore[valid-type]
        self._stored = 0

    def read(self) -> Iterator[T]:
        with contextlib.suppress(FormatError):
            for record in self._log.read():
                rows = unpack(record, self._rows)
                self._stored += len(rows)
                yield from rows

    def save(self, changed: Sequence[T], live_count: int, live: Iterable[T]) -> None:
        """Append the changed rows. Once most of the log is outdated, leave only the live ones."""
        self._stored += len(changed)
        for record in _records(changed):
            self._log.append(record)
        if changed and (self._log.stale or self._stored > 2 * live_count + _RECORD_ROWS):
            list(self._log.rewrite(_records(list(live))))
            self._stored = live_count


def _records(rows: Sequence[object]) -> Iterator[bytes]:
    return (pack(rows[n : n + _RECORD_ROWS]) for n in range(0, len(rows), _RECORD_ROWS))


def _framed(record: bytes) -> bytes:
    return _RECORD.pack(len(record), xxh3_64_intdigest(record)) + record
