"""Linear programs as arrays, and the one place that calls HiGHS."""

import time
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from srds.coding.model.arrays import Floats, Ints

Options = dict[str, str | int | float]


class LimitReached(Exception):
    """A program is too large or too slow. The text says which, for a person to read."""


class Deadline:
    """The time that is left for all the programs of one plan or one placement."""

    def __init__(self, limit_s: float) -> None:
        self._limit_s = limit_s
        self._end = time.monotonic() + limit_s

    @property
    def reason(self) -> str:
        return f"the solver reached its time limit of {self._limit_s:g} s"

    def left_s(self) -> float:
        """Raises LimitReached if there is none."""
        if (left := self._end - time.monotonic()) <= 0:
            raise LimitReached(self.reason)
        return left


def check_size(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise LimitReached(f"the linear program has more than {limit:,} {what}")


class LinearProgram(NamedTuple):
    """A linear program: minimise `cost` times x, for x >= 0 with `lower` <= A x <= `upper`.

    A has `values` at (`rows`, `columns`). Entries at the same place add up.
    """

    cost: Floats
    lower: Floats
    upper: Floats
    rows: Ints
    columns: Ints
    values: Floats


class Builder:
    """Collects a program block by block. New rows and columns are known by their numbers."""

    def __init__(self) -> None:
        self._cost: list[Floats] = []
        self._bounds: list[tuple[Floats, Floats]] = []
        self._entries: list[tuple[Ints, Ints, Floats]] = []
        self._row_count = self._column_count = 0

    def columns(self, count: int, cost: float = 0.0) -> Ints:
        self._cost.append(np.broadcast_to(float(cost), count))
        self._column_count += count
        return np.arange(self._column_count - count, self._column_count, dtype=np.int32)

    def rows(self, count: int, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf) -> Ints:
        low, high = (np.broadcast_to(np.asarray(bound, float), count) for bound in (lower, upper))
        self._bounds.append((low, high))
        self._row_count += count
        return np.arange(self._row_count - count, self._row_count, dtype=np.int32)

    def add(self, rows: ArrayLike, columns: ArrayLike, values: ArrayLike) -> None:
        """The three broadcast against each other."""
        row, column, value = np.broadcast_arrays(rows, columns, np.asarray(values, float))
        self._entries.append((row.reshape(-1), column.reshape(-1), value.reshape(-1)))

    def program(self) -> LinearProgram:
        lower, upper = map(np.concatenate, zip(*self._bounds, strict=True))
        rows, columns, values = map(np.concatenate, zip(*self._entries, strict=True))
        return LinearProgram(np.concatenate(self._cost), lower, upper, rows, columns, values)


class Solution(NamedTuple):
    """The solver's last point. If a `limit` stopped it, that may be infeasible."""

    values: Floats
    duals: Floats
    objective: float
    limit: str


class Solver:
    """A program that can gain columns and be solved again from its last basis."""

    def __init__(self, program: LinearProgram, **options: str | int | float) -> None:
        import highspy  # Only a server that solves should pay for loading it.

        self._statuses = highspy.HighsModelStatus
        self._highs = highspy.Highs()  # type: ignore[no-untyped-call]
        for name, value in {"output_flag": False, "threads": 1, **options}.items():
            self._highs.setOptionValue(name, value)
        self._row_count = len(program.lower)
        none = np.zeros(0, np.int32)
        self._highs.addRows(
            self._row_count, program.lower, program.upper, 0, none, none, np.zeros(0)
        )
        self.add_columns(program.cost, program.rows, program.columns, program.values)

    def add_columns(self, cost: Floats, rows: Ints, columns: Ints, values: Floats) -> None:
        """`columns` counts from the first new one."""
        cells, where = np.unique(
            columns.astype(np.int64) * self._row_count + rows, return_inverse=True
        )
        count = len(cost)
        self._highs.addCols(
            count,
            cost,
            np.zeros(count),
            np.full(count, np.inf),
            len(cells),
            np.searchsorted(cells, np.arange(count) * self._row_count).astype(np.int32),
            (cells % self._row_count).astype(np.int32),
            np.bincount(where, values).astype(float),
        )

    def prove(self, deadline: Deadline) -> Solution:
        """The optimum, or LimitReached."""
        if (solution := self.solve(deadline)).limit:
            raise LimitReached(solution.limit)
        return solution

    def solve(self, deadline: Deadline) -> Solution:
        """HiGHS runs without the interpreter's lock, so other threads go on meanwhile."""
        highs, statuses = self._highs, self._statuses
        limits = {
            statuses.kOptimal: "",
            statuses.kTimeLimit: deadline.reason,
            statuses.kIterationLimit: "the solver reached its limit on iterations",
        }
        # Every program here has an optimum, but presolve can lose it among very unequal lengths.
        for presolve in ("choose", "off"):
            highs.setOptionValue("presolve", presolve)
            highs.setOptionValue("time_limit", highs.getRunTime() + deadline.left_s())
            self._run()
            if (status := highs.getModelStatus()) in limits:
                break
        else:
            raise LimitReached(f"the solver gave up ({highs.modelStatusToString(status)})")
        found = highs.getSolution()
        values = np.array(found.col_value)
        if not (found.value_valid and np.isfinite(values).all()):
            raise LimitReached(limits[status] or "the solver gave no solution")
        objective = highs.getInfo().objective_function_value
        return Solution(np.maximum(values, 0), np.array(found.row_dual), objective, limits[status])

    def _run(self) -> None:
        """HiGHS keeps a pool of workers for each calling thread, and refuses a program that asks
        for another number of them. So neither take over the caller's pool, nor leave ours."""
        self._highs.resetGlobalScheduler(True)
        try:
            self._highs.run()
        finally:
            self._highs.resetGlobalScheduler(True)
