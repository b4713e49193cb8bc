"""The functions of the API, and the types that they take and return."""

import contextlib
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from srds.coding.delivery.checking import PlanError as PlanError
from srds.coding.model.demand import Demand as Demand
from srds.coding.model.demand import Want as Want
from srds.coding.model.placement import Placement as Placement
from srds.coding.model.plan import Message as Message
from srds.coding.model.plan import Term as Term
from srds.coding.model.span import Span as Span
from srds.coding.schemes import Planner
from srds.coding.theory.analysis import Analysis as Analysis
from srds.common.model.errors import InputError as InputError
from srds.common.model.errors import SrdsError as SrdsError
from srds.common.model.network import Network as Network
from srds.common.model.units import cache_warnings
from srds.launch.one_round import run_round
from srds.launch.results import RunResult as RunResult
from srds.report import curves
from srds.report.curves import Point as Point
from srds.report.optimality import lower_bounds
from srds.scenarios.average import Popularity, average_load
from srds.scenarios.given_settings import make_settings
from srds.scenarios.network_file import check_path
from srds.scenarios.network_file import read_network as read_network
from srds.scenarios.own_scheme import name_of
from srds.scenarios.scenario import Files, NamedRequest, Scenario
from srds.scenarios.worst_demand import with_worst_demand

Size = str | int | float | Fraction
Library = int | Sequence[int]
"""A number of equal files, or each file's size in bytes."""
Wants = Mapping[str, str | int]

_RATES = ("rate", "upload")  # Given beside the settings, as on the command line.


def place(network: Network, files: Library, cache: Size, **settings: object) -> Placement:
    """The placement for `files`: a count of equal files, or a list of sizes in bytes."""
    return _scenario(network, _numbered(files), None, settings | {"cache": cache}).place()


def plan(
    network: Network,
    files: Library,
    cache: Size,
    *,
    scheme: str | Planner = "srds",
    wants: Wants | None = None,
    average: str | None = None,
    **settings: object,
) -> Analysis:
    """One round's loads. A planner of one's own is checked, and may raise PlanError.

    With `average`, which is "uniform" or such as "zipf:0.8", the result has an `average_load` too.
    """
    popularity = _popularity(average)
    given = settings | {"cache": cache, "scheme": scheme}
    scenario = _scenario(network, _numbered(files), wants, given)
    if wants is None:
        scenario = with_worst_demand(scenario)
    analysis = scenario.analyse()
    if not popularity:
        return analysis
    return average_load(scenario, analysis, popularity).added_to(analysis)


def bounds(
    network: Network, files: Library, cache: Size, *, wants: Wants | None = None, **settings: object
) -> dict[str, Fraction | float]:
    """The lower bounds on the `objective` of `plan`, by what each assumes. Without `wants`, and
    for equal files, they are on the worst case.

    There are none with uploads, since every bound assumes one-way links.
    """
    scenario = _scenario(network, _numbered(files), wants, settings | {"cache": cache})
    if wants is None:
        scenario = replace(scenario, worst_case=scenario.files.equal)
    return {} if scenario.network.has_other_limits else dict(lower_bounds(scenario))


def curve(
    network: Network,
    files: Library,
    *,
    schemes: Iterable[str | Planner] = (),
    caches: Iterable[Size] | None = None,
    average: str | None = None,
    **settings: object,
) -> list[Point]:
    """The points of `srds curve`: each scheme's load at each cache size, and then the bounds."""
    if slips := settings.keys() & {"scheme", "cache"}:
        raise InputError(f"a curve takes a list: write {min(slips)}s=[...]")
    for name, given in (("schemes", schemes), ("caches", () if caches is None else caches)):
        if isinstance(given, str) or not isinstance(given, Iterable):
            raise InputError(f"{name} must be a list, not {given!r}")
    popularity = _popularity(average)
    scenario = _scenario(network, _numbered(files), None, {"solver_s": curves.SOLVER_S} | settings)
    own = dict(scenario.own_functions)
    names = [_register(scheme, own) if callable(scheme) else str(scheme) for scheme in schemes]
    typed = None if caches is None else [str(cache) for cache in caches]
    sizes = (
        curves.usual_caches(scenario)
        if typed is None
        else sorted(set(map(scenario.in_files, typed)))
    )
    if not sizes:
        raise InputError("caches is empty: give at least one size")
    if typed and sizes[-1] <= 1 < len(scenario.files.names):  # Shares, most likely.
        for warning in cache_warnings(typed)[:1]:
            warnings.warn(warning, stacklevel=2)
    scenario = replace(scenario, own_functions=own)
    points = curves.curve_points(
        scenario, names, sizes, popularity, warnings.warn, with_corners=caches is None
    )
    return [point._replace(scheme=curves.label_of(point.scheme)) for point in points]


