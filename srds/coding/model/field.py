"""Linear algebra over GF(256), in which a byte is a number and addition is XOR."""

from collections.abc import Sequence
from functools import cache, lru_cache

import numpy as np
from numpy.typing import NDArray

Bytes = NDArray[np.uint8]

NONZERO = 255
MAX_EQUATIONS = 1024  # That a user solves at once, so that no frame can stall it.
_POLYNOMIAL = 0x11D  # x^8 + x^4 + x^3 + x^2 + 1, under which the powers of 2 are all the numbers.
_STRIP_BYTES = 128 << 10  # Of the result, so that it stays in the processor's cache.


@cache
def _powers() -> Bytes:
    powers = [1]
    while len(powers) < NONZERO:
        doubled = powers[-1] << 1
        powers.append(doubled ^ _POLYNOMIAL if doubled > NONZERO else doubled)
    return np.array(powers, np.uint8)


@cache
def _products() -> Bytes:
    logs = np.argsort(_powers())
    table = np.zeros((256, 256), np.uint8)
    table[1:, 1:] = _powers()[(logs[:, None] + logs) % NONZERO]
    return table


def times(left: Bytes, right: Bytes) -> Bytes:
    """Element by element, with numpy's broadcasting."""
    return _products()[left, right]


def dot(left: Bytes, right: Bytes) -> Bytes:
    """The product of two small matrices."""
    return np.asarray(np.bitwise_xor.reduce(times(left[:, :, None], right[None]), axis=1))


def vandermonde(rows: int, columns: int) -> Bytes:
    """A matrix in which any `rows` columns are independent. There can be NONZERO columns."""
    return _powers()[np.outer(np.arange(rows), np.arange(columns)) % NONZERO]


def combine(matrix: Bytes, blocks: Bytes) -> Bytes:
    """The matrix times long blocks of bytes: one block of the result for each of its rows.

    One look-up gives a byte's product with a whole column, so the result is built transposed.
    """
    if matrix.max(initial=0) <= 1:  # Plain XORs need no look-up.
        return np.stack([np.bitwise_xor.reduce(blocks[row > 0]) for row in matrix])
    width = -(-len(matrix) // 8) * 8  # numpy copies rows of whole words fastest.
    tables = np.zeros((matrix.shape[1], 256, width), np.uint8)
    tables[:, :, : len(matrix)] = _products()[matrix.T].transpose(0, 2, 1)
    used = np.flatnonzero(matrix.any(axis=0)).tolist()
    result = np.empty((len(matrix), blocks.shape[1]), np.uint8)
    step = max(_STRIP_BYTES // width, 1)
    for start in range(0, blocks.shape[1], step):
        strip = blocks[:, start : start + step]
        total = np.zeros((strip.shape[1], width), np.uint8)
        for column in used:
            total ^= tables[column].take(strip[column], axis=0)
        result[:, start : start + step] = total[:, : len(matrix)].T
    return result


def null_space(matrix: Bytes) -> Bytes:
    """Rows that span the vectors which the matrix takes to zero."""
    rows, columns = matrix.shape
    reduced, pivots = _reduce(np.hstack([matrix.T, np.eye(columns, dtype=np.uint8)]), rows)
    return reduced[len(pivots) :, rows:]


@lru_cache(maxsize=256)  # Every cut of a message, and every like round, has the same equations.
def isolating(equations: bytes, unknowns: int, wanted: Sequence[int]) -> Bytes | None:
    """The combinations of these rows of coefficients that leave each wanted unknown alone.

    None if the equations do not determine them all.
    """
    matrix = np.frombuffer(equations, np.uint8).reshape(-1, unknowns)
    reduced, pivots = _reduce(np.hstack([matrix, np.eye(len(matrix), dtype=np.uint8)]), unknowns)
    if not set(wanted) <= set(pivots):
        return None
    rows = reduced[[pivots.index(unknown) for unknown in wanted]]
    return rows[:, unknowns:] if np.count_nonzero(rows[:, :unknowns]) == len(wanted) else None


def _reduce(matrix: Bytes, columns: int) -> tuple[Bytes, list[int]]:
    """Gauss-Jordan elimination on the first columns, in place, and the columns of its pivots."""
    products, pivots = _products(), list[int]()
    for column in range(columns):
        top = len(pivots)
        if not len(found := np.flatnonzero(matrix[top:, column])):
            continue
        row = matrix[top + found[0]]
        row = products[np.argmax(products[row[column]] == 1), row]
        matrix[top + found[0]] = matrix[top]
        matrix ^= products[matrix[:, column, None], row]
        matrix[top] = row
        pivots.append(column)
    return matrix, pivots
