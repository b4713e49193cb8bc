from fractions import Fraction
from functools import cache
from math import comb

import numpy as np
import pytest

from srds.coding.model.placement import Budget
from srds.coding.schemes import SCHEMES
from srds.coding.tiers.counts import Counts, Crowd, Forecast
from srds.coding.tiers.loads import LoadModel, StripeLengths
from srds.coding.tiers.policy import ExpectedDemand, Tiers, choose_tiers
from srds.common.model.network import Network
from srds.common.model.settings import Settings

SIZES = np.full(100, 2 << 20)
QUARTER = Budget((Fraction(1, 4),) * 4)


@cache
def one_relay(users=4, scheme="srds", upload=None):
    network = Network.from_links({"relay": [f"user-{n}" for n in range(users)]})
    return LoadModel(network.with_defaults(upload=upload), SCHEMES[scheme], Settings())


def zipf(exponent, files=100):
    weights = np.arange(1, files + 1) ** -float(exponent)
    return weights / weights.sum()


def known(chances):
    return Forecast(5000 * chances, 0 * chances)


def tier_of(tiers):
    return [tiers.names[number] for number in tiers.of_file]


def used(tiers, sizes):
    """The bytes in each user's cache, and last in a relay's."""
    totals = [int(sizes[tiers.of_file == n].sum()) for n in range(len(tiers.budgets))]
    shares = np.array([(*budget.users, budget.relay) for budget in tiers.budgets], object)
    return np.array(totals, object) @ shares


def test_the_load_on_one_relay_is_the_shared_link_formula():
    model, t = one_relay(), 2
    budget = Budget((Fraction(t, 4),) * 4)
    for users in range(1, 5):
        load = (comb(4, t + 1) - comb(4 - users, t + 1)) / comb(4, t)
        assert users * model.uncoded(budget) * model.in_step(budget, users) == pytest.approx(
            load, 1e-4
        )
    expected = 0.5 * (1 - 0.5 ** (t + 1)) / ((t + 1) * 0.5)
    assert model.cost(budget, np.array([0.5]), StripeLengths()).server[0] == pytest.approx(
        expected, 1e-2
    )


@pytest.mark.parametrize(
    ("upload", "everyone", "alone"),
    [("25Mbit/s", 0.8571, 0.2727), ("100Mbit/s", 0.3158, 0.0938), ("500Mbit/s", 0.0723, 0.0208)],
)
def test_the_time_with_uploads_is_the_least_time(upload, everyone, alone):
    """The expected times are a linear program's, for 8 users, t = 2 and a link of 100 Mbit/s."""
    budget, long_stripes = Budget((Fraction(1, 4),) * 8), StripeLengths(typical_bytes=1e12)
    cost = one_relay(8, upload=upload).cost(budget, np.array([1.0, 0.0]), long_stripes)
    assert cost.busiest(1, 0) * [8, 1] == pytest.approx([everyone, alone], rel=0.002)


def test_filling_sends_a_piece_once_on_each_link_that_it_needs():
    model = LoadModel(Network.combination(4, 2), SCHEMES["srds"], Settings())
    none, coded, whole = (Budget((Fraction(thirds, 3),) * 6) for thirds in (0, 1, 3))
    # Of the 15 pairs of users, 12 share a relay. All users need H/r copies, under an MDS code.
    assert model.filling(none, coded).server == pytest.approx((12 + 3 * 2) / 15, rel=0.01)
    assert model.filling(none, whole) == (2, 0)
    assert model.filling(whole, coded) == (0, 0)
    helped = one_relay(upload="1Mbit/s")
    assert helped.filling(QUARTER, Budget((Fraction(1),) * 4)) == (1, 0)  # All are busy moving.


def test_with_quick_uplinks_the_users_hold_one_copy_of_as_many_files_as_fit():
    full = Budget((Fraction(1, 8),) * 4)
    tiers = choose_tiers(one_relay(upload="1Gbit/s"), full, SIZES, ExpectedDemand(known(zipf(0.5))))
    assert tier_of(tiers) == ["coded"] * 50 + ["none"] * 50 and tiers.budgets[1] == QUARTER


def test_with_quick_uplinks_downloads_are_pooled_unless_every_file_fits():
    quick, eighth = one_relay(upload="1Gbit/s"), Budget((Fraction(1, 8),) * 4)
    assert quick.pools_downloads(eighth) and not quick.pools_downloads(QUARTER)
    assert not one_relay(upload="50Mbit/s").pools_downloads(eighth)


def test_only_files_that_are_worth_sending_enter_a_tier():
    for forecast in (None, known(zipf(0.5))):
        some = ExpectedDemand(forecast, worth_sending=np.arange(100) >= 80)
        tiers = choose_tiers(one_relay(), QUARTER, SIZES, some)
        assert tier_of(tiers) == ["none"] * 80 + ["whole"] * 20


@pytest.mark.parametrize(("medium", "coded"), [("1 Gbit/s", True), ("101 Mbit/s", False)])
def test_a_medium_that_is_barely_quicker_than_the_servers_link_leaves_little_to_code(medium, coded):
    network = Network.from_links(
        {"hub": list("abcd")}, {"hub": "100 Mbit/s"}, media={"hub": medium}
    )
    model, busy = (
        LoadModel(network, SCHEMES["srds"], Settings()),
        ExpectedDemand(known(zipf(0.6)), 4),
    )
    assert (choose_tiers(model, QUARTER, SIZES, busy).among("coded").sum() > 10) == coded


def test_with_very_slow_uplinks_the_tiers_are_as_with_none():
    outlook = ExpectedDemand(known(zipf(0.8)))
    tiers = choose_tiers(one_relay(upload="100kbit/s"), QUARTER, SIZES, outlook)
    assert tier_of(tiers) == ["whole"] * 25 + ["none"] * 75


