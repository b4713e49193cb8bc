import json

import pytest

from support.commands import invoke, make_library
from support.networks import EXAMPLES


def test_json_has_exact_loads_and_no_measurements():
    result = json.loads(invoke("plan", "--files", 6, "-M", 2, "--json", "--explain").stdout)
    assert (result["max_link_load"], result["max_link_load_exact"]) == (0.466667, "7/15")
    assert result["links"][0] == {
        "from": "server",
        "to": "relay-1",
        "load": 0.466667,
        "load_exact": "7/15",
    }
    assert result["links"][-1]["load_exact"] == "1/3" and not {"users", "seconds"} & result.keys()


def test_a_solved_load_is_not_called_exact():
    result = json.loads(invoke("plan", "-M", 2, "--scheme", "best", "--json").stdout)
    assert (result["max_link_load"], result["max_link_load_exact"]) == (0.444444, None)


def test_a_load_that_algorithm_2_only_approaches_is_not_called_exact():
    """The 16/15 of a file that the two users need is spread over three relays."""
    wants = ["--want", "user-1=file-2", "--want", "user-4=file-2"]
    result = json.loads(invoke("plan", *wants, "--json").stdout)
    assert result["max_link_load"] == pytest.approx(16 / 45, rel=1e-4)
    assert {link["load_exact"] for link in result["links"]} == {None}
    assert "Max link load: 0.3556\n" in invoke("plan", *wants).stdout


def test_a_bound_that_is_rounded_is_not_called_exact():
    bounds = json.loads(invoke("plan", "-H", 6, "-r", 3, "-M", 4, "--json").stdout)["bounds"]
    assert [bound["load_exact"] for bound in bounds[:2]] == ["1/2", None]


@pytest.mark.parametrize("scheme", ["srds", "optimal"])
def test_with_unequal_rates_the_verdict_is_on_the_time(tmp_path, scheme):
    """One XOR of half a file, over links that together are 1.1 times the faster."""
    (network := tmp_path / "net.toml").write_text(
        '[relays.a]\nusers = ["u", "v"]\nrate = "100 Mbit/s"\n'
        '[relays.b]\nusers = ["u", "v"]\nrate = "10 Mbit/s"\n'
    )
    options = ["plan", "--network", network, "-M", 1, "--scheme", scheme]
    result = json.loads(invoke(*options, "--json").stdout)
    assert (result["quantity"], result["time"]) == ("time", pytest.approx(5 / 11, rel=1e-4))
    assert result["optimal"] and result["best_bound"]["load_exact"] == "5/11"
    assert "at time 0.4545, 91% less than uncoded routing (5.0000)" in invoke(*options).stdout
    even = invoke(*options[:-2], "--no-balance").stdout
    assert "The time is 5.500 times the best lower bound" in even


def test_only_the_worst_case_is_called_optimal():
    alone = ["plan", "-M", 2, "--want", "user-1=file-1"]
    result = json.loads(invoke(*alone, "--json").stdout)
    assert result["best_bound"]["ratio"] == 1
    assert (result["optimal"], result["worst_case"]) == (None, False)
    assert "optimal" not in invoke(*alone).stdout


def test_explain_lists_the_papers_messages():
    text = invoke("plan", "-M", 2, "--explain").stdout
    assert "W^1_{1,2,3}: B/15\n  T^1_{1,{2,3}} = F_{1,{2,3}}\n" in text
    assert "T^1_{1,{2}} = 1/2 of F_{1,{2,4}}, 1/2 of F_{1,{2,5}}, F_{1,{2,6}}" in text


def test_real_sizes_and_a_lone_request(library):
    make_library(library, {"small": 300, "large": 900})
    wants = ["--want", "user-1=large", "--want", "user-6=small"]
    result = json.loads(invoke("plan", "--library", library, "-M", 0, *wants, "--json").stdout)
    assert [link["load_exact"] for link in result["links"][:4]] == ["1/2", "1/2", "1/6", "1/6"]


def test_a_load_that_meets_a_bound_is_called_optimal_and_no_other():
    assert "optimal for any caches" in invoke("plan", "-M", 1, "--scheme", "best").stdout
    assert (
        "1.125 times the best lower bound, 0.6667 for any caches" in invoke("plan", "-M", 1).stdout
    )
    example = ["--network", EXAMPLES / "asymmetric.toml", "-M", 2, "--json"]
    result = json.loads(invoke("plan", *example).stdout)
    assert result["optimal"] and result["best_bound"]["load_exact"] == "3/10"
    assert not json.loads(invoke("plan", *example, "--no-balance").stdout)["optimal"]


def test_uploads_add_rows_and_a_time_and_show_no_bounds(library, tmp_path):
    make_library(library, {"film": 100_000})
    (network := tmp_path / "net.toml").write_text(
        '[relays.hub]\nusers = ["ann", "bob", "cy"]\n[users.ann]\nupload = 0\n'
        '[users.bob]\ncache = "100%"\nupload = "24 Mbit/s"\n'
    )
    options = ["--network", network, "--library", library, "-M", 0, "--want", "ann=film"]
    options += ["--rate", "8Mbit/s", "--upload", "1Mbit/s"]
    result = json.loads(invoke("plan", *options, "--json").stdout)
    loads = {(link["from"], link["to"]): round(link["load"], 3) for link in result["links"]}
    assert (loads["server", "hub"], loads["bob", "hub"], loads["cy", "hub"]) == (0.25, 0.75, 0)
    assert ("ann", "hub") not in loads and result["bounds"] == []
    assert (round(result["time"], 3), round(result["time_s"], 4)) == (0.25, 0.025)
    text = invoke("plan", *options).stdout
    assert "0.025 s at these rates" in text and "bound" not in text
