"""The search for the tiers' borders and the coded share, and the packing of files into them.

After Ji, Tulino, Llorca and Caire, "Order-optimal rate of caching and coded multicasting with
random demands" (arXiv 1502.03124), with a tier of whole files added in front.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from srds.coding.model.arrays import Bools, Floats, Ints
from srds.coding.model.placement import Budget
from srds.coding.tiers.loads import Cost, LoadModel, StripeLengths

_MAX_LEVELS = 4  # Distinct cache sizes that get a border of their own.
_BORDERS = np.linspace(0, 1, 129)[:-1]  # The parts of a cache that are tried for whole files.
# Each pass skips the files that do not fit. Later passes would add next to nothing.
_PACKING_PASSES = 16


class PackingStage(NamedTuple):
    """One step of packing the caches: the most valuable files that have no budget yet get this
    one, up to `limit_bytes` or until a cache is full."""

    budget: Budget
    limit_bytes: float = math.inf


class FreeSpace(NamedTuple):
    """The bytes that are free in each user's cache, and in each relay's."""

    users: tuple[Fraction, ...]
    relay: Fraction

    @classmethod
    def of(cls, budget: Budget, library_bytes: int) -> "FreeSpace":
        scaled = {share: share * library_bytes for share in set(budget.users)}
        return cls(tuple(map(scaled.__getitem__, budget.users)), budget.relay * library_bytes)

    def fits(self, budget: Budget) -> int:
        """How many bytes of files can be given this budget."""
        pairs = {*zip(self.users, budget.users, strict=True), (self.relay, budget.relay)}
        return min((free // share for free, share in pairs if share), default=0)

    def less(self, budget: Budget, file_bytes: int) -> "FreeSpace":
        pairs = list(zip(self.users, budget.users, strict=True))
        left = {(free, share): free - share * file_bytes for free, share in set(pairs)}
        return FreeSpace(
            tuple(map(left.__getitem__, pairs)), self.relay - budget.relay * file_bytes
        )

    def spread_over(self, file_bytes: int) -> Budget:
        """The same share of all these bytes, as the paper has it."""
        shares = {
            free: min(free / max(file_bytes, 1), Fraction(1)) for free in {*self.users, self.relay}
        }
        return Budget(tuple(map(shares.__getitem__, self.users)), shares[self.relay])


class Caches:
    """The ways in which these caches can hold a file. Unequal ones are sorted into a few levels,
    and a file can be whole from any level up."""

    def __init__(self, full: Budget, degree: int) -> None:
        sizes = sorted(share for share in full.users if share)
        self.levels = sorted(set(sizes))
        if len(self.levels) > _MAX_LEVELS:
            self.levels = sorted({sizes[len(sizes) * n // _MAX_LEVELS] for n in range(_MAX_LEVELS)})
        self._users = full.users
        self.none = Budget((Fraction(0),) * len(full.users))
        self.at_users = [
            Budget(tuple(Fraction(own >= level) for own in full.users)) for level in self.levels
        ]
        # A user reads one symbol from each of `degree` relays, and they make up the file.
        self.at_relays = [Budget(self.none.users, Fraction(1, degree))] if full.relay else []
        self.whole = [*self.at_users[:1], *self.at_relays, *self.at_users[1:]]
        self.coded = functools.cache(self._coded)

    def _coded(self, share: Fraction, level: int) -> Budget:
        """Caches below `level` take a share in proportion to their size."""
        parts = {
            own: max((low for low in self.levels[: level + 1] if low <= own), default=Fraction(0))
            for own in set(self._users)
        }
        return Budget(tuple(share * parts[own] / self.levels[level] for own in self._users))

    def stages(self, coded: Budget, level: int, whole_bytes: float) -> list[PackingStage]:
        """A cache of `level` holds `whole_bytes` whole, and the rest of it is coded. Larger caches
        then take further files whole."""
        parts = np.diff([0, *(float(low / self.levels[level]) for low in self.levels[: level + 1])])
        front = list(map(PackingStage, self.at_users, (whole_bytes * parts).tolist()))
        front[1:1] = map(PackingStage, self.at_relays)
        return [*front, PackingStage(coded), *map(PackingStage, self.whole)]


@functools.lru_cache(maxsize=4)
def caches_of(full: Budget, degree: int) -> Caches:
    """The same object each time, and so the same budgets: equal ones are slow to compare."""
    return Caches(full, degree)


class Search:
    """Finds, for each coded share, the border of the whole files with the least expected load."""

    def __init__(
        self,
        model: LoadModel,
        caches: Caches,
        room: FreeSpace,
        sizes: Ints,
        requests: Floats,
        copy_time: float,
    ) -> None:
        self._model, self._caches, self._copy_time = model, caches, copy_time
        self._free_at_users = [float(room.fits(budget)) for budget in caches.at_users]
        self._free_at_relays = sum(float(room.fits(budget)) for budget in caches.at_relays)
        order = np.argsort(-requests, kind="stable")
        self._edges = np.append(0, sizes[order].cumsum()).astype(float)
        self._asked = np.append(0, (sizes * requests)[order].cumsum())

    def candidates(
        self, shares: Sequence[Fraction], concurrency: float, stripes: StripeLengths
    ) -> Iterator[tuple[float, list[PackingStage]]]:
        """(Expected load, stages), if each other user is busy with the chance `concurrency`."""
        for level in range(len(self._caches.levels)):
            for share in shares:
                coded = self._caches.coded(share, level)
                if self._model.allows(coded):
                    yield self._best_border(coded, level, concurrency, stripes)

    def _best_border(
        self, coded: Budget, level: int, concurrency: float, stripes: StripeLengths
    ) -> tuple[float, list[PackingStage]]:
        """Tries all the `_BORDERS` at once: each array has one value for each. `ends` says where
        each tier ends, in bytes of the library with its most requested files first."""
        caches, model = self._caches, self._model
        free, relays = self._free_at_users, self._free_at_relays
        whole = np.unique(self._at_edge(free[level] * _BORDERS))
        # The smaller caches' whole files come before the relays'; the order matters little here.
        front = [whole * float(low / caches.levels[level]) for low in caches.levels[: level + 1]]
        ends = [front[0], *(end + relays for end in front)]
        ends.append(self._at_edge(ends[-1] + (free[level] - whole) / float(max(coded.users))))
        ends += [ends[-1] + own - free[level] for own in free[level + 1 :]]
        asked = np.diff(
            np.interp([0 * whole, *ends, whole + self._edges[-1]], self._edges, self._asked), axis=0
        )
        lacked = [model.uncoded(budget) for budget in caches.at_users]
        lacked = [lacked[0], 0, *lacked[1 : level + 1], 0, *lacked[level + 1 :], 1]
        plain, in_tier = lacked @ asked, asked[level + 2]
        presence = concurrency * in_tier / np.maximum(in_tier + plain, 1e-300)
        server, unhelped, helped, copies = (
            in_tier * part for part in model.cost(coded, presence, stripes)
        )
        loads = Cost(plain + server, unhelped, helped, plain + copies).busiest(
            concurrency, self._copy_time
        )
        best = int(loads.argmin())
        return float(loads[best]), caches.stages(coded, level, float(whole[best]))

    def _at_edge(self, offsets: Floats) -> Floats:
        """Rounded down to the end of a file."""
        return self._edges[np.searchsorted(self._edges, offsets, side="right") - 1]


def pack(candidates: Ints, sizes: Ints, limit_bytes: int) -> Ints:
    """Those of the candidates that fit, taken in order. A file that does not is passed over."""
    taken = [candidates[:0]]
    for _ in range(_PACKING_PASSES):
        candidates = candidates[sizes[candidates] <= limit_bytes]
        if not len(candidates):
            break
        ends = sizes[candidates].cumsum()
        count = int(np.searchsorted(ends, limit_bytes, side="right"))
        taken.append(candidates[:count])
        limit_bytes, candidates = limit_bytes - int(ends[count - 1]), candidates[count:]
    return np.concatenate(taken)


def fill(
    stages: Sequence[PackingStage],
    orders: Sequence[Ints],
    sizes: Ints,
    left: Bools,
    room: FreeSpace,
) -> tuple[list[Ints], FreeSpace]:
    """The files of each stage, each of which takes those still `left` in its own order."""
    left, chosen = left.copy(), []
    for (budget, limit_bytes), order in zip(stages, orders, strict=True):
        files = pack(order[left[order]], sizes, int(min(limit_bytes, room.fits(budget))))
        left[files] = False
        room = room.less(budget, int(sizes[files].sum()))
        chosen.append(files)
    return chosen, room
