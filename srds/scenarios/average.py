"""The mean load of a round in which each user draws its file at random."""

import contextlib
import itertools
import math
import statistics
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import cache
from typing import NamedTuple

import numpy as np

from srds.coding.theory.analysis import Analysis, analyse
from srds.common.model.errors import InputError
from srds.common.model.text import quoted
from srds.scenarios.patterns import (
    MAX_ROUNDS,
    Pattern,
    PatternRule,
    any_demand,
    count_patterns,
    each_demand,
    group_sizes,
    pattern_rule,
)
from srds.scenarios.scenario import Scenario

_MAX_EXPONENT = 100  # Far past the point at which everyone wants the first file.
IGNORES_REPEATS = (
    "this scheme sends no less when users want the same file, so for equal files the mean is the "
    "worst case, whatever the popularity: the schemes optimal and best use repeated requests"
)

_Number = Fraction | float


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

    def added_to(self, analysis: Analysis) -> Analysis:
        remarks = (*analysis.remarks, *self.notes)
        return replace(
            analysis, average_load=self.load, average_load_error=self.error, remarks=remarks
        )

    def to_json(self) -> dict[str, object]:
        return {
            "average_load": round(float(self.load), 6),
            "average_load_exact": str(self.load) if isinstance(self.load, Fraction) else None,
            "average_load_error": round(self.error, 6),
            "average_samples": self.samples,
        }


def average_load(scenario: Scenario, planned: Analysis, popularity: Popularity) -> Average:
    """The mean of what the scheme is judged by, in the library's largest file.

    The caches and the users who ask are those of the scenario's round, which is `planned`.
    """
    scheme, placement = scenario.scheme(), planned.placement
    users, sizes = list(scenario.wanted), scenario.files.sizes
    files, notes = len(scenario.files.names), dict[str, None]()
    if not scheme.uses_repeats:
        notes[IGNORES_REPEATS] = None

    @cache
    def load_of(pattern: Pattern) -> _Number:
        wanted = dict(zip(users, pattern, strict=True))
        analysis = analyse(scheme, placement, planned.demand.settings, wanted, sizes)
        notes.update(dict.fromkeys(analysis.notes))
        unit = Fraction(max(sizes[f] for f in pattern), max(sizes) or 1) if sizes else 1
        return analysis.objective * unit

    pattern_of = pattern_rule(scenario, placement)
    if chances := _all_patterns(pattern_of, len(users), files, popularity):
        mean = sum(chance * load_of(pattern) for pattern, chance in chances.items())
        return Average(mean, notes=tuple(notes))
    random = np.random.default_rng(scenario.settings.seed % 2**64)
    drawn = random.choice(files, (MAX_ROUNDS, len(users)), p=popularity.chances(files))
    loads = [float(load_of(pattern_of(tuple(row)))) for row in drawn.tolist()]
    error = statistics.stdev(loads) / math.sqrt(MAX_ROUNDS)
    return Average(statistics.fmean(loads), error, MAX_ROUNDS, tuple(notes))


def _all_patterns(
    pattern_of: PatternRule, users: int, files: int, popularity: Popularity
) -> dict[Pattern, _Number] | None:
    """Each pattern's chance, or None if they are too many."""
    if pattern_of is any_demand:
        return {(0,) * users: Fraction(1)}
    chances: Sequence[_Number] = (
        popularity.chances(files) if popularity.exponent else [Fraction(1, files)] * files
    )
    if pattern_of is each_demand:
        if files**users > MAX_ROUNDS:
            return None
        demands = itertools.product(range(files), repeat=users)
        return {demand: math.prod(chances[file] for file in demand) for demand in demands}
    if not (ways := count_patterns(pattern_of, users, files)):
        return None
    apart = _chance_of_groups(chances)
    return {pattern: count * apart(group_sizes(pattern)) for pattern, count in ways.items()}


def _chance_of_groups(chances: Sequence[_Number]) -> Callable[[tuple[int, ...]], _Number]:
    """The chance that given groups of these sizes each want one file, and no two the same."""
    kinds = Counter(chances)

    @cache
    def agree(group: int) -> _Number:
        return sum(count * chance**group for chance, count in kinds.items())

    @cache
    def apart(groups: tuple[int, ...]) -> _Number:
        """The last group wants any file, less the cases in which it is another group's."""
        if not groups:
            return Fraction(1)
        *others, last = groups
        joined = ([*others[:n], others[n] + last, *others[n + 1 :]] for n in range(len(others)))
        clashes = sum(apart(tuple(sorted(sizes, reverse=True))) for sizes in joined)
        return apart(tuple(others)) * agree(last) - clashes

    return apart
