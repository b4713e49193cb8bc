"""Read a hit where it lies, in the HTTP thread: in a whole cache entry, or in finished downloads.

Nothing here changes the disk or the node. The node may remove or shorten a file at any moment,
and any file may be damaged. So each block is verified, and whatever is amiss is left to the node.

Bytes are copied to the socket. With sendfile they would stay the file's own pages until the client
had read them, and shortening the file could turn verified bytes into zeros.
"""

import contextlib
import functools
import os
from collections.abc import Callable, Generator
from pathlib import Path
from typing import NamedTuple

from blake3 import blake3

from srds.common.http.messages import Chunk, Plenty, length_of
from srds.common.http.sending import CHUNK_BYTES
from srds.common.store.cache_entry import CHECKSUM_BYTES
from srds.common.store.catalogue import Entry, Stripe
from srds.common.store.digest import BLOCK_BYTES, HASH_BYTES, block_range, combine
from srds.user.disk.checked_block import CheckedBlock
from srds.user.disk.open_stripe import stripe_name
from srds.user.node import User

_READING = os.O_RDONLY | getattr(os, "O_NOATIME", 0)  # Noting the time of access is a write too.


class _Place(NamedTuple):
    """A file on this disk that holds a library file's bytes up to `stop`, and then ends with
    `trailer_bytes` of its own."""

    path: str
    stop: int
    trailer_bytes: int


class Hits:
    """`on_used` hears of each downloaded stripe that is read."""

    def __init__(
        self, user: User, cache: Path, downloads: Path, on_used: Callable[[Stripe], None]
    ) -> None:
        self._user, self._on_used = user, on_used
        self._cache, self._downloads = str(cache), str(downloads)

    def has(self, entry: Entry, start: int, stop: int) -> bool:
        """Downloads are judged by the two ends, since a file may have thousands of stripes."""
        finished = self._user.downloads.whole
        return self._is_cached(entry) or all(
            stripe_name(entry.stripe_at(end).id) in finished for end in (start, stop - 1)
        )

    def read_short(self, entry: Entry) -> bytes:
        """All of a file of one block, verified, or nothing. It is much quicker than `read`."""
        try:
            place = self._place_of(entry, 0)
            descriptor = os.open(place.path, _READING)
            try:
                return _verified(descriptor, _shift(descriptor, place), entry, b"", 0)
            finally:
                os.close(descriptor)
        except OSError:
            return b""

    def read(
        self, entry: Entry, start: int, stop: int, hashes: bytes
    ) -> Generator[Chunk, None, None]:
        """Verified bytes, of which the first chunk is plain `bytes`. They end early at a block
        that cannot be had. `hashes` are those of the file's blocks; a single block needs none.

        A block is hashed once. What a slow client cannot take at once is read again later, and
        compared with checksums of the verified bytes.
        """
        verified_to, appetite = start, 0
        with contextlib.suppress(OSError):
            while start < stop:
                place = self._place_of(entry, start)
                descriptor = os.open(place.path, _READING)
                try:
                    shift = _shift(descriptor, place)
                    while start < min(stop, place.stop):
                        block, within = divmod(start, BLOCK_BYTES)
                        if start == verified_to:
                            if not (whole := _verified(descriptor, shift, entry, hashes, block)):
                                return
                            checked = CheckedBlock(whole)
                            data = memoryview(whole)[within : within + stop - start]
                            verified_to += len(data)
                            del whole
                        else:
                            again = functools.partial(_read, descriptor, shift + start - within)
                            data = checked.read(again, within, min(appetite, verified_to - start))
                        chunk = Plenty(data) if appetite else bytes(data[:CHUNK_BYTES])
                        del data  # A paused client must not keep the block alive.
                        yield chunk
                        start += length_of(chunk)
                        appetite = 4 * length_of(chunk)  # A quick client soon gets whole blocks.
                finally:
                    os.close(descriptor)

    def _is_cached(self, entry: Entry) -> bool:
        return self._user.sync.cache.held.get(entry.key, 0) >= entry.size

    def _place_of(self, entry: Entry, position: int) -> _Place:
        if self._is_cached(entry):
            stamp = self._user.sync.catalogue.stamp(self._user.name, entry)
            path = f"{self._cache}/{entry.key.hex()}.{stamp.hex()}"
            return _Place(path, entry.size, CHECKSUM_BYTES)
        self._on_used(stripe := entry.stripe_at(position))
        path = f"{self._downloads}/{stripe_name(stripe.id)}"
        return _Place(path, stripe.offset + stripe.size, 0)


def _shift(descriptor: int, place: _Place) -> int:
    """What to add to a position in the library's file, to find it in this one."""
    return os.lseek(descriptor, -place.trailer_bytes, os.SEEK_END) - place.stop


def _verified(descriptor: int, shift: int, entry: Entry, hashes: bytes, block: int) -> bytes:
    """Nothing if the block does not match its hash."""
    first, length = block_range(block, entry.size)
    found = blake3(data := os.pread(descriptor, length, first + shift)).digest()
    if entry.size <= BLOCK_BYTES:
        matches = combine([found]) == entry.digest
    else:
        matches = found == hashes[block * HASH_BYTES : (block + 1) * HASH_BYTES]
    return data if matches else b""


def _read(descriptor: int, shift: int, offset: int, length: int) -> bytes:
    return os.pread(descriptor, length, shift + offset)
