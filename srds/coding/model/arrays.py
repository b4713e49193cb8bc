"""The array types that planning uses, and exact arithmetic on them."""

from collections.abc import Iterable, Sequence
from fractions import Fraction
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

Ints = NDArray[Any]
"""int64, or Python integers where exact loads outgrow 64 bits."""

Bools = NDArray[np.bool_]
Floats = NDArray[np.float64]
Ranges = tuple[Ints, Ints]
"""Offsets and lengths."""

Amount = int | Fraction
"""A length: whole bytes in a real round, any fraction in an exact plan."""


def integers(values: Iterable[int] | Ints, bound: int) -> Ints:
    """An array in which sums and products up to `bound` are exact."""
    listed = values if isinstance(values, np.ndarray) else list(values)
    return np.asarray(listed, dtype=np.int64 if bound < 1 << 62 else object)


def overlaid(lists: Sequence[Ranges]) -> tuple[Ints, Bools]:
    """All the ranges' edges, and for each stretch between two, which lists cover it."""
    bounds = [(offsets, offsets + lengths) for offsets, lengths in lists]
    # Not `np.unique`, which hashes them first, and takes many times as long as sorting.
    edges = np.sort(np.concatenate([side for pair in bounds for side in pair]))
    edges = np.append(edges[:1], edges[1:][edges[1:] != edges[:-1]])
    inside = np.empty((len(lists), len(edges)), np.bool_)
    for row, pair in zip(inside, bounds, strict=True):
        begun, ended = (np.bincount(edges.searchsorted(at), minlength=len(edges)) for at in pair)
        row[:] = (begun - ended).cumsum() > 0
    return edges, inside[:, :-1].T


def distinct_rows(table: Bools) -> tuple[list[int], Ints]:
    """The distinct rows as bit masks, column 0 highest, and which of them each row is."""
    columns = table.shape[1]
    if columns < 63:
        masks = table @ (1 << np.arange(columns - 1, -1, -1, dtype=np.int64))
        values, inverse = np.unique(masks, return_inverse=True)
        return values.tolist(), inverse
    rows, inverse = np.unique(np.packbits(table, axis=1), axis=0, return_inverse=True)
    return [int.from_bytes(row.tobytes()) >> (-columns % 8) for row in rows], inverse.ravel()


@lru_cache(maxsize=1 << 14)  # A plan meets the same few sets of users again and again.
def bits_of(mask: int) -> tuple[int, ...]:
    """The set bits of a mask, each as a mask, highest first."""
    bits = []
    while mask:
        bits.append(1 << (mask.bit_length() - 1))
        mask ^= bits[-1]
    return tuple(bits)


def mask_of(numbers: Iterable[int]) -> int:
    """A set of numbers as one integer, in which number k is bit k."""
    mask = 0
    for number in numbers:
        mask |= 1 << number
    return mask


def numbers_in(mask: int) -> list[int]:
    """The inverse of `mask_of`, in rising order."""
    numbers = []
    while mask:
        lowest = mask & -mask
        numbers.append(lowest.bit_length() - 1)
        mask ^= lowest
    return numbers
