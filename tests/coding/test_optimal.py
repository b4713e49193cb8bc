"""The delivery of `optimal` and `best`: reference loads, guarantees, limits and real bytes."""

import threading
import time
from dataclasses import replace
from fractions import Fraction

import highspy
import numpy as np
import pytest

import srds
from srds.coding.delivery.checking import PlanError, check_plan
from srds.coding.model import codes
from srds.coding.model.demand import Demand
from srds.coding.model.plan import Message, Plan
from srds.coding.optimal import time_taken
from srds.coding.schemes import SCHEMES, deliver
from srds.coding.solvers import delivery_program
from srds.coding.solvers.lp import Builder, Deadline, Solver
from srds.coding.solvers.refinement import shrink
from srds.coding.theory.analysis import analyse
from srds.common.model.intervals import Intervals
from srds.common.model.network import Network
from srds.common.model.settings import Settings
from support.rounds import assert_decodes, placed, random_round, round_of

SIZE = 32 << 20
OPTIMAL = Settings(scheme="optimal")


def server_time(demand: Demand, scheme: str) -> Fraction:
    return time_taken(demand, deliver(SCHEMES[scheme], demand).messages).server


@pytest.mark.parametrize(
    ("relays", "degree", "cache", "load"),
    [
        (4, 2, 2, 0.4667),
        (5, 2, 3, 0.6000),
        (5, 3, 4, 0.3143),
        (6, 2, 4, 0.7388),
        pytest.param(6, 3, 4, 0.7404, marks=pytest.mark.slow),
        pytest.param(6, 3, 10, 0.2510, marks=pytest.mark.slow),
    ],
)
def test_reference_loads(relays: int, degree: int, cache: int, load: float) -> None:
    network = Network.combination(relays, degree)
    settings = Settings(scheme="optimal", cache=str(cache))
    placement, users = placed(network, settings), len(network.users)
    analysis = analyse(SCHEMES["optimal"], placement, settings, {u: u for u in range(users)})
    assert analysis.max_link_load == pytest.approx(load, rel=1e-3)
    assert not analysis.exact and not analysis.notes
    real = server_time(round_of(placement, settings, [SIZE] * users), "optimal")
    assert real / SIZE == pytest.approx(load, rel=2e-3)


def test_unequal_files() -> None:
    placement = placed(Network.combination(4, 2), OPTIMAL)
    wanted = {user: user for user in range(6)}
    analysis = analyse(SCHEMES["optimal"], placement, OPTIMAL, wanted, [10, 9, 8, 7, 6, 5])
    assert analysis.max_link_load == pytest.approx(0.389, rel=1e-3)
    analysis.check()


def test_a_slow_link_gets_less() -> None:
    network = replace(Network.combination(4, 2), rates=("25 Mbit/s", None, None, "100 Mbit/s"))
    demand = round_of(placed(network, OPTIMAL), OPTIMAL, [SIZE] * 6)
    slow, *fast = deliver(SCHEMES["optimal"], demand).loads(network).server
    assert slow / max(fast) == pytest.approx(1 / 4, rel=1e-3)
    assert server_time(demand, "optimal") < server_time(demand, "srds") / 2


def test_a_lone_request_is_split_by_rate() -> None:
    network = Network.from_links({"a": ["u"], "b": ["u"]}, {"a": "1 Mbit/s", "b": "3 Mbit/s"})
    settings = Settings(scheme="optimal", cache="0")
    demand = round_of(placed(network, settings), settings, [4000])
    assert deliver(SCHEMES["optimal"], demand).loads(network).server == [1000, 3000]


@pytest.mark.parametrize("scheme", ["optimal", "best"])
def test_one_file_for_everyone(scheme: str) -> None:
    settings = Settings(scheme=scheme, cache="2")
    placement, wanted = placed(Network.combination(6, 3), settings), dict.fromkeys(range(20), 0)
    assert analyse(SCHEMES[scheme], placement, settings, wanted).max_link_load <= Fraction(1, 3)
    demand = round_of(placement, settings, [SIZE], wanted)
    assert server_time(demand, scheme) <= codes.mds_share_bytes(SIZE, 3)


def test_a_popular_file_and_rare_ones_are_sent_in_different_ways() -> None:
    settings = Settings(scheme="optimal", cache="2")
    wanted = dict.fromkeys(range(20), 0) | {0: 1, 7: 2, 13: 3, 19: 4}
    demand = round_of(placed(Network.combination(6, 3), settings), settings, [SIZE] * 5, wanted)
    plan = deliver(SCHEMES["optimal"], demand)
    assert {isinstance(message, Message) for message in plan.messages} == {True, False}
    assert server_time(demand, "optimal") < 0.8 * server_time(demand, "srds")


