"""Plans are timed, steered and solved by every link and medium that has a rate."""

import numpy as np
import pytest

import srds
from srds.coding.delivery.steering import steer
from srds.coding.model.plan import Message, Plan, Term
from srds.coding.model.span import RangeList
from srds.common.model.lone_users import lone_users
from srds.common.model.network import Network

USERS = ["a", "b", "c", "d"]
TWO_BEAMS = Network.from_links(
    {"east": USERS, "west": USERS}, media={"east": "30 Mbit/s", "west": "10 Mbit/s"}
)


def test_a_medium_carries_each_users_copy_and_changes_no_load():
    plain = srds.plan(Network.from_links({"hub": USERS}), files=4, cache=1)
    shared = srds.plan(Network.from_links({"hub": USERS}, media={"hub": "20 Mbit/s"}), 4, 1)
    assert shared.loads == plain.loads and plain.time == pytest.approx(1.5)
    # Four users lack 3/4 of a file each, at a fifth of the server link's rate.
    assert (shared.time, shared.busiest_resource) == (pytest.approx(15), "the medium of hub")


def test_a_users_own_link_carries_what_it_gets_from_all_its_relays():
    network = Network.from_links({"east": USERS, "west": USERS}, {"c": "10 Mbit/s"})
    planned = srds.plan(network, files=4, cache=1)
    assert (planned.time, planned.busiest_resource) == (pytest.approx(7.5), "the link to c")


def test_a_direct_user_has_one_link():
    planned = srds.plan(Network.from_links({}, {"a": "10 Mbit/s", "b": "5 Mbit/s"}), 2, 1)
    assert planned.loads == {("server", "a"): 0.5, ("server", "b"): 0.5} and planned.time == 1


def test_the_program_shares_the_copies_between_two_media_by_their_rates():
    times = {name: srds.plan(TWO_BEAMS, 4, 1, scheme=name).time for name in ("srds", "optimal")}
    assert times == pytest.approx({"srds": 1.5 * 10, "optimal": 3 * 100 / 40}, rel=0.001)


def test_steering_does_so_too():
    span = RangeList(np.array([0]), np.array([1_000_000])).whole()
    messages = [Message(relay, (Term(0, (0,), span), Term(1, (1,), span))) for relay in (0, 1)]
    seconds = Plan(steer(TWO_BEAMS, messages)).loads(TWO_BEAMS).seconds(TWO_BEAMS)
    assert seconds == pytest.approx(4_000_000 / 5e6, rel=0.03)


@pytest.mark.parametrize(
    ("rates", "medium", "lone"),
    [
        ({}, None, ""),
        ({}, "20 Mbit/s", "abcd"),
        ({}, "1 Gbit/s", ""),
        ({"hub": "10 Mbit/s"}, "20 Mbit/s", ""),
        ({"hub": "100 Mbit/s", "a": "20 Mbit/s", "b": "30 Mbit/s"}, None, "a"),
        (dict.fromkeys("abc", "5 Mbit/s"), None, "abcd"),
        ({"e": "1 Gbit/s"}, None, "e"),
    ],
)
def test_who_is_lone(rates, medium, lone):
    network = Network.from_links({"hub": USERS}, rates, media={"hub": medium} if medium else {})
    assert "".join(network.users[user] for user in sorted(lone_users(network))) == lone
