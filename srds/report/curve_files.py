"""Write the points of `srds curve` as a table or a figure."""

import csv
import zlib
from collections import defaultdict
from collections.abc import Iterable, Sequence
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from srds.coding.model.arrays import Floats
from srds.coding.schemes import SCHEMES, WITH_ELIMINATION
from srds.common.store.storage import drafted
from srds.report.curves import CLASSIC_BOUND, Point, label_of
from srds.report.figures import save_figure
from srds.report.optimality import ANY_CACHES, PLAIN_CACHES, of_placement
from srds.scenarios.average import Popularity
from srds.scenarios.scenario import Scenario

if TYPE_CHECKING:
    from matplotlib.axes import Axes

CURVE_SUFFIXES = (".png", ".svg", ".csv", ".pdf")
# A scheme's look follows from its name alone, so that it is the same in every figure. Grey is
# left to the bounds.
_COLOURS = [
    f"tab:{name}"
    for name in ["blue", "orange", "green", "red", "purple", "brown", "pink", "olive", "cyan"]
]
_COLOURS += ["#98df8a", "#ff9896", "#c5b0d5", "#f7b6d2"]
_MARKERS = "os^vDP<>X^vD<"
_OWN_COLOURS = ("black", "navy", "darkgreen", "maroon", "magenta", "goldenrod", "teal")
_OWN_MARKERS = "*hpd8"
_BOUND_STYLES = {
    ANY_CACHES: "-",
    PLAIN_CACHES: ":",
}  # The placement's own bound has dashes and dots.
_GAP_STEPS = 500  # Lines cross between their points, and the shading follows them.
_RING: dict[str, Any] = {"fillstyle": "none", "markersize": 10}


class View(NamedTuple):
    """What to show: the lowest and highest load, and whether the loads are averages."""

    loads: tuple[float, float] | None = None
    average: Popularity | None = None

    def shows(self, point: Point) -> bool:
        return not self.loads or self.loads[0] <= point.drawn_load <= self.loads[1]


def write_curve(path: Path, points: Sequence[Point], scenario: Scenario, view: View) -> None:
    if path.suffix.lower() == ".csv":
        _write_csv(path, points, view)
    else:
        _write_figure(path, points, scenario, view)


def _write_csv(path: Path, points: Sequence[Point], view: View) -> None:
    averages = ["average_load", "average_load_exact", "average_load_error"] if view.average else []
    with drafted(path) as draft, open(draft, "w", newline="", encoding="utf-8") as file:
        table = csv.writer(file)
        first = ["scheme", "cache", "load", "load_exact", "source", "note"]
        table.writerow([*first, *averages, "cache_exact", "quantity", "worst_case"])
        for point in filter(view.shows, points):
            row = [label_of(point.scheme), f"{float(point.cache):.6g}", *_cells(point.load)]
            row += [point.source, point.note]
            if averages:
                row += [*_cells(point.average_load), _cells(point.average_load_error)[0]]
            table.writerow([*row, point.cache, point.quantity, str(point.worst_case).lower()])


def _cells(load: Fraction | float | None) -> tuple[str, str]:
    """A load as a decimal, and as a fraction if it is exact."""
    exact = str(load) if isinstance(load, Fraction) else ""
    return ("" if load is None else f"{float(load):.6f}"), exact


def _write_figure(path: Path, points: Sequence[Point], scenario: Scenario, view: View) -> None:
    from matplotlib.figure import Figure  # Imported late: it takes most of a second.
    from matplotlib.ticker import MaxNLocator

    figure = Figure(figsize=(8, 6), dpi=110, layout="constrained")
    axes = figure.subplots()
    lines = _by_scheme(point for point in points if point.source in ("planned", "formula"))
    measured = _by_scheme(point for point in points if point.source == "measured")
    for number, (scheme, own) in enumerate(lines.items()):
        colour, marker = _look(scheme)
        look: dict[str, Any] = {"color": colour, "zorder": 4 - number / len(lines)}  # First on top.
        by_formula = any(point.source == "formula" for point in own)
        caches, loads = _coordinates(own)
        axes.plot(
            caches,
            loads,
            "--" if by_formula else "-",
            marker=marker,
            markersize=3.5,
            linewidth=1.3,
            label=label_of(scheme) + " (closed form)" * by_formula,
            **look,
        )
        if any(errors := [point.average_load_error or 0 for point in own]):
            axes.errorbar(caches, loads, errors, fmt="none", capsize=2, **look)
        axes.plot(*_coordinates(measured[scheme]), "o", **_RING, **look)
    if any(measured.values()):
        axes.plot([], [], "o", color="0.3", label="measured on real processes", **_RING)
    if not view.average:  # The bounds are on the worst case, and an average may be below them.
        _draw_bounds(axes, points, lines, scenario)
    quantity = "max link load (files)"
    if scenario.network.judged_by_time:
        quantity = "time (files at the fastest server link's rate)"
    axes.set_title(_title(scenario, view), parse_math=False)
    axes.set_xlabel("Cache size M (files)")
    axes.set_ylabel(f"Average {quantity}" if view.average else quantity.capitalize())
    caches = [float(point.cache) for point in points]
    if min(caches) < max(caches):
        axes.set_xlim(min(caches), max(caches))
    # network-coding starts far above the rest, and would flatten them if it set the scale.
    peaks = sorted(max(_coordinates(own)[1]) for own in lines.values())
    axes.set_ylim(view.loads or (0, 1.05 * min(peaks[-1], 1.5 * peaks[0]) or 1))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.grid(alpha=0.25)
    # Within a range of loads, the lines may cross any corner.
    figure.legend(fontsize="small", loc="outside lower center", ncols=3, frameon=False)
    save_figure(figure, path)


