"""The codes beyond XOR, on real bytes: Reed-Solomon, and the integer sums of `srds-ies`."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from srds.coding.model import reed_solomon
from srds.common.store.precode import Precode

try:
    from reed_solomon_leopard import decode, encode
except ImportError:  # It has no wheel from Python 3.13 on.
    from srds.coding.model.reed_solomon import decode, encode

# A file's symbols are coded a strip of columns at a time, to bound memory. The library works on
# 64-byte columns, so every strip but the last is a multiple of that.
_COLUMN_BYTES = 64
# Small strips stay in the processor's cache, but with many symbols they would take a read for
# every few bytes, so they grow until they are this wide.
_STRIP_BYTES = 2 << 20
_MAX_STRIP_BYTES = 8 << 20
_WIDTH_BYTES = 2048
# The library's decoder takes as long to start as ours takes for this many bytes of a few shares.
_SHORT_BYTES, _FEW_SHARES = 48 << 10, 8

Read = Callable[[int, int], bytes]
"""Gives the bytes at (address, length)."""

Strip = list[tuple[int, bytes]]
"""Bytes to write, each at its address."""


def mds_share_bytes(length: int, needed: int) -> int:
    """The library wants shares of even length."""
    return -(-length // (2 * needed)) * 2


def mds_encode(data: bytes, needed: int, total: int) -> list[bytes]:
    size = mds_share_bytes(len(data), needed)
    shares = [data[i * size : (i + 1) * size].ljust(size, b"\0") for i in range(needed)]
    return shares + (encode(shares, total - needed) if total > needed else [])


def mds_decode(shares: Mapping[int, bytes], needed: int, total: int) -> bytes:
    """The data, with the zeros that padded it, from any `needed` shares by their index."""
    data = {**shares, **_restore(shares, needed, total)}
    return b"".join(data[index] for index in range(needed))


def _restore(shares: Mapping[int, bytes], needed: int, total: int) -> dict[int, bytes]:
    data = {index: share for index, share in shares.items() if index < needed}
    if len(data) == needed:
        return {}
    parity = {index - needed: share for index, share in shares.items() if index >= needed}
    if total == needed + 1 and len(data) == needed - 1 and 0 in parity:
        # A lone parity symbol is the XOR of the data, which is much quicker than any decoder.
        missing = np.frombuffer(parity[0], np.uint8).copy()
        for share in data.values():
            missing ^= np.frombuffer(share, np.uint8)
        return {min(set(range(needed)) - set(data)): missing.tobytes()}
    if needed <= _FEW_SHARES and sum(map(len, shares.values())) <= _SHORT_BYTES:
        return reed_solomon.decode(needed, total - needed, data, parity)
    restored: dict[int, bytes] = decode(needed, total - needed, data, parity)
    return restored


def parity_strips(code: Precode, read: Read) -> Iterator[Strip]:
    """Compute a file's parity symbols from its data symbols."""
    for column, width in _strips(code) if code.parity_bytes else ():
        data = [read(code.address(symbol) + column, width) for symbol in range(code.needed)]
        parity = encode(data, code.total - code.needed)
        yield [(code.address(s) + column, part) for s, part in enumerate(parity, code.needed)]


def recovered_strips(code: Precode, symbols: Sequence[int], read: Read) -> Iterator[Strip]:
    """Compute the missing data symbols from these whole ones, given in rising order."""
    chosen = symbols[: code.needed]
    for column, width in _strips(code) if chosen[-1] >= code.needed else ():
        shares = {symbol: read(code.address(symbol) + column, width) for symbol in chosen}
        restored = _restore(shares, code.needed, code.total)
        yield [(code.address(symbol) + column, part) for symbol, part in restored.items()]


def _strips(code: Precode) -> list[tuple[int, int]]:
    strip = min(max(_STRIP_BYTES, code.total * _WIDTH_BYTES), _MAX_STRIP_BYTES)
    width = max(1, strip // code.total // _COLUMN_BYTES) * _COLUMN_BYTES
    return [(at, min(width, code.symbol_bytes - at)) for at in range(0, code.symbol_bytes, width)]


def guard_bytes(rows: Sequence[Sequence[int]]) -> int:
    """What a mixed block needs beyond the length of its sums, for carries and the sign."""
    return max(sum(map(abs, row)) for row in rows).bit_length() // 8 + 1


def mix(rows: Sequence[Sequence[int]], sums: Sequence[bytes], length: int) -> list[bytes]:
    """One block for each row. Each sum is read as one little-endian integer."""
    numbers = [int.from_bytes(block, "little") for block in sums]
    size = length + guard_bytes(rows)
    return [
        sum(
            factor * number for factor, number in zip(row, numbers, strict=True) if factor
        ).to_bytes(size, "little", signed=True)
        for row in rows
    ]


def unmix(blocks: Sequence[bytes], divisor: int) -> bytes:
    """A user's own sum, padded with zeros, from the blocks of all its relays."""
    total = sum(int.from_bytes(block, "little", signed=True) for block in blocks)
    return (abs(total) // divisor).to_bytes(len(blocks[0]) + len(blocks), "little")
