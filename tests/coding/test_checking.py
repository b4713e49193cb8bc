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


def uploading(source, relay):
    """user-1 is sent the piece of user-2 and user-4 by `source`, and the rest by the server."""

    def planner(demand):
        (want,) = demand.wants
        for holders, span in want.subfiles().items():
            sender = {"relay": relay, "source": source} if holders == {1, 3} else {"relay": 0}
            yield srds.Message(terms=(want.term(span),), **sender)

    return planner


def test_a_planner_of_ones_own_decides_alone_what_is_uploaded():
    options = {"wants": {"user-1": 1}, "upload": "5 Mbit/s"}
    assert srds.plan(PAPER, 6, 2, scheme=uncoded, **options).max_upload_load == 0
    loads = srds.plan(PAPER, 6, 2, scheme=uploading(3, 1), **options).loads
    assert (15 * loads["user-4", "relay-2"], 15 * loads["server", "relay-1"]) == (1, 9)


@pytest.mark.parametrize(
    ("source", "upload", "cause"),
    [
        (3, "5 Mbit/s", "user-4, is not on its relay"),
        (2, "5 Mbit/s", "user-3, does not hold"),
        (0, "5 Mbit/s", "user-1, is one of its recipients"),
        (1, 0, "user-2, has no upload rate"),
        ("user-2", "5 Mbit/s", "must be a user's number"),
    ],
)
def test_an_upload_that_its_source_cannot_make_is_refused(source, upload, cause):
    with pytest.raises(srds.PlanError, match=cause):
        srds.plan(PAPER, 6, 2, scheme=uploading(source, 0), wants={"user-1": 1}, upload=upload)
