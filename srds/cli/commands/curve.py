import re
from collections.abc import Callable
from fractions import Fraction
from pathlib import Path

import click
from click.core import ParameterSource

from srds.cli.basics import PATH, warn
from srds.cli.options import average_option, file_options, network_options, rate_option
from srds.common.model.errors import InputError
from srds.common.model.network import Network
from srds.common.model.settings import Settings
from srds.common.model.text import quoted
from srds.common.model.units import parse_bytes
from srds.launch.launcher import check_process_count
from srds.launch.progress import Progress
from srds.report import curves
from srds.report.curve_files import CURVE_SUFFIXES, View, write_curve
from srds.report.figures import check_output
from srds.scenarios.average import Popularity
from srds.scenarios.scenario import Files, Scenario


@click.command("curve")
@click.option(
    "--out", type=PATH, required=True, metavar="FILE", help="A .png, .svg, .pdf or .csv file."
)
@network_options
@rate_option
@file_options
@click.option("--only", metavar="NAME,NAME", help="These schemes.  [default: all that apply]")
@click.option("--cache-range", metavar="FROM-TO", help="Only these caches, such as 1-3 or 0-50%.")
@click.option("--load-range", metavar="FROM-TO", help="Only these loads, such as 0.2-0.8.")
@average_option
@click.option("--measure", is_flag=True, help="Add points from real runs: three, or the one at -M.")
@click.option(
    "--file-size", default="4MiB", show_default=True, metavar="SIZE", help="For --measure."
)
def command(
    out: Path,
    network: Network,
    settings: Settings,
    files: Files,
    only: str | None,
    cache_range: str | None,
    load_range: str | None,
    average: Popularity | None,
    measure: bool,
    file_size: str,
) -> None:
    """Draw load against cache size for every scheme, and the gap to the lower bounds.

    -M adds a point, and --scheme draws one scheme. The solver gets 10 s for each point, and so
    does the search for each line's corners.

    \b
    Example:
      srds curve -H 4 -r 2 --files 6 --out curve.png
    """
    check_output(out, CURVE_SUFFIXES)
    file_bytes = parse_bytes(file_size)
    if measure and average:
        raise InputError("--measure runs one round, which is no average: give only one of the two")
    if measure:
        check_process_count(network)
    scenario = Scenario.of(network, settings, files)
    if not _given("solver_s"):
        scenario = scenario.with_settings(solver_s=curves.SOLVER_S)
    schemes = [settings.scheme] if _given("scheme") else []
    schemes += [name.strip() for name in only.split(",")] if only else []
    own_cache = {scenario.in_files(settings.cache)} if _given("cache") else set()
    caches = _caches(scenario, own_cache, cache_range)
    view = View(average=average)
    if load_range is not None:
        low, high = _range("--load-range", load_range, Fraction)
        view = View((float(low), float(high)), average)
    with Progress("planning") as progress:
        points = curves.curve_points(
            scenario, schemes, caches, average, warn, progress.update, with_corners=True
        )
        if measure:
            chosen = own_cache or curves.caches_to_measure(scenario, caches)
            planned = [point for point in points if point.cache in chosen]
            points += curves.measured_points(scenario, planned, file_bytes, warn, progress.update)
    if view.loads and not any(map(view.shows, points)):
        warn(f"no point has a load within --load-range {load_range}")
    write_curve(out, points, scenario, view)
    click.echo(f"Wrote {quoted(out)}.")


def _caches(scenario: Scenario, own: set[Fraction], typed_range: str | None) -> list[Fraction]:
    """The usual cache sizes and that of -M. A range keeps those within it, and adds its ends."""
    caches = {*curves.usual_caches(scenario), *own}
    if typed_range is None:
        return sorted(caches)
    low, high = _range("--cache-range", typed_range, scenario.in_files)
    if not all(low <= cache <= high for cache in own):
        raise InputError(f"-M {scenario.settings.cache} is outside --cache-range {typed_range}")
    return sorted({low, high, *(cache for cache in caches if low < cache < high)})


def _range(option: str, text: str, parse: Callable[[str], Fraction]) -> tuple[Fraction, Fraction]:
    ends = [end.strip() for end in re.split(r"-|:|\.\.", text)]
    if len(ends) == 2 and all(ends) and not re.search(r"\d[eE]\d", text):
        # In 10-50%, the unit is meant for both.
        unit = re.sub(r"[\d./ ]", "", ends[1]) * ends[0][-1].isdigit()
        try:
            if (low := parse(ends[0] + unit)) < (high := parse(ends[1])):
                return low, high
        except InputError as error:
            raise InputError(f"{option} {quoted(text)}: {error}") from None
        except (ValueError, ZeroDivisionError):
            pass
    raise InputError(f"{option} {quoted(text)} is not FROM-TO with the lower first, such as 0-1.5")


def _given(option: str) -> bool:
    return click.get_current_context().get_parameter_source(option) != ParameterSource.DEFAULT
