"""A file's digest: BLAKE3 over the BLAKE3 hashes of its 1 MiB blocks.

With the list of those hashes, a user can verify any block alone.
"""

from collections.abc import Iterable, Iterator

from blake3 import blake3

from srds.common.store.storage import Blob

BLOCK_BYTES = 1 << 20
HASH_BYTES = 32
_HASH_PAGE_BYTES = 1024 * HASH_BYTES  # After a fault, a list goes on from its last whole page.
NO_DIGEST = "none"
"""The header `Srds-Digest` of an origin's response whose body is not sent as it is stored."""


def block_count(size: int) -> int:
    return -(-size // BLOCK_BYTES)


def block_range(block: int, size: int) -> tuple[int, int]:
    return block * BLOCK_BYTES, min(BLOCK_BYTES, size - block * BLOCK_BYTES)


def hash_block(blob: Blob, block: int, size: int) -> bytes:
    return blake3(blob.read(*block_range(block, size))).digest()


def combine(block_hashes: Iterable[bytes]) -> bytes:
    digest = blake3()
    for block_hash in block_hashes:
        digest.update(block_hash)
    return digest.digest()


def hash_pages(hashes: bytes, first_block: int) -> Iterator[bytes]:
    starts = range(first_block * HASH_BYTES, len(hashes), _HASH_PAGE_BYTES)
    return (hashes[start : start + _HASH_PAGE_BYTES] for start in starts)


class BlockHasher:
    """Hashes a file's blocks while it arrives in pieces of any size."""

    def __init__(self) -> None:
        self._hashes, self._block, self._filled = bytearray(), blake3(), 0

    def update(self, data: bytes) -> None:
        rest = memoryview(data)
        while piece := rest[: BLOCK_BYTES - self._filled]:
            self._block.update(piece)
            self._filled, rest = self._filled + len(piece), rest[len(piece) :]
            if self._filled == BLOCK_BYTES:
                self._hashes += self._block.digest()
                self._block, self._filled = blake3(), 0

    def hashes(self) -> bytes:
        """Those of all blocks so far, end to end."""
        return bytes(self._hashes) + (self._block.digest() if self._filled else b"")
