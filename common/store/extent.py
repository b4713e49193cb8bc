"""Verified bytes of a file, which a slow client may take little by little."""

import errno
from collections.abc import Callable

from xxhash import xxh3_64_intdigest

from srds.common.model.packing import Buffer

_PIECE_BYTES = 64 << 10


class Extent:
    """`length` bytes from `start` of a file, all within one block. `read_unverified` takes an
    offset in the file and a length."""

    def __init__(
        self, start: int, data: Buffer, read_unverified: Callable[[int, int], Buffer]
    ) -> None:
        self.start, self.length = start, len(data)
        self.data = memoryview(data)
        self._read_unverified = read_unverified
        self._checksums: list[int] = []

    def take(self) -> memoryview:
        """Give up `data`, and keep a checksum of each piece in its place. So a paused client holds
        no memory, and what it reads later need not be hashed as a whole block again."""
        data, self.data = self.data, memoryview(b"")
        self._checksums = _checksums(data)
        return data

    def read_again(self, start: int, length: int) -> memoryview:
        """After `take`, with `start` as an offset in the file. Raises OSError if the bytes have
        gone, or have changed."""
        skipped = start - self.start
        first, stop = skipped // _PIECE_BYTES, -(-(skipped + length) // _PIECE_BYTES)
        offset = first * _PIECE_BYTES
        size = min(stop * _PIECE_BYTES, self.length) - offset
        data = memoryview(self._read_unverified(self.start + offset, size))
        if _checksums(data) != self._checksums[first:stop]:
            raise OSError(errno.EIO, "it was damaged after it had been verified")
        return data[skipped - offset :][:length]


def _checksums(data: memoryview) -> list[int]:
    starts = range(0, len(data), _PIECE_BYTES)
    return [xxh3_64_intdigest(data[start : start + _PIECE_BYTES]) for start in starts]
