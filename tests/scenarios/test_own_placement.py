import itertools
import json
import runpy
from fractions import Fraction

import pytest

import srds
from support.commands import KIB, invoke, make_library
from support.networks import EXAMPLES, PAPER

FILE = EXAMPLES / "relay_placement.py"
EXAMPLE = f"{FILE}:near_holders"
PAIRS = list(map(frozenset, itertools.combinations(range(6), 2)))


def planned(parts, cache=2, network=PAPER, **settings):
    return srds.plan(network, 6, cache, placement=lambda network, share: parts, **settings)


@pytest.mark.parametrize("part", [Fraction(1, 15), 1 / 15])
def test_the_papers_placement_written_out_has_the_papers_load(part):
    analysis = planned(dict.fromkeys(PAIRS, part))
    assert analysis.max_link_load == Fraction(7, 15) and analysis.exact


def test_a_solvers_noise_is_rounded_to_fit():
    analysis = planned({pair: 1 / 15 + 1e-9 * n for n, pair in enumerate(PAIRS)})
    analysis.check()
    assert analysis.max_link_load == pytest.approx(7 / 15) and not analysis.exact
    layout = analysis.placement.layout(3 * 10**9)
    assert all(sum(n for _, n in layout.held_by_user(user)) <= 10**9 for user in range(6))


def test_the_rest_of_a_file_is_uncached():
    assert planned({}).max_link_load == Fraction(3, 2)
    layout = planned({frozenset({0, 5}): 0.25}).placement.layout(1000)
    assert [layout.held_by_user(user) for user in (0, 1, 5)] == [[(0, 250)], [], [(0, 250)]]


@pytest.mark.parametrize(
    ("parts", "cause"),
    [
        ([(frozenset({0}), 0.1)], "must return a mapping .* not a list"),
        ({(0, 1): 0.1}, r"the key \(0, 1\) must be a frozenset"),
        ({frozenset({"user-1"}): 0.1}, "frozenset of user numbers"),
        ({frozenset({1, 6}): 0.1}, "has user 6, but users are numbered from 0 to 5"),
        ({frozenset({1}): -0.1}, "-0.1, not a number from 0 to 1"),
        ({frozenset({1}): float("nan")}, "nan, not a number"),
        ({frozenset({1}): "1/4"}, "'1/4', not a number"),
        ({frozenset({n}): Fraction(1, 5) for n in range(6)}, "add up to 6/5"),
        ({frozenset({2}): 0.5}, r"user 2 \('user-3'\) would cache 1/2 .* room for 1/3"),
    ],
)
def test_a_wrong_placement_names_its_fault(parts, cause):
    with pytest.raises(srds.InputError, match=f"given the share 1/3: .*{cause}"):
        planned(parts)


def test_each_user_is_held_to_its_own_cache():
    network = srds.Network.from_links({"relay": ["big", "small"]}, caches={"small": "1"})
    with pytest.raises(srds.InputError, match=r"share 1/2: user 1 \('small'\) .* room for 1/6"):
        planned({frozenset({0, 1}): 0.5}, 3, network)


def test_the_example_meets_the_bound_in_plan_and_curve(tmp_path):
    result = json.loads(invoke("plan", "-M", 3, "--placement", EXAMPLE, "--json").stdout)
    assert (result["max_link_load_exact"], result["optimal"]) == ("1/4", True)
    invoke("curve", "--only", "srds", "--placement", EXAMPLE, "--out", tmp_path / "curve.csv")
    assert "srds,2,0.458333,11/24,planned" in (tmp_path / "curve.csv").read_text()


@pytest.mark.parametrize("command", ["plan", "run"])
def test_what_it_prints_stays_out_of_the_json(command, library, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONUNBUFFERED", "1")
    (file := tmp_path / "talks.py").write_text(
        "print('loading')\ndef place(network, share):\n    print('placing')\n    return {}\n"
    )
    make_library(library, [12 * KIB] * 2)
    files = [library, "--out", tmp_path / "out"] if command == "run" else []
    result = invoke(command, *files, "-H2", "-r1", "--placement", f"{file}:place", "--json")
    assert json.loads(result.stdout)["max_link_load"] == 1
    # A run that takes some seconds shows its progress there too.
    printed = [line for line in result.stderr.splitlines() if not line.endswith("]")]
    assert printed == ["loading", "placing"]


@pytest.mark.slow
def test_the_example_runs_on_real_processes(library, tmp_path):
    contents, network = make_library(library, [120 * KIB] * 6), PAPER
    function = runpy.run_path(str(FILE))["near_holders"]
    result = srds.run(network, library, 3, tmp_path / "out", placement=function)
    assert result.max_link_load == pytest.approx(1 / 4, rel=0.001)
    for number, (name, content) in enumerate(contents.items(), 1):
        assert (tmp_path / f"out/user-{number}" / name).read_bytes() == content


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["plan", "--placement", "groupd"], "did you mean 'grouped'"),
        (["plan", "--placement", FILE], "name the placement's function too"),
        (["plan", "--placement", f"{FILE}:absent"], "has no function 'absent'"),
        (["plan", "--placement", "absent.py:f"], "the placement's file 'absent.py' does not exist"),
        (["plan", "--placement", EXAMPLE, "--scheme", "best"], "chooses its own placement"),
        (["estimate", "log", "--placement", EXAMPLE], "only in plan, run and curve"),
    ],
)
def test_a_wrong_option_names_its_fault(arguments, cause):
    assert cause in invoke(*arguments, status=2).stderr


def test_a_function_with_other_arguments_is_refused():
    with pytest.raises(srds.InputError, match="two arguments: network, share"):
        srds.plan(PAPER, 6, 2, placement=lambda network: {})