def _look(scheme: str) -> tuple[str, str]:
    """The colour and the marker."""
    if scheme in (names := [*SCHEMES, *WITH_ELIMINATION]):
        place = names.index(scheme) % len(_COLOURS)
        return _COLOURS[place], _MARKERS[place]
    number = zlib.crc32(label_of(scheme).encode())
    return _OWN_COLOURS[number % len(_OWN_COLOURS)], _OWN_MARKERS[number % len(_OWN_MARKERS)]


def _draw_bounds(
    axes: "Axes", points: Sequence[Point], lines: dict[str, list[Point]], scenario: Scenario
) -> None:
    """Shade from the lowest line down to the highest bound that binds every line."""
    bounds = _by_scheme(p for p in points if p.source == "bound" and p.scheme != CLASSIC_BOUND)
    for name, own in bounds.items():
        style = _BOUND_STYLES.get(name, "-.")
        axes.plot(*_coordinates(own), style, color="0.25", linewidth=1, label=f"bound: {name}")
    # A demand that may not be the worst does not show what can be achieved.
    achieved = [[p for p in own if p.worst_case == scenario.files.equal] for own in lines.values()]
    if not bounds or not any(achieved):
        return
    if any(scheme.place for name, scheme in SCHEMES.items() if name in lines):
        bounds = {ANY_CACHES: bounds[ANY_CACHES]}
    corners = [float(point.cache) for point in points]
    caches = np.union1d(corners, np.linspace(min(corners), max(corners), _GAP_STEPS))
    scope = list(bounds)[-1]  # It assumes most.
    if scope not in (ANY_CACHES, PLAIN_CACHES):
        scope = of_placement(scenario.settings.placement)
    if not scenario.files.equal:
        scope += " and these requests"
    axes.fill_between(
        caches,
        np.fmax.reduce([_drawn_at(caches, own) for own in bounds.values()]),
        np.fmin.reduce([_drawn_at(caches, own) for own in achieved if own]),
        color="0.87",
        linewidth=0,
        label=f"gap: the optimum is in here,\nfor {scope}",
    )


def _drawn_at(caches: Floats, line: Sequence[Point]) -> Floats:
    """The height of a line's strokes, which is not a number beyond its ends."""
    return np.asarray(np.interp(caches, *_coordinates(line), left=np.nan, right=np.nan))


def _by_scheme(points: Iterable[Point]) -> dict[str, list[Point]]:
    lines = defaultdict(list)
    for point in points:
        lines[point.scheme].append(point)
    return lines


def _coordinates(points: Sequence[Point]) -> tuple[list[float], list[float]]:
    return [float(point.cache) for point in points], [float(point.drawn_load) for point in points]


def _title(scenario: Scenario, view: View) -> str:
    network = scenario.network
    parts = [f"H={len(network.relays)}"]
    if network.combination_degree:
        parts.append(f"r={network.combination_degree}")
    parts += [f"K={len(network.users)}", f"N={len(scenario.files.names)}"]
    parts.append(f"{label_of(scenario.settings.placement)} placement")
    if network.unequal_rates:
        parts.append(f"slowest link {min(network.speeds):.3g} of the fastest")
    if network.upload_links:
        ratios = sorted({rate / max(network.server_rates) for rate in network.upload_rates})
        span = " to ".join(dict.fromkeys(f"{ratio:.3g}" for ratio in (ratios[0], ratios[-1])))
        parts.append(f"uplinks {span} times server link")
    if view.average:
        parts.append(f"{view.average} demands")
    return ", ".join(parts)
