"""Load against cache size: the points of `srds curve`."""

from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from typing import Literal, NamedTuple

from srds.coding.placements.centralized import subfile_count
from srds.coding.schemes import SCHEMES
from srds.coding.theory import bounds, formulas
from srds.common.model.errors import InputError
from srds.common.model.units import CacheSize
from srds.launch.generated import run_generated
from srds.report.optimality import lower_bounds, of_placement
from srds.scenarios.average import Popularity, average_load
from srds.scenarios.scenario import Scenario

CLASSIC_BOUND = "cut-set, any placement"
SOLVER_S = 10.0  # The default for each point, since a curve has many.

_MAX_STEPS = 20  # A smaller network has a point at every whole t.
_MEASURED_SHARES = (Fraction(1, 6), Fraction(1, 3), Fraction(1, 2))
# These two make a message for every subfile, so past this many their closed forms are used.
_CLOSED_FORMS = {"network-coding": formulas.network_coding, "direct": formulas.direct}
_MAX_PLANNED_SUBFILES = 5000

Tell = Callable[[str], object]


class Point(NamedTuple):
    """A scheme's load at one cache size, or a bound: then `scheme` says what the bound assumes.

    `cache` is in files. A load is a fraction if it is exact; with uploads it is the round's time.
    `average_load` is over random demands, if that was asked for.
    """

    scheme: str
    cache: Fraction
    load: Fraction | float
    source: Literal["planned", "formula", "bound", "measured"]
    note: str = ""
    average_load: Fraction | float | None = None
    average_load_error: float | None = None


def in_files(scenario: Scenario, cache: str) -> Fraction:
    """A cache size as typed, in files."""
    files, sizes = len(scenario.files.names), scenario.files.sizes
    return files * CacheSize.parse(cache).share(files, sum(sizes) if sizes else None)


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
    warn: Tell,
    announce: Tell = lambda _: None,
) -> list[Point]:
    """Every scheme's points, and the bounds. With no `schemes`, all that suit the placement."""
    for name in schemes:
        scenario.with_settings(scheme=name).scheme()  # A wrong name is refused before any work.
    free = scenario.settings.placement == "centralized"
    schemes = list(dict.fromkeys(schemes)) or [n for n, s in SCHEMES.items() if free or not s.place]
    points = []
    for scheme in schemes:
        refusals = []
        for cache in caches:
            announce(f"planning {scheme}, cache {float(cache):g}")
            try:
                points.append(_planned(_at(scenario, scheme, cache), cache, average))
            except InputError as error:
                refusals.append(error)
        if refusals:
            warn(f"{scheme} is left out at {len(refusals)} of {len(caches)} points: {refusals[0]}")
    if not points:
        raise InputError("none of these schemes fits this network and placement")
    _warn_of_notes(points, warn)
    if scenario.network.upload_links:  # The bounds assume one-way links.
        return points
    return points + [point for cache in caches for point in _bounds(scenario, cache)]


def measured_points(
    scenario: Scenario, planned: Sequence[Point], file_bytes: int, warn: Tell, announce: Tell
) -> list[Point]:
    """The same points, from runs on real processes."""
    points = []
    for scheme, cache, *_ in (point for point in planned if point.source != "bound"):
        announce(f"measuring {scheme}, cache {float(cache):g}")
        result = run_generated(_at(scenario, scheme, cache), file_bytes)
        timed = scenario.network.upload_links and result.time
        load = timed.files if timed else result.max_link_load
        points.append(Point(scheme, cache, load, "measured", "; ".join(result.notes)))
    _warn_of_notes(points, warn)
    return points


def label_of(name: str) -> str:
    """A function of one's own goes by its own name, without its file's."""
    return name.rpartition(":")[2]


def _warn_of_notes(points: Sequence[Point], warn: Tell) -> None:
    for scheme, note in {point.scheme: point.note for point in points if point.note}.items():
        warn(f"{scheme}, at one point or more: {note}")


def _at(scenario: Scenario, scheme: str, cache: Fraction) -> Scenario:
    # As a share, since a measured run has files of its own.
    share = cache / len(scenario.files.names)
    return scenario.with_settings(scheme=scheme, cache=f"{share * 100}%")


def _planned(scenario: Scenario, cache: Fraction, average: Popularity | None) -> Point:
    scheme, network = scenario.settings.scheme, scenario.network
    if _takes_formula(scenario):
        scenario.check()
        parts = formulas.mixture(len(network.users), cache / len(scenario.files.names))
        point = Point(scheme, cache, _CLOSED_FORMS[scheme](network, parts), "formula")
        # These schemes send the same whatever is asked for.
        return point._replace(average_load=point.load, average_load_error=0.0) if average else point
    analysis = scenario.analyse()
    busiest = analysis.max_link_load if analysis.exact else float(analysis.max_link_load)
    mean = average and average_load(scenario, analysis, average)
    return Point(
        scheme,
        cache,
        analysis.time if network.upload_links else busiest,
        "formula" if analysis.plan.unlisted else "planned",
        "; ".join(dict.fromkeys([*analysis.notes, *(mean.notes if mean else ())])),
        mean.load if mean else None,
        mean.error if mean else None,
    )


def _takes_formula(scenario: Scenario) -> bool:
    """Whether the scheme has a closed form that holds here, and too many messages to plan."""
    network, settings = scenario.network, scenario.settings
    return (
        settings.scheme in _CLOSED_FORMS
        and settings.placement == "centralized"
        and subfile_count(len(network.users), Fraction(1, 2)) > _MAX_PLANNED_SUBFILES
        and len(set(scenario.files.sizes or [1])) == 1
        and not (any(network.caches) or network.upload_links or scenario.budget().relay)
    )


def _bounds(scenario: Scenario, cache: Fraction) -> Iterator[Point]:
    """The bounds on the schemes that take the placement as given, each named by what it assumes."""
    here = _at(scenario, "srds", cache)
    placement = here.settings.placement
    for assumes, load in lower_bounds(here):
        name = f"cut-set, {placement} placement" if assumes == of_placement(placement) else assumes
        yield Point(name, cache, load, "bound")
    cuts = bounds.Cuts(here.network, here.budget(), here.wanted, here.files.sizes)
    classic = cuts.least_load(bounds.cut_set(len(here.files.names)))
    yield Point(CLASSIC_BOUND, cache, classic, "bound")
