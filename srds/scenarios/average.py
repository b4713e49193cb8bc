"""The mean load of a round in which each user draws its file at random."""

import contextlib
import itertools
import math
import statistics
from collections import Counter
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import cache
from typing import NamedTuple

import numpy as np

from srds.coding.model.placement import Placement
from srds.coding.theory.analysis import Analysis, analyse
from srds.common.model.errors import InputError
from srds.common.model.text import quoted
from srds.scenarios.scenario import Scenario

# The most rounds that are planned for one mean. Six users have 203 patterns.
MAX_ROUNDS = 250
_MAX_EXPONENT = 100  # Far past the point at which everyone wants the first file.

_Number = Fraction | float
_Files = tuple[int, ...]
"""The file of each user who asks."""


class Popularity(NamedTuple):
    """Zipf's law: file i is asked for in proportion to 1 / i^exponent. At 0 it is uniform."""

    exponent: float

    @classmethod
    def parse(cls, text: str) -> "Popularity":
        kind, colon, exponent = "".join(text.lower().split()).partition(":")
        if kind == "uniform" and not colon:
            return cls(0)
        with contextlib.suppress(ValueError):
            if kind == "zipf" and 0 <= float(exponent) <= _MAX_EXPONENT:
                return cls(float(exponent))
        raise InputError(
            f"an average is over uniform or zipf:EXPONENT, such as zipf:0.8, with an exponent from "
            f"0 to {_MAX_EXPONENT}; not {quoted(text)}"
        )

    def __str__(self) -> str:
        return f"Zipf {self.exponent:g}" if self.exponent else "uniform"

    def chances(self, files: int) -> list[float]:
        weights = np.arange(1.0, files + 1) ** -self.exponent
        return list((weights / weights.sum()).tolist())


class Average(NamedTuple):
    """`load` is a fraction if it is exact. `error` is the standard error of a mean over `samples`
    random demands. Both are 0 if every demand was counted."""

    load: _Number
    error: float = 0.0
    samples: int = 0
    notes: tuple[str, ...] = ()

    def to_json(self) -> dict[str, object]:
        return {
            "average_load": round(float(self.load), 6),
            "average_load_exact": str(self.load) if isinstance(self.load, Fraction) else None,
            "average_load_error": round(self.error, 6),
            "average_samples": self.samples,
        }


def average_load(scenario: Scenario, planned: Analysis, popularity: Popularity) -> Average:
    """The mean of the max link load, or with uploads of the time, in the library's largest file.

    The caches and the users who ask are those of the scenario's round, which is `planned`.
    Demands that must have the same load are one pattern, and that is planned once.
    """
    scheme, placement = scenario.scheme(), planned.placement
    users, sizes = list(scenario.wanted), scenario.files.sizes
    files, notes = len(scenario.files.names), dict[str, None]()

    @cache
    def load_of(pattern: _Files) -> _Number:
        wanted = dict(zip(users, pattern, strict=True))
        analysis = analyse(scheme, placement, planned.demand.settings, wanted, sizes)
        notes.update(dict.fromkeys(analysis.notes))
        unit = Fraction(max(sizes[f] for f in pattern), max(sizes) or 1) if sizes else 1
        if scenario.network.upload_links:
            return analysis.time * unit
        load = analysis.max_link_load * unit
        return load if analysis.exact else float(load)

    pattern_of = _pattern_rule(scenario, placement)
    if chances := _all_patterns(pattern_of, len(users), files, popularity):
        mean = sum(chance * load_of(pattern) for pattern, chance in chances.items())
        return Average(mean, notes=tuple(notes))
    random = np.random.default_rng(scenario.settings.seed % 2**64)
    drawn = random.choice(files, (MAX_ROUNDS, len(users)), p=popularity.chances(files))
    loads = [float(load_of(pattern_of(tuple(row)))) for row in drawn.tolist()]
    error = statistics.stdev(loads) / math.sqrt(MAX_ROUNDS)
    return Average(statistics.fmean(loads), error, MAX_ROUNDS, tuple(notes))


def _pattern_rule(scenario: Scenario, placement: Placement) -> Callable[[_Files], _Files]:
    """The function from a demand to its pattern: one demand that stands for all of that load."""
    if len(set(scenario.files.sizes or ())) > 1:
        return _each_demand
    # Only the solvers and planners of one's own look at who wants the same file.
    if not scenario.scheme().checked:
        return _any_demand
    network, settings = scenario.network, scenario.settings
    users_alike = (
        len(network.relays) == len(set(placement.budget.users)) == 1
        and not (network.upload_links or placement.solved or placement.colours)
        and settings.placement == "centralized"
        and ":" not in settings.scheme
    )
    return _how_many_share if users_alike else _who_shares


def _each_demand(files: _Files) -> _Files:
    return files


def _who_shares(files: _Files) -> _Files:
    """Equal files are renumbered as they first appear."""
    numbers: dict[int, int] = {}
    return tuple(numbers.setdefault(file, len(numbers)) for file in files)


def _how_many_share(files: _Files) -> _Files:
    """Where users are alike too, the largest crowd comes first."""
    return tuple(file for file, crowd in enumerate(_crowds(files)) for _ in range(crowd))


def _any_demand(files: _Files) -> _Files:
    return (0,) * len(files)


def _crowds(files: _Files) -> tuple[int, ...]:
    """How many users want each file that is wanted, from the most down."""
    return tuple(sorted(Counter(files).values(), reverse=True))


def _all_patterns(
    pattern_of: Callable[[_Files], _Files], users: int, files: int, popularity: Popularity
) -> dict[_Files, _Number] | None:
    """Each pattern's chance, or None if they are too many."""
    if pattern_of is _any_demand:
        return {(0,) * users: Fraction(1)}
    chances: Sequence[_Number] = (
        popularity.chances(files) if popularity.exponent else [Fraction(1, files)] * files
    )
    if pattern_of is _each_demand:
        if files**users > MAX_ROUNDS:
            return None
        demands = itertools.product(range(files), repeat=users)
        return {demand: math.prod(chances[file] for file in demand) for demand in demands}
    # Each further user joins a crowd or starts one. `ways` counts the partings of users in crowds.
    ways: Counter[_Files] = Counter({(): 1})
    for _ in range(users):
        before, ways = ways, Counter()
        for pattern, count in before.items():
            for file in range(min(len(set(pattern)) + 1, files)):
                ways[pattern_of((*pattern, file))] += count
        if len(ways) > MAX_ROUNDS:
            return None
    apart = _chance_of_crowds(chances)
    return {pattern: count * apart(_crowds(pattern)) for pattern, count in ways.items()}


def _chance_of_crowds(chances: Sequence[_Number]) -> Callable[[tuple[int, ...]], _Number]:
    """The chance that given crowds of these sizes each want one file, and no two the same."""
    kinds = Counter(chances)

    @cache
    def agree(crowd: int) -> _Number:
        return sum(count * chance**crowd for chance, count in kinds.items())

    @cache
    def apart(crowds: tuple[int, ...]) -> _Number:
        """The last crowd wants any file, less the cases in which it is another crowd's."""
        if not crowds:
            return Fraction(1)
        *others, last = crowds
        joined = ([*others[:n], others[n] + last, *others[n + 1 :]] for n in range(len(others)))
        clashes = sum(apart(tuple(sorted(sizes, reverse=True))) for sizes in joined)
        return apart(tuple(others)) * agree(last) - clashes

    return apart
