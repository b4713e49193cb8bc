"""Plans in which users upload to their neighbours: least times, real bytes, and small files."""

import random
from dataclasses import replace

import pytest

import srds
from srds.coding.delivery.checking import check_plan
from srds.coding.delivery.sources import assign_sources
from srds.coding.model.demand import File, Request, build_demand
from srds.coding.model.plan import Message, Plan, Term
from srds.coding.schemes import SCHEMES, deliver
from srds.common.model.settings import Settings
from support.networks import PAPER, network_of
from support.rounds import assert_decodes, placed, random_round, round_of

RATE = 1e6
STRIPE = 2 << 20
EIGHT = network_of([[0]] * 8)
SETTINGS = Settings(cache="2")


def with_uplinks(network, speed):
    return network.with_rates([RATE] * len(network.relays), [speed * RATE] * len(network.users))


def seconds(demand, scheme):
    plan = deliver(SCHEMES[scheme], demand)
    check_plan(demand, plan)
    return plan.loads(demand.network).seconds(demand.network)


def lone_round(network, size, **holders):
    placement = placed(network, SETTINGS)
    files = {0: File(placement.layout(size), **holders)}
    return build_demand(placement, network, files, [Request(0, 0)], SETTINGS)


# The least times, by a separate linear program, for t = 2 and uplinks of 1/4, 1 and 5 server links.
@pytest.mark.parametrize(
    ("network", "asking", "schemes", "least"),
    [
        (EIGHT, 8, ("srds", "optimal"), (0.8571, 0.3158, 0.0723)),
        (EIGHT, 8, ("routing",), (2, 0.6667, 0.1463)),
        (EIGHT, 1, ("srds", "optimal"), (0.2727, 0.0938, 0.0208)),
        (PAPER, 6, ("srds", "optimal"), (0.3789, 0.2571, 0.0947)),
        (PAPER, 6, ("routing",), (0.7273, 0.4, 0.1176)),
        (PAPER, 1, ("srds", "optimal"), (0.2222, 0.1111, 0.0303)),
    ],
)
def test_the_least_times_are_reached(network, asking, schemes, least):
    for speed, time in zip((0.25, 1, 5), least, strict=True):
        demand = round_of(
            placed(with_uplinks(network, speed), SETTINGS), SETTINGS, [STRIPE] * asking
        )
        for scheme in schemes:
            tolerance = 0.003 if scheme == "optimal" else 0.02
            assert seconds(demand, scheme) * RATE / STRIPE == pytest.approx(time, rel=tolerance)


@pytest.mark.parametrize("t", [1, 3, 5])
def test_one_relay_follows_the_formula(t):
    analysis = srds.plan(network_of([[0]] * 6), 6, t, rate="8 Mbit/s", upload="4 Mbit/s")
    analysis.check()
    assert analysis.time == pytest.approx((6 - t) / (t + 1 + t * 6 / 2), rel=1e-3)


def test_best_is_as_quick_as_optimal_with_uploads():
    network = network_of([[0, 1], [1, 2], [0, 2], [0]])
    best, optimal = (
        srds.plan(network, 4, 1, scheme=scheme, upload="300 Mbit/s")
        for scheme in ("best", "optimal")
    )
    assert best.max_upload_load and best.time <= optimal.time * 1.001


@pytest.mark.parametrize("seed", range(24))
def test_random_rounds_decode_and_end_no_later_than_without_uploads(seed):
    rng = random.Random(seed)
    scheme = ("srds", "optimal", "routing", "srds", "best", "direct")[seed % 6]
    plain = random_round(seed, "best" if scheme == "best" else "optimal")
    network, users = plain.network, range(len(plain.network.users))
    rates = [rng.choice((0, 0.3, 1, 4)) * max(network.server_rates) for _ in users]
    demand = replace(
        plain,
        network=network.with_rates(network.server_rates, rates),
        copies={file: frozenset(rng.sample(users, rng.randint(0, 1))) for file in plain.layouts},
    )
    assert_decodes(demand, deliver(SCHEMES[scheme], demand))
    few_bytes_s = 1024 / min(network.server_rates)
    assert seconds(demand, scheme) <= seconds(plain, scheme) + few_bytes_s


@pytest.mark.parametrize("scheme", ["srds", "optimal"])
@pytest.mark.parametrize("copies", [(), (1, 2, 3, 4, 5)])
@pytest.mark.parametrize("speed", [0.25, 1, 5])
def test_a_small_file_comes_from_one_or_two_sources(scheme, copies, speed):
    demand = lone_round(with_uplinks(EIGHT, speed), 20_000, copies=frozenset(copies))
    messages = deliver(SCHEMES[scheme], demand).messages
    assert len(messages) <= 2
    assert not (copies and speed > 1) or all(message.source in copies for message in messages)


def test_many_slow_helpers_with_a_download_each_send_their_share():
    network = with_uplinks(network_of([[0]] * 21), 0.05)
    copies = frozenset(range(1, 21))
    demand = lone_round(network, STRIPE, cached_by=frozenset(), copies=copies)
    assert seconds(demand, "srds") == pytest.approx(STRIPE / (2 * RATE), rel=0.01)


def test_filling_spares_the_server_and_shares_by_rate():
    """Two users lack a file of which two others have copies, and the server is the quickest."""
    network = network_of([[0]] * 4).with_rates([100 * RATE], [RATE, RATE, RATE, 3 * RATE])
    demand = lone_round(network, STRIPE, cached_by=frozenset(), copies=frozenset({2, 3}))
    message = Message(0, (Term(0, (0, 1), demand.wants[0].missing()),))
    loads = Plan(assign_sources(demand, [message], spare_server=True)).loads(network)
    assert loads.server == [0] and loads.user[0, 0] == loads.user[0, 1] == STRIPE
    assert loads.uploaded() == pytest.approx({2: STRIPE / 4, 3: STRIPE * 3 / 4}, rel=0.01)
    assert Plan(assign_sources(demand, [message])).loads(network).server[0] > 0.95 * STRIPE


def test_pieces_too_small_to_cut_still_load_the_helpers_evenly():
    """Each XOR of four terms goes whole from the server, or in two messages from helpers."""
    network, size = with_uplinks(network_of([[0]] * 11), 1), 160_000
    settings = Settings(cache="3")
    demand = round_of(placed(network, settings), settings, [size] * 11)
    least = (11 - 3) / 4 / (1 + 11 / 2)
    assert seconds(demand, "srds") * RATE / size == pytest.approx(least, rel=0.05)
