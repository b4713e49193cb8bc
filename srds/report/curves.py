"""Load against cache size: the points of `srds curve`."""

import functools
import time
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from typing import Literal, NamedTuple

from srds.coding.placements.centralized import subfile_count
from srds.coding.schemes import SCHEMES
from srds.coding.theory import formulas
from srds.common.model.errors import InputError, Warn
from srds.launch.generated import run_generated
from srds.launch.results import objective_of
from srds.report.corners import find_corners
from srds.report.optimality import Figure, bounds_to_compute, classic_bound, of_placement
from srds.scenarios.average import IGNORES_REPEATS, Popularity, average_load
from srds.scenarios.scenario import Scenario
from srds.scenarios.worst_demand import with_worst_demand

CLASSIC_BOUND = "cut-set, any placement"
SOLVER_S = 10.0  # The default for each point, since a curve has many.

_MAX_STEPS = 20  # A smaller network has a point at every whole t.
# How closely corners are sought. A stroke between two loads of a scheme can be achieved, by cutting
# each file in two, so it need only look right. A stroke that cuts a bound's corner is no bound.
_SCHEME_PRECISION, _BOUND_PRECISION = 1000, 1_000_000
_MEASURED_SHARES = (Fraction(1, 6), Fraction(1, 3), Fraction(1, 2))
# These two make a message for every subfile, so past this many their closed forms are used.
_CLOSED_FORMS = {"network-coding": formulas.network_coding, "direct": formulas.direct}
_MAX_PLANNED_SUBFILES = 5000

Announce = Callable[[str], object]
Source = Literal["planned", "formula", "bound", "measured"]


class Point(NamedTuple):
    """A scheme's load at one cache size, or a bound: then `scheme` says what the bound assumes.

    `cache` is in files. A load is a fraction if it is exact, and `quantity` says whether it is a
    max link load or a time. `average_load` is over random demands, if that was asked for.
    `worst_case` is true if the load is known to be that of the worst demand.
    """

    scheme: str
    cache: Fraction
    load: Fraction | float
    source: Source
    note: str = ""
    average_load: Fraction | float | None = None
    average_load_error: float | None = None
    quantity: str = "max link load"
    worst_case: bool = False

    @property
    def drawn_load(self) -> Fraction | float:
        return self.load if self.average_load is None else self.average_load


def usual_caches(scenario: Scenario) -> list[Fraction]:
    """Even steps from no cache to the whole library."""
    steps = min(len(scenario.network.users), _MAX_STEPS)
    return [Fraction(step * len(scenario.files.names), steps) for step in range(steps + 1)]


def caches_to_measure(scenario: Scenario, caches: Sequence[Fraction]) -> set[Fraction]:
    aims = (share * len(scenario.files.names) for share in _MEASURED_SHARES)
    return {min(caches, key=lambda cache: abs(cache - aim)) for aim in aims}


def curve_points(
    scenario: Scenario,
    schemes: Sequence[str],
    caches: Sequence[Fraction],
    average: Popularity | None,
    warn: Warn,
    announce: Announce = lambda _: None,
    *,
    with_corners: bool,
) -> list[Point]:
    """Every scheme's points, and the bounds. With no `schemes`, all that suit the placement.

    `with_corners` adds to each line the sizes between `caches` at which it bends.
    """
    for name in schemes:
        scenario.with_settings(scheme=name).scheme()  # A wrong name is refused before any work.
    free = scenario.settings.placement == "centralized"
    schemes = list(dict.fromkeys(schemes)) or [n for n, s in SCHEMES.items() if free or not s.place]
    shares = [cache / len(scenario.files.names) for cache in caches]
    points = []
    for scheme in schemes:
        own = scenario.with_settings(scheme=scheme)
        points += _scheme_line(own, shares, average, warn, announce, with_corners)
    if not points:
        raise InputError("none of these schemes fits this network and placement")
    _warn_of_notes(points, warn)
    if not scenario.network.has_other_limits:  # The bounds know only the server's links.
        announce("computing the bounds")
        points += _bound_lines(scenario, shares, warn, with_corners)
    return points


def measured_points(
    scenario: Scenario, planned: Sequence[Point], file_bytes: int, warn: Warn, announce: Announce
) -> list[Point]:
    """The same points, from runs on real processes."""
    points = []
    for scheme, size, *_ in (point for point in planned if point.source != "bound"):
        announce(f"measuring {scheme}, cache {float(size):g}")
        share = size / len(scenario.files.names)
        here = with_worst_demand(_at(scenario.with_settings(scheme=scheme), share))
        result = run_generated(here, file_bytes)
        load = objective_of(result, scenario.network)
        points.append(_point(here, scheme, load, "measured", result.notes))
    _warn_of_notes(points, warn)
    return points


def label_of(name: str) -> str:
    """A function of one's own goes by its own name, without its file's."""
    return name.rpartition(":")[2]


def _warn_of_notes(points: Sequence[Point], warn: Warn) -> None:
    schemes_by_note: dict[str, list[str]] = {}
    for scheme, note in {point.scheme: point.note for point in points if point.note}.items():
        schemes_by_note.setdefault(note, []).append(scheme)
    for note, schemes in schemes_by_note.items():
        warn(f"{', '.join(schemes)}, at one point or more: {note}")