def run(
    network: Network,
    library: Path | str,
    cache: Size,
    out: Path | str,
    *,
    scheme: str | Planner = "srds",
    wants: Wants | None = None,
    overwrite: bool = False,
    **settings: object,
) -> RunResult:
    """One round on real processes, as `srds run` does it."""
    for name, path in (("library", library), ("out", out)):
        check_path(name, path)
    files = Files.in_library(Path(library), warnings.warn)
    settings |= {"cache": cache, "scheme": scheme}
    for key, kind in (("scheme", "planner"), ("placement", "placement")):
        if callable(function := settings.get(key)):
            settings[key] = name_of(function, kind)
    scenario = _scenario(network, files, wants, settings)
    if wants is None:
        scenario = with_worst_demand(scenario)
    result = run_round(scenario, Path(library), Path(out), overwrite=overwrite)
    return replace(result, notes=[*result.notes, *scenario.notes])


def _numbered(files: object) -> Files:
    if isinstance(files, Integral):
        return Files.numbered(int(files))
    if isinstance(files, Iterable) and not isinstance(files, str | bytes | Mapping):
        with contextlib.suppress(TypeError, ValueError, OverflowError):
            given = list(files)
            if (sizes := [int(size) for size in given]) == given:
                return Files.numbered(len(sizes), sizes)
    raise InputError(f"files must be a whole number, or a list of sizes in bytes; not {files!r}")


def _popularity(average: object) -> Popularity | None:
    return None if average is None else Popularity.parse(str(average))


def _requests(wants: object) -> list[NamedRequest] | None:
    if wants is None:
        return None
    if not isinstance(wants, Mapping) or not all(isinstance(user, str) for user in wants):
        raise InputError(
            f"wants must map users' names to files, as in {{'user-1': 'file-2'}}; not {wants!r}"
        )
    return [NamedRequest(user, str(file), "wants") for user, file in wants.items()]


def _register(function: Callable[..., Any], own: dict[str, Callable[..., Any]]) -> str:
    """Enter a function of one's own in `own`, under a name that can stand in the settings."""
    name = f"function-{len(own) + 1}:{getattr(function, '__name__', 'own')}"
    own[name] = function
    return name


def _scenario(
    network: object, files: Files, wants: Wants | None, given: Mapping[str, object]
) -> Scenario:
    if not isinstance(network, Network):
        raise InputError(
            f"network must be a Network, such as Network.combination(4, 2); not {network!r}"
        )
    if given.get("cache", "") is None:
        raise InputError("cache must be a number of files, or text such as '25%'; not None")
    values = {
        key: value.item() if isinstance(value, np.generic) else value
        for key, value in given.items()
        if value is not None
    }
    own: dict[str, Callable[..., Any]] = {}
    names = {
        key: _register(function, own)
        for key in ("scheme", "placement")
        if callable(function := values.get(key))
    }
    rates = {key: str(values.pop(key)) for key in _RATES if key in values}
    values |= {key: str(values[key]) for key in ("cache", "relay_cache") if key in values}
    settings = make_settings(**values | dict.fromkeys(names))
    scenario = Scenario.of(network.with_defaults(**rates), settings, files, _requests(wants))
    notes = tuple(cache_warnings([settings.cache, settings.relay_cache, *network.caches]))
    for note in notes:
        warnings.warn(note, stacklevel=3)
    return replace(scenario, own_functions=own, notes=notes).with_settings(**names)
