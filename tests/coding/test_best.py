"""The placement of `best`: reference loads, budgets, symbols, fallbacks and storage."""

from dataclasses import replace
from fractions import Fraction
from functools import partial

import pytest

from srds.coding.best import best_placement
from srds.coding.model.demand import Demand, File, Request, build_demand
from srds.coding.model.placement import Budget, Placement
from srds.coding.optimal import time_taken
from srds.coding.placements.stored_placement import dump_placement, load_placement
from srds.coding.schemes import SCHEMES, budget_for, deliver, place
from srds.coding.solvers.lp import Deadline
from srds.coding.solvers.placement_program import Problem, solve_directly
from srds.coding.theory.analysis import Analysis, analyse
from srds.common.model.errors import InputError, SrdsError
from srds.common.model.intervals import Intervals
from srds.common.model.network import Network
from srds.common.model.settings import Settings

SIZE = 32 << 20
BEST = Settings(scheme="best")
UNEVEN = Network.from_links(
    dict(zip("abcde", map(list, ["123", "134", "145", "345", "2356"]), strict=True)),
    rates={"a": "40 Mbit/s", "b": "100 Mbit/s"},
    caches={"1": "55%", "4": "0", "6": "100%"},
)


def placed(network: Network, settings: Settings) -> Placement:
    budget = budget_for(network, settings, len(network.users), None)
    return place(SCHEMES[settings.scheme], network, budget, settings)


def planned(placement: Placement, scheme: str = "best") -> Analysis:
    wanted = {user: user for user in range(len(placement.network.users))}
    return analyse(SCHEMES[scheme], placement, BEST, wanted)


def full_round(placement: Placement, size: int = SIZE, network: Network | None = None) -> Demand:
    users = range(len(placement.network.users))
    files = dict.fromkeys(users, File(placement.layout(size)))
    requests = [Request(user, user) for user in users]
    return build_demand(placement, network or placement.network, files, requests, BEST)


def real_time(demand: Demand, scheme: str = "best") -> Fraction:
    plan = deliver(replace(SCHEMES[scheme], checked=True), demand)
    return time_taken(demand, plan.messages).server / demand.layouts[0].size


def cached_shares(placement: Placement, size: int) -> list[Fraction]:
    layout, users = placement.layout(size), range(len(placement.network.users))
    return [Fraction(sum(length for _, length in layout.held_by_user(u)), size) for u in users]


def assert_within_budget(placement: Placement) -> None:
    edge = max(placement.small_below, 2)
    for size in (1, 7, 1000, edge - 1, edge, edge + 1, 123_457, SIZE, (5 << 30) + 1):
        pairs = zip(cached_shares(placement, size), placement.budget.users, strict=True)
        assert all(used <= allowed for used, allowed in pairs)


@pytest.mark.parametrize(
    ("relays", "degree", "cache", "plain", "load"),
    [
        (4, 2, 2, 0.4583, 0.4444),
        (5, 2, 3, 0.5667, 0.5167),
        (5, 3, 4, 0.3000, 0.2965),
        (6, 2, 4, 0.6667, 0.6000),
        pytest.param(6, 3, 4, 0.7114, 0.7049, marks=pytest.mark.slow),
        pytest.param(6, 3, 10, 0.2398, 0.2373, marks=pytest.mark.slow),
    ],
)
def test_reference_loads(
    relays: int, degree: int, cache: int, plain: float, load: float, monkeypatch: pytest.MonkeyPatch
) -> None:
    network = Network.combination(relays, degree)
    placement = placed(network, Settings(scheme="best", cache=str(cache)))
    analysis = planned(placement)
    analysis.check()
    assert analysis.max_link_load == pytest.approx(load, rel=1e-3)
    assert not analysis.exact and not analysis.notes
    assert real_time(full_round(placement)) == pytest.approx(load, rel=1e-3)
    assert_within_budget(placement)
    monkeypatch.setattr("srds.coding.best.Problem", partial(Problem, precode=False))
    uncoded = best_placement(network, placement.budget, BEST)
    assert not uncoded.layout(SIZE).codes
    assert planned(uncoded).max_link_load == pytest.approx(plain, rel=1e-3)


@pytest.mark.parametrize(("precode", "load"), [(True, 0.5167), (False, 0.5667)])
def test_the_direct_program_agrees_with_the_orbits(precode: bool, load: float) -> None:
    problem = Problem(Network.combination(5, 2), [0.3] * 10, precode=precode)
    assert solve_directly(problem, Deadline(60)).time == pytest.approx(load, rel=1e-3)


@pytest.mark.parametrize(("relays", "degree", "load"), [(4, 2, "2/3"), (6, 3, "8/5")])
def test_small_caches_use_elimination(relays: int, degree: int, load: str) -> None:
    placement = placed(Network.combination(relays, degree), Settings(scheme="best", cache="1"))
    assert planned(placement).max_link_load <= Fraction(load)


def test_the_curve_is_convex_and_under_every_other_scheme() -> None:
    network, loads = Network.combination(4, 2), []
    for halves in range(13):
        settings = Settings(scheme="best", cache=f"{halves}/2")
        loads.append(planned(placed(network, settings)).max_link_load)
        for scheme in SCHEMES:
            other = placed(network, Settings(scheme=scheme, cache=settings.cache))
            assert loads[-1] <= planned(other, scheme).max_link_load
    assert all(2 * loads[i] <= loads[i - 1] + loads[i + 1] + 1e-6 for i in range(1, 12))