def _at(scenario: Scenario, share: Fraction) -> Scenario:
    # As a share, since a measured run has files of its own.
    return scenario.with_settings(cache=f"{share * 100}%")


def _point(
    here: Scenario, name: str, load: Figure, source: Source, notes: Sequence[str] = ()
) -> Point:
    cache, quantity = here.in_files(here.settings.cache), formulas.quantity_of(here.network)
    note = "; ".join(notes)
    return Point(name, cache, load, source, note, quantity=quantity, worst_case=here.worst_case)


def _scheme_line(
    scenario: Scenario,
    shares: Sequence[Fraction],
    average: Popularity | None,
    warn: Warn,
    announce: Announce,
    with_corners: bool,
) -> list[Point]:
    settings, points, refusals = scenario.settings, dict[Fraction, Point](), []

    def load_at(share: Fraction) -> Figure | None:
        announce(f"planning {settings.scheme}, cache {float(share):.1%}")
        try:
            points[share] = _planned(with_worst_demand(_at(scenario, share)), average)
        except InputError as error:
            refusals.append(error)
            return None
        return points[share].drawn_load

    # Code of one's own is given only the sizes that were asked for: it may not handle others.
    with_corners = with_corners and ":" not in settings.scheme + settings.placement
    if with_corners:
        inner = (share for share in _whole_t(scenario) if shares[0] < share < shares[-1])
        shares = sorted({*shares, *inner})
    end = time.monotonic() + settings.solver_s
    known = {share: load for share in shares if (load := load_at(share)) is not None}
    if refusals:
        count = f"{len(refusals)} of {len(shares)}"
        warn(f"{settings.scheme} is left out at {count} points: {refusals[0]}")
    left_s = end - time.monotonic() if with_corners else 0
    corners = find_corners(known, load_at, _SCHEME_PRECISION, left_s)
    return [points[share] for share in sorted([*known, *corners.shares])]


def _whole_t(scenario: Scenario) -> set[Fraction]:
    """The first shares at which each byte has a whole number of holders: corners that are known."""
    network = scenario.network
    if scenario.settings.placement != "centralized":
        return set()
    by_relay = scenario.settings.scheme == "zewail-yener"
    counts = set(map(len, network.users_of)) if by_relay else {len(network.users)}
    return {Fraction(t, count) for count in counts for t in range(min(count, _MAX_STEPS))}


def _planned(scenario: Scenario, average: Popularity | None) -> Point:
    scheme, network = scenario.settings.scheme, scenario.network
    if _takes_formula(scenario):
        scenario.check()
        parts = formulas.mixture(len(network.users), scenario.budget().users[0])
        point = _point(scenario, scheme, _CLOSED_FORMS[scheme](network, parts), "formula")
        if not average:
            return point
        return point._replace(note=IGNORES_REPEATS, average_load=point.load, average_load_error=0.0)
    analysis = scenario.analyse()
    if average:
        analysis = average_load(scenario, analysis, average).added_to(analysis)
    source: Source = "formula" if analysis.plan.unlisted else "planned"
    return _point(scenario, scheme, analysis.objective, source, analysis.notes)._replace(
        average_load=analysis.average_load, average_load_error=analysis.average_load_error
    )


def _takes_formula(scenario: Scenario) -> bool:
    """Whether the scheme has a closed form that holds here, and too many messages to plan."""
    network, settings = scenario.network, scenario.settings
    return (
        settings.scheme in _CLOSED_FORMS
        and settings.placement == "centralized"
        and subfile_count(len(network.users), Fraction(1, 2)) > _MAX_PLANNED_SUBFILES
        and len(set(scenario.files.sizes or [1])) == 1
        and not (any(network.caches) or network.has_other_limits or scenario.budget().relay)
    )


def _bound_lines(
    scenario: Scenario, shares: Sequence[Fraction], warn: Warn, with_corners: bool
) -> Iterator[Point]:
    """The bounds on the schemes that take the placement as given, each named by what it assumes."""
    scenario = with_worst_demand(scenario.with_settings(scheme="srds"))
    placement = scenario.settings.placement

    def bounds_at(share: Fraction) -> dict[str, Callable[[], Figure]]:
        here = _at(scenario, share)
        return bounds_to_compute(here) | {CLASSIC_BOUND: functools.partial(classic_bound, here)}

    def load_at(assumes: str, share: Fraction) -> Figure | None:
        compute = bounds_at(share).get(assumes)
        return compute() if compute else None

    for assumes in dict.fromkeys(assumes for share in shares for assumes in bounds_at(share)):
        name = f"cut-set, {placement} placement" if assumes == of_placement(placement) else assumes
        bound_at = functools.cache(functools.partial(load_at, assumes))
        known = {share: load for share in shares if (load := bound_at(share)) is not None}
        limit_s = scenario.settings.solver_s if with_corners else 0
        corners = find_corners(known, bound_at, _BOUND_PRECISION, limit_s)
        if with_corners and corners.error * _SCHEME_PRECISION > 1:
            warn(
                f"between its points, the bound '{name}' may be drawn too high by "
                f"{corners.error:.1%} of its peak: raise --solver-time"
            )
        for share in sorted([*known, *corners.shares]):
            yield _point(_at(scenario, share), name, bound_at(share) or Fraction(0), "bound")
