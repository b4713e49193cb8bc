"""Repeated requests: the load of arXiv:1609.07817, planned and on real bytes."""

from dataclasses import replace
from fractions import Fraction
from math import comb

import pytest

import srds
from support.commands import make_library
from support.networks import PAPER
from support.simulated import fetch_together, sent, simulated


def one_relay(users):
    return srds.Network.from_links({"relay": [f"user-{n}" for n in range(users)]})


@pytest.mark.parametrize("scheme", ["optimal", "best"])
@pytest.mark.parametrize(("users", "files", "t"), [(3, 1, 1), (4, 2, 1), (6, 3, 2), (8, 2, 3)])
def test_one_relay_has_the_known_load(scheme, users, files, t):
    planned = srds.plan(one_relay(users), files, Fraction(t * files, users), scheme=scheme)
    planned.check()
    messages = comb(users, t + 1) - comb(users - files, t + 1)
    assert planned.max_link_load == Fraction(messages, comb(users, t))


def test_the_known_average():
    planned = srds.plan(one_relay(4), 2, "25%", scheme="best", average="uniform")
    assert planned.average_load == 19 / 16


@pytest.mark.parametrize(
    ("network", "scheme", "cache", "files", "server_links"),
    [
        (one_relay(4), "optimal", "25%", 2, Fraction(5, 4)),
        (one_relay(6), "best", "100/3%", 3, Fraction(19, 15)),
        # Two relays that reach the same users each carry half of the one relay's load.
        (
            srds.Network.from_links({r: list("abcd") for r in "xy"}),
            "optimal",
            "25%",
            2,
            Fraction(5, 4),
        ),
        # Each of the four links meets the bound of 1/3.
        (PAPER, "best", "100/3%", 1, Fraction(4, 3)),
    ],
)
def test_real_bytes(library, network, scheme, cache, files, server_links):
    contents = make_library(library, [60_007] * files)
    wants = {user: f"file-{n % files + 1}" for n, user in enumerate(network.users)}
    net = simulated(library, network, {"frame_bytes": 8000}, scheme=scheme, cache=cache)
    assert fetch_together(net, wants) == {user: contents[name] for user, name in wants.items()}
    assert sent(net, "payload") == pytest.approx(server_links * 60_007, rel=0.005)


def test_the_check_refuses_to_leave_out_a_message_that_does_not_follow():
    planned = srds.plan(one_relay(3), 1, "100/3%", scheme="optimal")
    (share,) = planned.plan.messages
    wrong = share._replace(code=share.code._replace(zeros=bytes([0, 1, 1])))
    with pytest.raises(srds.PlanError, match="not zero"):
        replace(planned, plan=replace(planned.plan, messages=[wrong])).check()