def test_past_the_time_limit_the_plan_says_so() -> None:
    settings = Settings(scheme="optimal", cache="4", solver_s=1e-6)
    demand = round_of(placed(Network.combination(5, 3), settings), settings, [SIZE] * 10)
    assert "time limit of 1e-06 s" in deliver(SCHEMES["optimal"], demand).note
    assert server_time(demand, "optimal") == server_time(demand, "srds")


@pytest.mark.parametrize("limit", ["MAX_ROUTES", "MAX_BUCKETS", "MAX_VARIABLES"])
def test_past_a_size_limit_the_plan_says_so(limit: str, monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setattr(delivery_program, limit, 5)
    demand = round_of(placed(Network.combination(4, 2), OPTIMAL), OPTIMAL, [SIZE] * 6)
    note = deliver(SCHEMES["optimal"], demand).note
    assert "more than 5" in note and note.endswith("srds")


def test_other_threads_run_while_the_solver_does_and_it_stops_in_time() -> None:
    settings = Settings(scheme="optimal", cache="3", solver_s=1.0)
    sizes = [SIZE - 700_001 * file for file in range(20)]
    demand = round_of(placed(Network.combination(6, 3), settings), settings, sizes)
    plans: list[Plan] = []
    planner = threading.Thread(target=lambda: plans.append(SCHEMES["optimal"].deliver(demand)))
    beats = [time.monotonic()]
    planner.start()
    while planner.is_alive():
        planner.join(0.01)
        beats.append(time.monotonic())
    assert len(beats) > 30 and beats[-1] - beats[0] < 10
    check_plan(demand, plans[0])


def test_the_caller_may_use_highs_with_other_threads_before_and_after() -> None:
    def solve_with_two_threads() -> highspy.HighsStatus:
        highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("threads", 2)
        highs.addVar(0, 1)
        return highs.run()

    assert solve_with_two_threads() == highspy.HighsStatus.kOk
    planned = srds.plan(Network.combination(4, 2), 6, 2, scheme="best")
    assert (planned.notes, round(float(planned.max_link_load), 4)) == ([], 0.4444)
    assert solve_with_two_threads() == highspy.HighsStatus.kOk


def test_refinement_keeps_the_optimum() -> None:
    builder = Builder()
    corners, edges = builder.columns(9, 1), builder.rows(9, lower=1)
    builder.add(edges, corners, 1)
    builder.add(edges, np.roll(corners, 1), 1)
    smaller, _, _ = shrink(builder.program(), Deadline(10))
    assert len(smaller.cost) == 1
    assert Solver(smaller).prove(Deadline(10)).objective == pytest.approx(4.5)


def test_the_check_refuses_a_plan_that_is_short_or_cannot_be_cancelled() -> None:
    demand = round_of(placed(Network.combination(4, 2), OPTIMAL), OPTIMAL, [3000] * 6)
    *rest, last = deliver(SCHEMES["optimal"], demand).messages
    with pytest.raises(PlanError, match="without part of its file"):
        check_plan(demand, Plan(rest))
    clash = Message(0, tuple(want.term(want.missing()) for want in demand.wants[:2]))
    with pytest.raises(PlanError, match="must cancel"):
        check_plan(demand, Plan([*rest, last, clash]))


def deduplicated_routing_time(demand: Demand) -> Fraction:
    carried: dict[tuple[int, int], Intervals] = {}
    for message in SCHEMES["routing"].deliver(demand).messages:
        (term,) = message.terms
        for offset, length in term.span.ranges():
            carried.setdefault((message.relay, term.file), Intervals()).add(offset, length)
    return max(
        sum(ranges.total for (at, _), ranges in carried.items() if at == relay) / Fraction(speed)
        for relay, speed in enumerate(demand.network.speeds)
    )


@pytest.mark.parametrize("scheme", ["optimal", "best"])
@pytest.mark.parametrize("seed", range(40))
def test_random_rounds_decode_and_keep_every_promise(scheme: str, seed: int) -> None:
    demand = random_round(seed, scheme)
    plan = deliver(SCHEMES[scheme], demand)
    assert_decodes(demand, plan)
    taken = time_taken(demand, [m for m in plan.messages if m not in demand.stored])
    greedy = time_taken(demand, SCHEMES["srds"].deliver(demand).messages)
    assert taken.server <= greedy.server and taken.overall <= greedy.overall
    if demand.requests and not demand.stored:
        assert taken.server <= deduplicated_routing_time(demand)
        degree = min(len(demand.network.relays_of[user]) for user, _, _ in demand.requests)
        sizes = [demand.layouts[file].size for file in {file for _, file, _ in demand.requests}]
        once = sum(codes.mds_share_bytes(size, degree) for size in sizes)
        assert taken.server <= once / Fraction(min(demand.network.speeds))
