"""Straight strokes between a line's points give its load at every cache size."""

from collections import defaultdict
from fractions import Fraction

import numpy as np
import pytest

import srds
from srds.report.corners import find_corners
from support.networks import EXAMPLES, PAPER


def lines_of(points):
    lines = defaultdict(dict)
    for point in points:
        lines[point.scheme][point.cache] = point.load
    return lines


def test_the_bound_for_two_users_and_two_files_has_the_known_corners():
    network = srds.Network.from_links({"relay": ["a", "b"]})
    lines = lines_of(srds.curve(network, 2, schemes=["srds"]))
    assert lines["any caches"] == {0: 2, Fraction(1, 2): 1, 1: Fraction(1, 2), 2: 0}
    assert lines["srds"] == {0: 2, 1: Fraction(1, 2), 2: 0}


def test_zewail_yener_has_a_corner_for_each_user_of_a_relay():
    line = lines_of(srds.curve(srds.Network.combination(5, 2), 10, schemes=["zewail-yener"]))
    for held in range(5):
        assert line["zewail-yener"][Fraction(10 * held, 4)] == Fraction(4 - held, 2 * (held + 1))


@pytest.mark.parametrize(
    ("network", "files", "scheme", "settings"),
    [
        (PAPER, 6, "best", {}),
        (PAPER, 6, "zewail-yener", {"relay_cache": 1}),
        (srds.Network.combination(3, 2), 2, "srds", {"placement": "decentralized"}),
        (srds.read_network(EXAMPLES / "offices.toml"), 4, "srds", {}),
    ],
)
def test_a_line_is_right_between_its_points(network, files, scheme, settings):
    drawn = lines_of(srds.curve(network, files, schemes=[scheme], **settings))
    between = [Fraction(step * files, 23) for step in range(1, 23)]
    for point in srds.curve(network, files, schemes=[scheme], caches=between, **settings):
        if len(line := drawn[point.scheme]) > 1:
            caches, loads = (list(map(float, values)) for values in (line, line.values()))
            near = max(loads) * (2e-4 if point.source == "bound" else 5e-3)
            assert np.interp(float(point.cache), caches, loads) == pytest.approx(
                point.load, abs=near
            )


def test_with_unequal_rates_a_curve_is_of_times():
    network = srds.Network.from_links(
        {"a": ["u", "v"], "b": ["u", "v"]}, rates={"a": "100 Mbit/s", "b": "10 Mbit/s"}
    )
    points = srds.curve(network, 2, schemes=["srds", "routing"], caches=[1])
    times = {point.scheme: point.load for point in points if point.quantity == "time"}
    assert (times["srds"], times["any caches"], times["routing"]) == (*[Fraction(5, 11)] * 2, 5)


def test_a_search_that_has_no_time_says_how_far_off_the_line_may_be():
    known = {Fraction(0): 2, Fraction(1, 2): Fraction(1, 2), Fraction(1): 0}
    corners = find_corners(known, pytest.fail, 1000, limit_s=0)
    assert corners == ([], 0.5)
