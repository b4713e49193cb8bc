"""Find where a line of load against cache size bends, so that straight strokes draw it truly.

Such a line is convex, or nearly so. Between two known points it then lies in a triangle: below the
stroke that joins them, and above the two neighbouring strokes, prolonged. A single corner in there
is the triangle's tip, so the tip of the highest triangle is the next point to look at.
"""

import itertools
import time
from collections.abc import Callable, Iterator, Mapping
from fractions import Fraction
from typing import NamedTuple

_MAX_LOOKS = 150

Line = dict[Fraction, Fraction]
"""Loads, by the share of the library that is cached."""


class Corners(NamedTuple):
    """The shares to add, and how far the strokes may still be off, over the highest load."""

    shares: list[Fraction]
    error: float


def find_corners(
    known: Mapping[Fraction, Fraction | float],
    load_at: Callable[[Fraction], Fraction | float | None],
    precision: int,
    limit_s: float,
) -> Corners:
    """To within one part in `precision` of the highest load. `load_at` gives None for no load."""
    line = {share: Fraction(load) for share, load in known.items()}
    peak, end = max(line.values(), default=0) or 1, time.monotonic() + limit_s
    tolerance, tried = Fraction(peak, precision), set(line)
    for looks in itertools.count():
        tips = [tip for tip in _tips(line, precision) if tip[1] not in tried]
        height, share = max(tips, default=(Fraction(0), Fraction(0)))
        if height <= tolerance or looks == _MAX_LOOKS or time.monotonic() >= end:
            break
        tried.add(share)
        if (load := load_at(share)) is not None:
            line[share] = Fraction(load)
    while bends := [bend for bend in _bends(line) if bend[1] not in known]:
        depth, share = min(bends)
        if depth > tolerance:
            break
        del line[share]
    return Corners(sorted(line.keys() - known.keys()), float(height / peak))


def _tips(line: Line, precision: int) -> Iterator[tuple[Fraction, Fraction]]:
    """The height of each stroke's triangle, and a simple share near its tip."""
    strokes = list(itertools.pairwise(sorted(line)))
    slopes = [(line[stop] - line[start]) / (stop - start) for start, stop in strokes]
    for place, (start, stop) in enumerate(strokes):
        width, slope = stop - start, slopes[place]
        turns = [abs(slopes[n] - slope) for n in (place - 1, place + 1) if 0 <= n < len(slopes)]
        if len(turns) < 2:  # At an end the triangle is open on one side, so look in the middle.
            height, part = width * min(turns, default=abs(slope)), Fraction(1, 2)
        elif all(turns):
            part = turns[1] / sum(turns)
            height = width * part * turns[0]
        else:
            continue
        if start < (share := (start + width * part).limit_denominator(precision)) < stop:
            yield height, share


def _bends(line: Line) -> Iterator[tuple[Fraction, Fraction]]:
    """For each inner point: how far it is from the stroke between its neighbours, and its share."""
    shares = sorted(line)
    for before, share, after in zip(shares, shares[1:], shares[2:], strict=False):
        straight = line[before] + (line[after] - line[before]) * (share - before) / (after - before)
        yield abs(line[share] - straight), share
