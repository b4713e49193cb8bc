import itertools
from fractions import Fraction

import pytest

import srds
from support.networks import network_of

APART = srds.Network.from_links({"left": ["u1", "u3"], "right": ["u2", "u4"]})


@pytest.mark.parametrize("scheme", ["srds", "optimal", "best"])
def test_two_users_of_one_relay_may_want_different_files(scheme):
    planned = srds.plan(APART, 2, 0, scheme=scheme)
    assert (planned.max_link_load, planned.worst_case) == (2, True)
    assert set(srds.bounds(APART, 2, 0, scheme=scheme).values()) == {2}
    assert {point.load for point in srds.curve(APART, 2, schemes=[scheme], caches=[0])} == {2}


@pytest.mark.parametrize(
    ("relays_of", "files"),
    [([[0], [0, 1], [0], [1]], 2), ([[0, 1], [0], [1, 2], [0]], 3), ([[0], [1], [0], [1, 2]], 2)],
)
def test_no_demand_needs_more_than_the_default(relays_of, files):
    network = network_of(relays_of)

    def load(wants):
        return srds.plan(network, files, "25%", scheme="optimal", wants=wants).objective

    demands = itertools.product(range(1, files + 1), repeat=len(network.users))
    worst = max(load(dict(zip(network.users, demand, strict=True))) for demand in demands)
    assert load(None) == pytest.approx(worst, rel=1e-4)


def test_on_one_relay_it_is_the_known_worst_case():
    network = network_of([[0]] * 4)
    assert srds.plan(network, 2, Fraction(1, 2), scheme="optimal").max_link_load == Fraction(5, 4)


def test_past_the_limits_the_files_are_spread_and_no_worst_case_is_claimed():
    many = network_of([[user % 2] for user in range(12)])
    for network, settings, cause in ((many, {}, "250"), (APART, {"solver_s": 1e-9}, "solver-time")):
        planned = srds.plan(network, 2, 0, scheme="optimal", **settings)
        assert (planned.max_link_load, planned.worst_case) == (2, False)
        assert cause in planned.notes[-1]
