import runpy
import subprocess
import sys
from fractions import Fraction

import numpy as np
import pytest

import srds
from support.commands import KIB, make_library
from support.networks import EXAMPLES, PAPER


def test_the_example_scheme_is_short_and_runs_on_real_processes(library, tmp_path):
    contents = make_library(library, [600 * KIB] * 6)
    example = EXAMPLES / "pair_scheme.py"
    assert len(example.read_text().splitlines()) < 50
    printed = subprocess.check_output(
        [sys.executable, example, library, tmp_path / "out"], text=True
    )
    assert printed == "planned: 1/2\nplanned: 7/15\nmeasured: 0.5000\n"
    assert (tmp_path / "out/user-6/file-6").read_bytes() == contents["file-6"]


def test_every_public_name_loads_and_no_node_pays_for_them():
    assert all(getattr(srds, name) for name in srds.__all__)
    assert [name for name in dir(srds) if not name.startswith("_")] == sorted(srds.__all__)
    probe = "import sys, srds.cli.commands.relay; print('numpy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", probe], text=True) == "False\n"


def test_mistakes_are_named(library, tmp_path):
    make_library(library, [1])
    with pytest.raises(srds.InputError, match="placment"):
        srds.plan(PAPER, 6, 2, placment="grouped")
    with pytest.raises(srds.InputError, match="top-level function"):
        srds.run(PAPER, library, 0, tmp_path / "out", scheme=lambda demand: [])
    for call, cause in [
        (lambda: srds.plan(PAPER, 6, 2, wants={0: 1}), "must map users' names"),
        (lambda: srds.plan(PAPER, 6.5, 2), "files must be a whole number"),
        (lambda: srds.plan((4, 2), 6, 2), "must be a Network"),
        (lambda: srds.curve(PAPER, 6, scheme="srds"), r"write schemes=\["),
        (lambda: srds.curve(PAPER, 6, schemes="srds"), "schemes must be a list"),
        (lambda: srds.plan(PAPER, [1.5, 2], 1), "files must be a whole number"),
        (lambda: srds.plan(PAPER, 6, None), "cache must be a number"),
        (lambda: srds.Network.combination(4.0, "2"), "must be whole numbers"),
        (lambda: srds.Network.from_links([("r", ["a"])]), "links must map relays"),
        (lambda: srds.Network.from_links({"r": "alice"}), "to a list of names"),
        (lambda: srds.Network.from_links({"r": [1, 2]}), "to a list of names"),
        (lambda: srds.Network.from_links({"r": ["a"]}, caches={"a": 0.5}), "caches must map"),
        (lambda: srds.Network.from_links({"r": ["a"]}, rates=[100]), "rates must map"),
        (lambda: srds.Network.from_links({"r": ["a"]}, uploads={"a": 5}), "uploads must map"),
        (lambda: srds.read_network(None), "path must be a path"),
        (lambda: srds.run(PAPER, library, 0, None), "out must be a path"),
        (lambda: srds.place(PAPER, 6, 2).layout(-1), "whole number of bytes"),
        (lambda: srds.place(PAPER, 6, 2).layout(30).held_by_user(6), "no user 6"),
        (lambda: srds.place(PAPER, 6, 2).layout(30).held_by_relay("relay-1"), "give its number"),
    ]:
        with pytest.raises(srds.InputError, match=cause):
            call()


def test_a_result_says_what_was_computed():
    with pytest.warns(UserWarning, match="that part of one file"):
        planned = srds.plan(PAPER, 6, 0.25, wants={"user-2": "file-5"})
    assert "write 25%" in planned.notes[0] and planned.cache_shares["user-1"] == Fraction(1, 24)
    assert (planned.wants, planned.worst_case) == ({"user-2": "file-5"}, False)
    with pytest.warns(UserWarning, match="that part of one file"):
        srds.curve(PAPER, 6, schemes=["routing"], caches=[0.25, 0.5])


def test_numpys_numbers_are_numbers():
    network = srds.Network.combination(np.int64(4), np.int64(2))
    for files in (np.int64(6), np.full(6, 1500)):
        planned = srds.plan(network, files, np.float64(2), seed=np.int64(1))
        assert planned.max_link_load == Fraction(7, 15)


def test_bounds_and_curves_are_data():
    assert srds.bounds(PAPER, 6, 2) == {
        "any caches": Fraction(1, 3),
        "caches of plain bytes": Fraction(9, 23),
        "the centralized placement": Fraction(19, 45),
    }
    assert srds.bounds(PAPER, 6, 2, upload="5Mbit/s") == {}
    pairs = runpy.run_path(str(EXAMPLES / "pair_scheme.py"))["pairs"]
    points = srds.curve(PAPER, 6, schemes=["srds", pairs], caches=[2, "50%"])
    loads = {(point.scheme, point.cache): str(point.load) for point in points}
    assert (loads["srds", 2], loads["srds", 3], loads["pairs", 2]) == ("7/15", "3/10", "1/2")
    assert loads["caches of plain bytes", 2] == "9/23"
