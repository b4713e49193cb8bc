"""Bytes that arrive in any order and from any source: a download, or a cache entry."""

import contextlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from srds.common.model.intervals import Intervals, Range, joined
from srds.common.model.packing import Buffer, FormatError
from srds.common.store.storage import Blob, Folder

PARTIAL = ".part"
_LONG_RANGE_BYTES = 64 << 10
_MAX_HELPED_RANGES = 50_000  # For each helper. Wrong bytes beyond these are blamed on nobody.


@dataclass
class Help:
    """The ranges that one helper supplied, and the other files that were XORed with them."""

    ranges: Intervals = field(default_factory=Intervals)
    coded_with: set[bytes] = field(default_factory=set)


class Partial:
    """The `size` bytes that are to become the file `name`. Until then they lie in memory, which
    saves a write for each piece, or under that name with `.part`.

    `known` has the ranges written so far. None is ever written twice, so bytes that have been
    verified stay as they were. Methods that touch the disk may raise OSError.
    """

    def __init__(self, folder: Folder, name: str, size: int, *, in_memory: bool) -> None:
        self.name, self.size, self.in_memory = name, size, in_memory
        self.known = Intervals()
        self.helped: dict[str, Help] = {}
        self._folder = folder
        self._memory: memoryview | None = None  # Taken when the first byte comes.
        self._has_file = False

    def write(
        self, ranges: list[Range], data: Buffer, helper: str = "", coded_with: Iterable[bytes] = ()
    ) -> int:
        """`data` is the content of these ranges, end to end. Returns how many bytes were new."""
        view, add, size = memoryview(data), self.known.add, self.size
        position = new_bytes = 0
        pieces: list[tuple[int, memoryview]] = []
        for offset, length in joined(ranges):
            if offset + length > size or position + length > len(view):
                self._put(pieces)  # They count as known already.
                raise FormatError("a range lies outside its file or its frame")
            for new, new_length in add(offset, length):
                at = position + new - offset
                pieces.append((new, view[at : at + new_length]))
                new_bytes += new_length
            position += length
        self._put(pieces)
        if pieces and helper:
            help_ = self.helped.setdefault(helper, Help())
            help_.coded_with.update(coded_with)
            for offset, piece in pieces if len(help_.ranges) < _MAX_HELPED_RANGES else ():
                help_.ranges.add(offset, len(piece))
        return new_bytes

    def fill(self, ranges: list[Range], gather: Callable[[list[Range], memoryview], None]) -> None:
        """Write these ranges with what `gather` gives. Long ones are read straight into memory."""
        size = sum(length for _, length in ranges)
        if not self.in_memory or size < _LONG_RANGE_BYTES * len(ranges):
            gather(ranges, data := memoryview(bytearray(size)))
            self.write(ranges, data)
            return
        for offset, length in [gap for one in ranges for gap in self.known.gaps(*one)]:
            gather([(offset, length)], self._own_memory()[offset : offset + length])
            self.known.add(offset, length)

    def read(self, offset: int, length: int) -> Buffer:
        """Any thread may read what is known."""
        if (memory := self._memory) is not None:
            return memory[offset : offset + length]
        return self._folder.read(self.name + PARTIAL, offset, length)

    def gather(self, ranges: Iterable[Range], into: memoryview) -> None:
        if self.in_memory:
            data = b"".join([self.read(*one) for one in ranges])
            into[: len(data)] = data
            return
        with contextlib.closing(self._open()) as blob:
            blob.gather(ranges, into)

    def move_to_disk(self) -> None:
        """If this fails, the bytes are still in memory."""
        if not self.in_memory:
            return
        try:
            self._put_on_disk([(at, self.read(at, length)) for at, length in self.known])
        except OSError:
            self.remove()
            raise
        self.in_memory, self._memory = False, None

    def finish(self, size: int) -> None:
        """Make the first `size` bytes the file `name`."""
        if not self.in_memory:
            with contextlib.closing(self._open()) as blob:
                blob.truncate(size)
            self._folder.rename(self.name + PARTIAL, self.name)
            return
        with contextlib.closing(self._folder.open(self.name, create=True)) as blob:
            try:
                blob.write(0, self.read(0, size))
            except OSError:
                self._folder.remove(self.name)
                raise

    def remove(self) -> None:
        """Take whatever is unfinished off the disk."""
        self._has_file = False
        self._folder.remove(self.name + PARTIAL)

    def _put(self, pieces: list[tuple[int, memoryview]]) -> None:
        if self.in_memory:
            memory = self._own_memory()
            for offset, piece in pieces:
                memory[offset : offset + len(piece)] = piece
        elif pieces:
            self._put_on_disk(pieces)

    def _own_memory(self) -> memoryview:
        if self._memory is None:
            self._memory = memoryview(bytearray(self.size))
        return self._memory

    def _put_on_disk(self, pieces: Iterable[tuple[int, Buffer]]) -> None:
        with contextlib.closing(self._open()) as blob:
            self._has_file = True
            for offset, piece in pieces:
                blob.write(offset, piece)

    def _open(self) -> Blob:
        return self._folder.open(self.name + PARTIAL, create=not self._has_file)