def test_own_caches_and_rates() -> None:
    placement = placed(UNEVEN, BEST)
    assert placement.solved and not placement.note
    assert_within_budget(placement)
    shares = [float(share) for share in placement.budget.users]
    bound = solve_directly(Problem(UNEVEN, shares), Deadline(60)).time
    assert real_time(full_round(placement)) == pytest.approx(bound, rel=3e-3)
    assert bound < 0.9 * real_time(full_round(placed(UNEVEN, Settings())), "optimal")


@pytest.mark.parametrize("relay_cache", ["0", "1/2"])
def test_files_too_short_for_the_code_are_still_cached(relay_cache: str) -> None:
    settings = Settings(scheme="best", cache="3", relay_cache=relay_cache)
    placement = placed(Network.combination(5, 2), settings)
    size = placement.small_below - 1
    assert not placement.layout(size).pools and placement.layout(size + 1).pools
    assert_within_budget(placement)
    for either in (size, size + 1):
        assert min(cached_shares(placement, either)) > 0.2
        real_time(full_round(placement, either))


def test_relay_caches_lower_the_load() -> None:
    settings = Settings(scheme="best", cache="2", relay_cache="1")
    analysis = planned(placed(Network.combination(4, 2), settings))
    analysis.check()
    assert analysis.max_server_link_load < Fraction(1, 5)
    assert analysis.max_user_link_load <= Fraction(1, 3) + 1e-6


def test_a_failed_relay_leaves_a_round_that_decodes() -> None:
    network = Network.combination(5, 2)
    placement = placed(network, Settings(scheme="best", cache="3"))
    demand = full_round(placement, SIZE, network.with_links(set(network.links[4:])))
    assert real_time(demand) <= real_time(demand, "srds")


def test_only_whole_symbols_count_and_begun_ones_are_finished() -> None:
    placement = placed(Network.combination(6, 2), Settings(scheme="best", cache="4"))
    layout = placement.layout(SIZE)

    def lacked(received: Intervals | None, cached_by: frozenset[int] | None = None) -> int:
        files, requests = {0: File(layout, cached_by)}, [Request(0, 0, received)]
        demand = build_demand(placement, placement.network, files, requests, BEST)
        real_time(demand, "srds")
        return int(demand.wants[0].missing().length)

    code, held = layout.pools[0], Intervals(layout.held_by_user(0))
    assert lacked(None) == SIZE - held.total
    assert lacked(None, frozenset({1})) == SIZE
    starts = [code.address(s) for s in range(code.total) if s not in code.whole_symbols(held)]
    assert lacked(Intervals([(starts[-1], code.symbol_bytes)])) == lacked(None) - code.symbol_bytes
    short = code.needed - len(code.whole_symbols(held))
    assert len(starts) > short
    assert lacked(Intervals((start + 5, 100) for start in starts)) == lacked(None) - 100 * short


def test_a_large_network_takes_the_best_other_placement() -> None:
    placement = placed(Network.combination(8, 2), Settings(scheme="best", cache="2/7"))
    assert "more than 21 users" in placement.note and not placement.solved
    for scheme, kind in (("srds", "grouped"), ("srds", "centralized"), ("zewail-yener", None)):
        settings = Settings(scheme=scheme, cache="2/7", placement=kind or "centralized")
        other = planned(placed(placement.network, settings), scheme)
        assert planned(placement).max_link_load <= other.max_link_load


def test_past_the_time_limit_the_placement_says_what_it_is() -> None:
    placement = placed(Network.combination(6, 2), Settings(scheme="best", cache="4", solver_s=1e-6))
    assert "time limit" in placement.note and "centralized" in placement.note
    assert real_time(full_round(placement)) == pytest.approx(0.7388, rel=1e-3)


def test_the_limit_on_subfiles_holds() -> None:
    network = Network.combination(6, 2)
    placement = placed(network, Settings(scheme="best", cache="4", max_subfiles=20))
    assert "--max-subfiles" in placement.note
    assert sum(len(segment.weights) for segment in placement.segments) <= 20
    with pytest.raises(InputError, match="--max-subfiles"):
        placed(network, Settings(scheme="best", cache="4", max_subfiles=1))


@pytest.mark.parametrize(
    ("network", "settings"),
    [
        (Network.combination(5, 3), BEST),
        (UNEVEN, BEST),
        (Network.combination(5, 2), Settings(scheme="best", relay_cache="1/2")),
        (Network.combination(6, 2), Settings(scheme="best", cache="4", max_subfiles=20)),
    ],
)
def test_a_stored_placement_comes_back_the_same(network: Network, settings: Settings) -> None:
    placement = placed(network, settings)
    data = dump_placement(placement)
    loaded = load_placement(data, network, placement.budget)
    assert loaded.stamps() == placement.stamps() and dump_placement(loaded) == data
    for size in (100, SIZE):
        before, after = placement.layout(size), loaded.layout(size)
        assert before.codes == after.codes
        for user in range(len(network.users)):
            assert before.held_by_user(user) == after.held_by_user(user)
    assert real_time(full_round(loaded)) == real_time(full_round(placement))


def test_a_stored_placement_that_cannot_be_trusted_is_refused() -> None:
    placement = placed(Network.combination(4, 2), BEST)
    network, budget, data = placement.network, placement.budget, dump_placement(placement)
    for damaged in (b"", data[:20], data[:-1], data.replace(b"true", b"null")):
        with pytest.raises(SrdsError, match="damaged"):
            load_placement(damaged, network, budget)
    with pytest.raises(SrdsError, match="format 2"):
        load_placement(data.replace(b"\n\x01", b"\n\x02", 1), network, budget)
    with pytest.raises(SrdsError, match="other cache sizes"):
        load_placement(data, network, Budget((Fraction(1, 2),) * 6))
