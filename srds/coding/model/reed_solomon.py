"""The code of reed-solomon-leopard in numpy: for short shares, and where that has no wheel.

The symbols are the library's byte for byte, so nodes may mix the two and keep their caches.

Each share is a row of elements of GF(2^16). Down a column they are the values of one polynomial,
each share at its own point, so encoding and decoding are the same job: from the values at some
points, find those at others. The library does it with an FFT. Here it is a matrix product, whose
cost for each byte grows with the number of shares to find; placements have few parity shares.

The library stays beside this, since it is 3 to 50 times as quick on long shares of a small code,
and hundreds of times on a code of a thousand symbols.
"""

from collections.abc import Mapping, Sequence
from functools import cache, lru_cache

import numpy as np
from numpy.typing import NDArray

from srds.coding.model.field import Bytes

Elements = NDArray[np.uint16]
Numbers = NDArray[np.int64]

# These fix the code. An element is written as its coordinates in a Cantor basis of the field.
_POLYNOMIAL = 0x1002D
_BASIS = (
    *(0x0001, 0xACCA, 0x3C0E, 0x163E, 0xC582, 0xED2E, 0x914C, 0x4012),
    *(0x6C98, 0x10D8, 0x6A72, 0xB900, 0xFDB8, 0xFB34, 0xFF38, 0x991E),
)
_ORDER = 65_535  # Of the multiplicative group, so logarithms are taken modulo this.
_LANES = 32  # A column of 64 bytes has the low bytes of 32 elements, then their high bytes.

_FOUND_TOGETHER = 16  # numpy gathers rows of up to 32 bytes as quickly as single elements.
_BATCH_BYTES = 1 << 15  # So that the products of one batch stay in the processor's cache.


def encode(data: Sequence[bytes], parity_count: int) -> list[bytes]:
    """The parity shares. All shares have one even length."""
    wanted = range(len(data), len(data) + parity_count)
    return _find(len(data), parity_count, dict(enumerate(data)), wanted)


def decode(
    data_count: int, parity_count: int, data: Mapping[int, bytes], parity: Mapping[int, bytes]
) -> dict[int, bytes]:
    """The missing data shares, by their index."""
    missing = [index for index in range(data_count) if index not in data]
    if len(parity) < len(missing):
        raise ValueError(f"{len(data) + len(parity)} shares are too few: {data_count} are needed")
    used = {data_count + index: parity[index] for index in sorted(parity)[: len(missing)]}
    found = _find(data_count, parity_count, {**data, **used}, missing)
    return dict(zip(missing, found, strict=True))


def _find(
    data_count: int, parity_count: int, shares: Mapping[int, bytes], wanted: Sequence[int]
) -> list[bytes]:
    """The wanted shares from exactly `data_count` others. Parity is numbered after the data."""
    size = len(next(iter(shares.values())))
    if size % 2 or any(len(share) != size for share in shares.values()):
        raise ValueError("the shares are not all of one even length")
    points, weights = _points_and_weights(data_count, parity_count, tuple(shares))
    columns, known, logs = _to_columns(list(shares.values())), list(shares), _tables()[0]
    found: list[bytes] = []
    for start in range(0, len(wanted), _FOUND_TOGETHER):
        group = list(wanted[start : start + _FOUND_TOGETHER])
        padded = group + group[:1] * (_power_of_two(len(group)) - len(group))
        # Lagrange's formula, in logarithms: w(known) / (w(wanted) * (known - wanted)).
        gaps = logs[points[known, None] ^ points[padded]]
        factors = (weights[known, None] - weights[padded] - gaps) % _ORDER
        found += _from_columns(_product(factors, columns)[..., : len(group)], size)
    return found


