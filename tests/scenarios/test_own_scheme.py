"""The slips that a first planner of one's own is likely to have."""

import functools

import pytest

import srds

NETWORK = srds.Network.combination(3, 2)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda term: None, "return or yield Messages, not one NoneType"),
        (lambda term: srds.Message(0, (term,)), "not one Message"),
        (lambda term: [term], "message 1 .* not a Term"),
        (lambda term: [srds.Message("relay-1", (term,))], "a number from 0, not 'relay-1'"),
        (lambda term: [srds.Message(0, term)], "a tuple of Terms"),
    ],
)
def test_a_plan_of_the_wrong_type_is_explained(make, cause):
    def planner(demand):
        want = demand.wants[0]
        return make(want.term(want.missing()))

    with pytest.raises(srds.PlanError, match=cause):
        srds.plan(NETWORK, files=3, cache=1, scheme=planner)


def test_a_planner_with_other_arguments_is_refused_unless_a_decorator_gives_them():
    def planner(demand, relay):
        return [srds.Message(relay, (want.term(want.missing()),)) for want in demand.wants]

    network = srds.Network.from_links({"relay": ["ann", "bob"]})
    with pytest.raises(srds.PlanError, match="one argument: demand"):
        srds.plan(network, files=2, cache=0, scheme=planner)
    decorated = functools.wraps(planner)(lambda demand: planner(demand, 0))
    assert srds.plan(network, files=2, cache=0, scheme=decorated).max_link_load == 2


@pytest.mark.parametrize(
    ("name", "hint"),
    [
        ("mine.py", "'mine.py:FUNCTION'"),
        ("SRDS", "did you mean 'srds'"),
        ("direct-iez", "did you mean 'direct-ies'"),
        ("?", "'best'"),
    ],
)
def test_an_unknown_scheme_gets_a_hint(name, hint):
    with pytest.raises(srds.InputError, match=hint):
        srds.plan(NETWORK, files=3, cache=1, scheme=name)