def test_unequal_files_code_less_well():
    assert StripeLengths.of(np.full(9, 5e5), np.ones(9)).overlap == pytest.approx(1)
    # Half of the long file's bytes have a partner only when the other file is long too.
    assert StripeLengths.of(np.array([5e5, 1e6]), np.ones(2)).overlap == pytest.approx(5 / 6)


def test_nothing_learnt_is_the_papers_placement():
    tiers = choose_tiers(one_relay(), QUARTER, SIZES, ExpectedDemand(None))
    assert {tiers.budgets[number] for number in tiers.of_file} == {QUARTER}


@pytest.mark.parametrize(("scheme", "busy"), [("srds", 1), ("routing", 4)])
def test_where_coding_does_not_pay_the_top_files_are_whole(scheme, busy):
    tiers = choose_tiers(
        one_relay(4, scheme), QUARTER, SIZES, ExpectedDemand(known(zipf(0.8)), busy)
    )
    assert tier_of(tiers) == ["whole"] * 25 + ["none"] * 75


def test_a_crowd_gets_all_three_tiers_in_the_order_of_requests():
    names = tier_of(choose_tiers(one_relay(), QUARTER, SIZES, ExpectedDemand(known(zipf(1.2)), 4)))
    assert names == sorted(names, key=["whole", "coded", "none"].index)
    assert set(names) == {"whole", "coded", "none"}


def test_each_unequal_cache_and_the_relays_hold_their_own_top_files():
    model = LoadModel(Network.combination(3, 2), SCHEMES["srds"], Settings())
    full = Budget((Fraction(0), Fraction(1, 10), Fraction(3, 10)), Fraction(1, 20))
    tiers = choose_tiers(model, full, SIZES, ExpectedDemand(known(zipf(1))))
    budgets = [tiers.budgets[number] for number in tiers.of_file]
    assert [sum(b.users[user] == 1 for b in budgets) for user in range(3)] == [0, 10, 30]
    assert [b.relay for b in budgets[10:20]] == [Fraction(1, 2)] * 10


def test_no_cache_exceeds_its_size_whatever_changes():
    random = np.random.default_rng(0)
    model = LoadModel(Network.combination(3, 2), SCHEMES["srds"], Settings())
    held = None
    for _ in range(12):
        sizes = random.lognormal(13, 2, 40).astype(np.int64) * (random.random(40) > 0.1)
        *users, relay = (Fraction(int(n), 4) for n in random.integers(0, [5, 3, 3, 2]))
        forecast = known(random.permutation(zipf(1, 40))) if random.random() < 0.8 else None
        pinned = random.random(40) < random.choice([0, 0.1, 0.9])
        full = Budget(tuple(users), relay)
        outlook = ExpectedDemand(forecast, random.uniform(1, 3), pinned)
        for may_move in (False, True):
            held = choose_tiers(model, full, sizes, outlook, held, may_move=may_move)
            assert (used(held, sizes) <= np.array([*users, relay]) * int(sizes.sum())).all()


@pytest.mark.parametrize("forecast", [None, known(zipf(1))])
def test_a_pinned_file_is_whole(forecast):
    tiers = choose_tiers(
        one_relay(), QUARTER, SIZES, ExpectedDemand(forecast, 4, np.arange(100) == 99)
    )
    assert tier_of(tiers)[99] == "whole"
    assert tiers.value.argmax() == 99


@pytest.mark.parametrize("learnt", [False, True])
def test_a_library_that_grows_a_little_moves_nothing(learnt):
    def choose(files, held):
        forecast = known(zipf(0.8, files)) if learnt else None
        full = Budget((Fraction(25, files),) * 4)
        return choose_tiers(
            one_relay(), full, np.full(files, 2 << 20), ExpectedDemand(forecast, 4), held
        )

    before = choose(100, None)
    budgets = [before.budgets[number] for number in before.of_file]
    held = Tiers.holding([*budgets, None, None], before.budgets[0])
    assert not choose(102, held).differing(held)[:100].any()


def learn(counts, held, chances, requests, random):
    """The tiers after that many more requests, and the number of files that moved."""
    moved = 0
    for _ in range(requests // 100):
        counts.add(random.multinomial(100, chances).astype(float), 60)
        tiers = choose_tiers(one_relay(), QUARTER, SIZES, ExpectedDemand(counts.forecast()), held)
        held, moved = tiers, moved + tiers.differing(held).sum()
    return held, moved


def test_luck_in_even_demand_moves_nothing():
    held = choose_tiers(one_relay(), QUARTER, SIZES, ExpectedDemand(None))
    counts = Counts(np.zeros(100), np.zeros(100))
    assert learn(counts, held, zipf(0), 3000, np.random.default_rng(1))[1] == 0


def test_steady_demand_moves_nothing_and_a_new_ranking_is_followed():
    random, chances = np.random.default_rng(2), zipf(0.8)
    counts = Counts.starting_from(1e6 * chances, 100)
    held = choose_tiers(one_relay(), QUARTER, SIZES, ExpectedDemand(counts.forecast()))
    held, moved = learn(counts, held, chances, 5000, random)
    assert moved == 0
    shuffled = random.permutation(chances)
    held, _ = learn(counts, held, shuffled, 2000, random)
    assert shuffled[held.among("none")].sum() <= 1.1 * chances[25:].sum()


def test_the_crowd_is_that_of_the_peak():
    crowd = Crowd()
    assert crowd.busy_users == 1
    for users in (1, 1, 6, 1):
        crowd.saw(users, 1000)
        crowd.end_period()
    assert crowd.busy_users == 6
