import pytest

import srds
from support.networks import PAPER


def uncoded(demand):
    return [
        srds.Message(demand.network.relays_of[want.user][0], (want.term(want.missing()),))
        for want in demand.wants
    ]


def forgets_a_user(demand):
    return uncoded(demand)[1:]


def uses_a_far_relay(demand):
    return [message._replace(relay=3) for message in uncoded(demand)]


def adds_what_nobody_holds(demand):
    first, second, *rest = uncoded(demand)
    return [srds.Message(0, first.terms + second.terms), *rest]


def test_a_sound_planner_of_ones_own_gets_exact_loads():
    assert srds.plan(PAPER, 6, 2, scheme=uncoded).loads["server", "relay-1"] == 2


@pytest.mark.parametrize(
    ("planner", "cause"),
    [
        (forgets_a_user, "leaves user-1 without part of its file"),
        (uses_a_far_relay, "message 1 .* does not reach user-1"),
        (adds_what_nobody_holds, "message 1 .* user-1 does not hold a term"),
    ],
)
def test_a_plan_that_cannot_be_decoded_is_refused(planner, cause):
    with pytest.raises(srds.PlanError, match=cause):
        srds.plan(PAPER, 6, 2, scheme=planner)
