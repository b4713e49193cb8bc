"""A verified block that a slow client takes little by little, from a disk that is not trusted."""

import errno
from collections.abc import Callable

from xxhash import xxh3_64_intdigest

from srds.common.wire.packing import Buffer
from srds.user.disk.open_stripe import Readable

_PIECE_BYTES = 64 << 10


class CheckedBlock:
    """Keeps a checksum of each piece in place of the bytes, so that a paused client holds no
    memory, and what is read later need not be hashed as a whole block again."""

    def __init__(self, verified: Buffer) -> None:
        self._size, self._sums = len(verified), _sums(verified)

    def read(self, read: Callable[[int, int], bytes], start: int, length: int) -> memoryview:
        """Offsets count from the block's start. Raises OSError if the bytes have changed."""
        first, stop = start // _PIECE_BYTES, -(-(start + length) // _PIECE_BYTES)
        offset = first * _PIECE_BYTES
        data = read(offset, min(stop * _PIECE_BYTES, self._size) - offset)
        if _sums(data) != self._sums[first:stop]:
            raise OSError(errno.EIO, "it was damaged after it had been verified")
        return memoryview(data)[start - offset : start - offset + length]


class CheckedBlob:
    """The verified block that lies at `offset` of a blob."""

    def __init__(self, blob: Readable, offset: int, verified: Buffer) -> None:
        self._blob, self._offset, self._block = blob, offset, CheckedBlock(verified)

    def read(self, offset: int, length: int) -> bytes:
        return bytes(self._block.read(self._read_unchecked, offset - self._offset, length))

    def close(self) -> None:
        self._blob.close()

    def _read_unchecked(self, start: int, length: int) -> bytes:
        return self._blob.read(self._offset + start, length)


def _sums(data: Buffer) -> list[int]:
    view = memoryview(data)
    starts = range(0, len(view), _PIECE_BYTES)
    return [xxh3_64_intdigest(view[start : start + _PIECE_BYTES]) for start in starts]
