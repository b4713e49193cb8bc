"""Shrink a linear program by colour refinement.

Rows and columns are coloured until those of one colour have the same bounds or cost, and meet
each other colour alike. Averaging any solution within each colour keeps it feasible and keeps its
cost, so one variable and one row for each colour give the same optimum. This finds whatever
symmetry a round has, without being told what the network is.
"""

import numpy as np
from numpy.typing import NDArray

from srds.coding.model.arrays import Floats, Ints
from srds.coding.solvers.lp import Deadline, LinearProgram

_Hashes = NDArray[np.uint64]

_BLOCK_ENTRIES = 1 << 16  # Temporary arrays stay in the processor's cache.


def shrink(
    program: LinearProgram, deadline: Deadline, labels: Ints | None = None
) -> tuple[LinearProgram, Ints, Ints]:
    """The smaller program, and where in it each original row and each original variable is.

    Rows with different `labels` stay apart.
    """
    row_hashes, column_hashes = _refine(program, deadline, labels)
    first_rows, row_colours = _colours(row_hashes)
    _, colours = _colours(column_hashes)
    is_first = np.zeros(len(row_hashes), bool)
    is_first[first_rows] = True
    kept = is_first[program.rows]
    smaller = LinearProgram(
        np.bincount(colours, program.cost).astype(float),
        program.lower[first_rows],
        program.upper[first_rows],
        row_colours[program.rows[kept]],
        colours[program.columns[kept]],
        program.values[kept],
    )
    return smaller, row_colours, colours


def _refine(
    program: LinearProgram, deadline: Deadline, labels: Ints | None
) -> tuple[_Hashes, _Hashes]:
    """Colours are 64-bit hashes. A collision could cost load, but never makes a plan wrong."""
    rows = _mix(_hash(program.lower) + _mix(_hash(program.upper)))
    if labels is not None:
        rows = _mix(rows + labels.astype(np.uint64))
    columns = _hash(program.cost)
    factors = _hash(program.values)
    factors |= np.uint64(1)
    count = 0
    while True:
        deadline.left_s()
        columns = _absorb(columns, program.columns, rows, program.rows, factors)
        rows = _absorb(rows, program.rows, columns, program.columns, factors)
        before, count = count, int(np.count_nonzero(np.diff(np.sort(rows)))) + 1
        if count == before:
            return rows, columns


def _absorb(own: _Hashes, at: Ints, others: _Hashes, of: Ints, factors: _Hashes) -> _Hashes:
    """Each hash, mixed with those that it shares an entry with. A sum ignores their order."""
    for start in range(0, len(at), _BLOCK_ENTRIES):
        block = slice(start, start + _BLOCK_ENTRIES)
        np.add.at(own, at[block], others[of[block]] * factors[block])
    return _mix(own)


def _colours(hashes: _Hashes) -> tuple[Ints, Ints]:
    """The first member of each colour, and each member's colour, in order of first appearance."""
    ordered = np.sort(hashes)
    distinct = ordered[np.append(True, ordered[1:] != ordered[:-1])]
    labels = np.searchsorted(distinct, hashes)
    first = np.full(len(distinct), len(hashes))
    np.minimum.at(first, labels, np.arange(len(hashes)))
    order = np.argsort(first)
    return first[order], np.argsort(order).astype(np.int32)[labels]


def _hash(values: Floats) -> _Hashes:
    return _mix((values + 0.0).view(np.uint64))  # The sum is a copy, and has no negative zero.


def _mix(hashes: _Hashes) -> _Hashes:
    """The SplitMix64 step, in place."""
    for start in range(0, len(hashes), _BLOCK_ENTRIES):
        block = hashes[start : start + _BLOCK_ENTRIES]
        block += np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            block ^= block >> np.uint64(shift)
            block *= np.uint64(factor)
        block ^= block >> np.uint64(31)
    return hashes
