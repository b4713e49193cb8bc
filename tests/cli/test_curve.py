import csv
import re

import pytest

from srds.coding.schemes import SCHEMES
from support.commands import invoke
from support.networks import EXAMPLES


def curve(tmp_path, *options):
    result = invoke("curve", "--out", tmp_path / "curve.csv", *options)
    with open(tmp_path / "curve.csv") as file:
        return list(csv.DictReader(file)), result.stderr


def test_every_scheme_and_bound_is_drawn(tmp_path):
    rows, _ = curve(tmp_path, "--files", 6)
    at_two = {
        row["scheme"]: (row["load_exact"], row["source"]) for row in rows if row["cache"] == "2"
    }
    assert at_two.keys() >= SCHEMES.keys()
    assert at_two["srds"] == ("7/15", "planned")
    assert at_two["multi-server"] == ("2/3", "planned")
    assert at_two["cut-set, centralized placement"] == ("19/45", "bound")
    assert at_two["any caches"] == ("1/3", "bound")
    assert at_two["caches of plain bytes"] == ("9/23", "bound")


def test_a_scheme_that_does_not_fit_is_left_out_aloud(tmp_path):
    rows, warnings = curve(
        tmp_path, "--network", EXAMPLES / "asymmetric.toml", "--only", "srds,zewail-yener"
    )
    assert "zewail-yener is left out" in warnings
    assert "zewail-yener" not in {row["scheme"] for row in rows}


def test_measured_points_lie_on_the_curve(tmp_path):
    rows, _ = curve(
        tmp_path, "-H", 3, "-M", "3/2", "--scheme", "srds", "--measure", "--file-size", "1MB"
    )
    loads = {
        r["source"]: float(r["load"]) for r in rows if (r["scheme"], r["cache"]) == ("srds", "1.5")
    }
    assert loads["measured"] == pytest.approx(loads["planned"], rel=0.001)


@pytest.mark.parametrize(
    ("name", "sign"),
    [("c.png", b"\x89PNG"), ("c.svg", b"gap: the optimum is in here"), ("c.pdf", b"/FontFile2")],
)
def test_figures(tmp_path, name, sign):
    invoke("curve", "-H", 3, "--only", "srds", "--out", tmp_path / name)
    assert sign in (tmp_path / name).read_bytes()


@pytest.mark.parametrize(
    ("options", "scope"),
    [
        (["--only", "srds", "--placement", "decentralized"], "for the decentralized placement"),
        (["--only", "srds"], "for the centralized placement"),
        (["--only", "srds", "--placement", "grouped"], "for caches of plain bytes"),
        (["--only", "srds,best"], "for any caches"),
    ],
)
def test_the_gap_names_the_caches_whose_optimum_it_holds(tmp_path, options, scope):
    invoke("curve", "-H", 3, *options, "--out", tmp_path / "c.svg")
    assert f">{scope}<" in (tmp_path / "c.svg").read_text()


def test_an_unknown_format_is_refused(tmp_path):
    assert ".png, .svg, .csv" in invoke("curve", "--out", tmp_path / "c.gif", status=2).stderr


def test_with_uploads_it_draws_the_time_and_no_bounds(tmp_path):
    rows, _ = curve(tmp_path, "--only", "routing", "--rate", "1Mbit/s", "--upload", "1Mbit/s")
    assert {row["scheme"] for row in rows} == {"routing"}
    (at_two,) = (row for row in rows if row["cache"] == "2")
    assert (float(at_two["load"]), at_two["quantity"]) == (pytest.approx(0.4, rel=1e-3), "time")


def test_a_scheme_has_its_colour_in_every_figure(tmp_path):
    def colours(*names):
        invoke("curve", "-H", 3, "--only", ",".join(names), "--out", tmp_path / "c.svg")
        legend = (tmp_path / "c.svg").read_text().partition('id="legend_1"')[2]
        return {n: re.findall(r"stroke: (#\w+)", legend.split(f">{n}<")[0])[-1] for n in names}

    first, second = colours("srds", "direct"), colours("direct", "routing")
    assert first["direct"] == second["direct"] not in (first["srds"], second["routing"])


def test_ranges_limit_the_points(tmp_path):
    options = ("--only", "srds", "--cache-range", "25-50%")
    for more, caches in (((), ["1.5", "2", "3"]), (("--load-range", "0.4-0.5"), ["2"])):
        rows, _ = curve(tmp_path, *options, *more)
        assert [row["cache"] for row in rows if row["scheme"] == "srds"] == caches


@pytest.mark.parametrize("option", ["--cache-range", "--load-range"])
@pytest.mark.parametrize("text", ["", "2", "3-1", "-1-2", "1-x"])
def test_a_wrong_range_is_refused(tmp_path, option, text):
    result = invoke("curve", "--out", tmp_path / "c.csv", f"{option}={text}", status=2)
    assert re.search("FROM-TO|not a cache size", result.stderr)


def test_a_range_that_misses_the_curve_says_so(tmp_path):
    out = ("curve", "--only=srds", "--files=6", "--out", tmp_path / "c.csv")
    assert "larger than the library" in invoke(*out, "--cache-range=1-7", status=2).stderr
    assert "no point has a load" in invoke(*out, "--load-range=8-9").stderr
