import csv
import itertools
import json
import math
from fractions import Fraction

import pytest

import srds
from srds.coding.schemes import SCHEMES, WITH_ELIMINATION
from support.commands import invoke
from support.networks import PAPER

ONE_RELAY = srds.Network.from_links({"relay": ["a", "b", "c", "d"]})
UNEVEN = srds.Network.from_links({"left": ["a", "b", "c"], "right": ["c"]})


def load_of(network, files, demand, scheme):
    wants = {user: file + 1 for user, file in zip(network.users, demand, strict=True)}
    return srds.plan(network, files, "100/3%", scheme=scheme, wants=wants).max_link_load


@pytest.mark.parametrize(
    ("network", "sizes"), [(ONE_RELAY, [6, 6]), (UNEVEN, [6, 6, 6]), (UNEVEN, [6, 3])]
)
def test_the_mean_is_that_of_every_demand_planned_by_itself(network, sizes):
    weights = [rank**-0.8 for rank in range(1, len(sizes) + 1)]
    expected = sum(
        math.prod(weights[file] / sum(weights) for file in demand)
        * load_of(network, sizes, demand, "optimal")
        * max(sizes[file] / max(sizes) for file in demand)
        for demand in itertools.product(range(len(sizes)), repeat=len(network.users))
    )
    found = srds.plan(network, sizes, "100/3%", scheme="optimal", average="zipf:0.8")
    assert (found.average_load, found.average_load_error) == (pytest.approx(expected), 0)


@pytest.mark.parametrize(
    "scheme", [name for name, scheme in (SCHEMES | WITH_ELIMINATION).items() if not scheme.checked]
)
def test_a_scheme_with_no_solver_sends_the_same_whatever_is_asked_for(scheme):
    found = srds.plan(PAPER, 6, 2, scheme=scheme, average="uniform")
    assert found.average_load == found.max_link_load
    assert found.average_load == load_of(PAPER, 6, (0, 1, 0, 2, 1, 0), scheme)


def test_many_patterns_are_sampled_from_the_seed():
    """Routing sends each of five users its whole file, so the mean is known."""
    network = srds.Network.from_links({"relay": list("abcde")})

    def sampled(seed):
        found = srds.plan(network, [1, 2, 3, 4], 0, scheme="routing", average="uniform", seed=seed)
        return found.average_load, found.average_load_error

    mean, error = sampled(1)
    assert sampled(1) == (mean, error) != sampled(2)
    assert error == pytest.approx(math.sqrt(5 * 1.25 / 250) / 4, rel=0.2)
    assert abs(mean - 5 * 2.5 / 4) < 3 * error


def test_the_commands_give_the_average(tmp_path):
    result = json.loads(invoke("plan", "-M", 2, "--average", "uniform", "--json").stdout)
    assert Fraction(result["average_load_exact"]) == Fraction(7, 15)
    assert (result["average_load"], result["average_load_error"]) == (0.466667, 0)
    assert "over Zipf 0.8 demands: 0.4667" in invoke("plan", "--average", "zipf:0.8").stdout
    invoke("curve", "--only", "srds", "--average", "uniform", "--out", tmp_path / "c.csv")
    with open(tmp_path / "c.csv") as file:
        row = next(row for row in csv.DictReader(file) if row["cache"] == "2")
    assert (row["average_load_exact"], row["average_load_error"]) == ("7/15", "0.000000")
    assert "optimal and best use repeated requests" in row["note"]


def test_a_mean_says_when_the_popularity_had_no_effect():
    said = "optimal and best use repeated requests"
    assert said in invoke("plan", "--average", "zipf:3").stderr
    assert said in srds.plan(PAPER, 6, 2, average="zipf:3").notes[0]
    assert srds.plan(ONE_RELAY, 2, 1, scheme="optimal", average="zipf:3").notes == []


@pytest.mark.parametrize("text", ["", "zipf", "zipf:-1", "zipf:nan", "uniform:2", "normal"])
def test_an_unknown_popularity_is_refused(text):
    assert "uniform or zipf:EXPONENT" in invoke("plan", "--average", text, status=2).stderr