@lru_cache(maxsize=32)
def _points_and_weights(
    data_count: int, parity_count: int, known: tuple[int, ...]
) -> tuple[Numbers, Numbers]:
    """Each share's point, and the logarithm of w: the product of its distances to the points
    where the polynomial is unknown. Of data and parity, the kind that comes first is padded to a
    power of two, and the polynomial is zero at the spare points that follow the data."""
    data_room, parity_room = _power_of_two(data_count), _power_of_two(parity_count)
    parity_first = (
        data_count <= parity_count if data_room == parity_room else parity_room < data_room
    )
    if parity_first:
        data_at, parity_at = parity_room, 0
        zeros_end = span = _power_of_two(parity_room + data_count)
    else:
        data_at, parity_at = 0, data_room
        zeros_end, span = data_room, _power_of_two(data_room + parity_count)
    points = np.concatenate([data_at + np.arange(data_count), parity_at + np.arange(parity_count)])
    unknown = np.ones(span, np.int64)
    unknown[points[list(known)]] = unknown[data_at + data_count : zeros_end] = 0
    # Subtraction is XOR, so the sums of logarithms are a convolution under XOR. A point's distance
    # to itself drops out, as the table gives zero the logarithm 0. Since 65,536 is 1 modulo the
    # order, the last factor divides by the span.
    spectrum = _walsh(unknown) * _walsh(_tables()[0][:span]) % _ORDER
    return points, _walsh(spectrum)[points] * (65_536 // span) % _ORDER


def _walsh(values: Numbers) -> Numbers:
    for level in range(len(values).bit_length() - 1):
        left, right = values.reshape(-1, 2, 1 << level).transpose(1, 0, 2)
        values = np.stack([left + right, left - right], axis=1).ravel()
    return values % _ORDER


def _product(factors: Numbers, columns: Bytes) -> Elements:
    """Sum the shares times their factors. The result is by column, lane and wanted share."""
    total = np.zeros((columns.shape[1], _LANES, factors.shape[1]), np.uint16)
    width = _BATCH_BYTES // (2 * _LANES)
    height = max(1, width // max(len(total), 8))
    for top in range(0, len(columns), height):
        table = _multiples(factors[top : top + height])
        rows = 256 * np.arange(2 * len(table)).reshape(-1, 1, 2, 1)
        flat = table.reshape(-1, factors.shape[1])
        for left in range(0, len(total), width):
            batch = columns[top : top + height, left : left + width]
            products = flat.take(batch + rows, axis=0, mode="clip")
            summed = np.bitwise_xor.reduce(products) if len(products) > 1 else products[0]
            total[left : left + width] ^= summed[:, 0] ^ summed[:, 1]
    return total


def _multiples(factors: Numbers) -> Elements:
    """By share, low or high byte, that byte's value and wanted share: the byte times the factor."""
    logs, powers = _tables()
    byte_logs = logs[np.arange(256) << np.array([[0], [8]])]
    table: Elements = powers.take(byte_logs[None, :, :, None] + factors[:, None, None, :])
    table[:, :, 0] = 0
    return table


def _to_columns(shares: Sequence[bytes]) -> Bytes:
    """By share, column, low or high byte, and lane. A short last column is cut in the middle."""
    rows = np.frombuffer(b"".join(shares), np.uint8).reshape(len(shares), -1)
    whole, rest = divmod(rows.shape[1] // 2, _LANES)
    if not rest:
        return rows.reshape(len(shares), whole, 2, _LANES)
    columns = np.zeros((len(shares), whole + 1, 2, _LANES), np.uint8)
    columns[:, :whole] = rows[:, : -2 * rest].reshape(len(shares), whole, 2, _LANES)
    columns[:, whole, :, :rest] = rows[:, -2 * rest :].reshape(len(shares), 2, rest)
    return columns


def _from_columns(elements: Elements, size: int) -> list[bytes]:
    by_share = elements.transpose(2, 0, 1)
    columns = np.empty((*by_share.shape[:2], 2, _LANES), np.uint8)
    columns[:, :, 0], columns[:, :, 1] = by_share, by_share >> 8
    whole, rest = divmod(size // 2, _LANES)
    return [share[:whole].tobytes() + share[whole:, :, :rest].tobytes() for share in columns]


@cache
def _tables() -> tuple[Numbers, Elements]:
    """Each element's logarithm, and the powers twice over, so that a sum needs no remainder."""
    plain, value = [], 1
    for _ in range(_ORDER):
        plain.append(value)
        value = (value << 1) ^ (_POLYNOMIAL if value >> 15 else 0)
    from_coordinates = np.zeros(1, np.int64)
    for vector in _BASIS:
        from_coordinates = np.concatenate([from_coordinates, from_coordinates ^ vector])
    powers = np.argsort(from_coordinates)[plain]
    logs = np.zeros(_ORDER + 1, np.int64)
    logs[powers] = np.arange(_ORDER)
    return logs, np.tile(powers, 2).astype(np.uint16)


def _power_of_two(count: int) -> int:
    return 1 << (count - 1).bit_length()
