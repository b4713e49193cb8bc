"""The lower bounds: known values, an independent proof, and every scheme above them."""

import itertools
from dataclasses import replace
from fractions import Fraction

import highspy
import pytest
from hypothesis import assume, given, settings, strategies

import srds
from srds.coding.model.placement import Budget
from srds.coding.schemes import SCHEMES, WITH_ELIMINATION
from srds.coding.theory import bounds
from srds.coding.theory.all_cuts import all_cuts_bound
from srds.common.model.settings import Settings
from srds.report.optimality import ANY_CACHES, PLAIN_CACHES, lower_bounds
from srds.scenarios.scenario import Files, Scenario
from srds.scenarios.worst_demand import with_worst_demand
from support.networks import networks, percentages


@strategies.composite
def rated_networks(draw):
    network = draw(networks())
    rates = strategies.sampled_from([None, None, "10 Mbit/s", "35 Mbit/s"])
    return replace(network, rates=tuple(draw(rates) for _ in network.relays))


def bounds_of(network, files, **options):
    scenario = Scenario.of(network, Settings(**options), Files.numbered(files))
    return dict(lower_bounds(scenario))


@pytest.mark.parametrize(
    ("relays", "degree", "cache", "any_caches", "plain"),
    [
        (4, 2, 1, "2/3", "2/3"),
        (4, 2, 2, "1/3", "9/23"),
        (4, 2, 3, "1/4", "1/4"),
        (5, 2, 3, "2/5", "4/9"),
        (6, 2, 4, "7/15", 0.5032),
        (6, 3, 4, "1/2", 0.5818),
    ],
)
def test_known_values(relays, degree, cache, any_caches, plain):
    network = srds.Network.combination(relays, degree)
    found = bounds_of(network, len(network.users), cache=str(cache))
    assert str(found[ANY_CACHES]) == any_caches
    assert plain in (str(found[PLAIN_CACHES]), round(float(found[PLAIN_CACHES]), 4))


def test_out_of_time_each_cut_is_taken_alone(caplog):
    found = bounds_of(srds.Network.combination(4, 2), 6, cache="2", solver_s=1e-9)
    assert found[PLAIN_CACHES] == Fraction(1, 3) and "--solver-time" in caplog.text


@settings(max_examples=15)
@given(rated_networks(), strategies.data())
def test_all_cuts_are_the_program_with_every_row_written_out(network, data):
    users = range(min(len(network.users), 4))
    shares = [data.draw(strategies.sampled_from([Fraction(1, 4), Fraction(1, 2)])) for _ in users]
    wanted = {user: data.draw(strategies.integers(0, 4)) for user in users}
    found = all_cuts_bound(network, shares, wanted, 60)
    assume(found is not None)
    program = highspy.Highs()
    program.silent()
    sets = [frozenset(s) for n in range(len(users) + 1) for s in itertools.combinations(users, n)]
    parts, load = {holders: program.addVariable() for holders in sets}, program.addVariable()
    program.addConstr(sum(parts.values()) == 1)
    for user, share in enumerate(shares):
        program.addConstr(sum(x for held, x in parts.items() if user in held) <= float(share))
    for order in (order for cut in sets[1:] for order in itertools.permutations(cut)):
        if len({wanted[user] for user in order}) == len(order):
            relays = {relay for user in order for relay in network.relays_of[user]}
            links = sum(network.speeds[relay] for relay in relays)
            starts = [order[: n + 1] for n in range(len(order))]
            lacked = sum(x for s in starts for held, x in parts.items() if held.isdisjoint(s))
            program.addConstr(links * load >= lacked)
    program.minimize(load)
    assert float(found) == pytest.approx(program.getObjectiveValue(), abs=2e-6)


def test_caches_of_code_symbols_get_only_the_bound_for_any_caches():
    for options in ({"scheme": "best"}, {"scheme": "zewail-yener"}, {"relay_cache": "1"}):
        assert list(bounds_of(srds.Network.combination(4, 2), 6, **options)) == [ANY_CACHES]


def test_a_small_cut_is_found_among_many_relays():
    links = {f"r{n}": [f"u{n}"] for n in range(20)} | {"a": list("pqrst"), "b": list("rstuv")}
    assert bounds_of(srds.Network.from_links(links), 27, cache="0")[ANY_CACHES] == Fraction(7, 2)


def test_a_cut_may_leave_out_a_user_with_a_large_cache():
    """Two users with no cache need two files, whatever the third holds."""
    network = srds.Network.from_links({"relay": ["a", "b", "c"]}, caches={"a": "100%"})
    assert srds.bounds(network, 3, 0)[ANY_CACHES] == 2


@settings(max_examples=40)
@given(rated_networks(), strategies.data())
def test_the_best_cut_is_that_of_every_set_of_users(network, data):
    users = range(len(network.users))
    shares = [Fraction(data.draw(strategies.integers(0, 4)), 4) for _ in users]
    sizes = [data.draw(strategies.integers(1, 3)) for _ in users]
    wanted = {user: data.draw(strategies.sampled_from(users)) for user in users}
    cuts = bounds.Cuts(network, Budget(tuple(shares)), wanted, sizes)
    for bound in (bounds.any_caches(len(users)), bounds.plain_caches):
        expected = max(
            bound(count, sum(shares[user] for user in cut) / count)
            * min(sizes[wanted[user]] for user in cut)
            / sum(network.exact_speeds[r] for r in {r for u in cut for r in network.relays_of[u]})
            for count in range(1, len(users) + 1)
            for cut in itertools.combinations(users, count)
            if len({wanted[user] for user in cut}) == count
        )
        assert cuts.least_load(bound) == expected / max(sizes[file] for file in wanted.values())


def test_small_files_do_not_raise_the_bound_for_large_ones():
    """Two users, two files and a quarter cached need one file (Maddah-Ali and Niesen)."""
    network = srds.Network.from_links({"relay": ["a", "b"]})
    assert srds.bounds(network, [10**6] * 2 + [1] * 18, "25%")[ANY_CACHES] == 1


def least_load_by_entropies(files, users, cache):
    """What Shannon's inequalities alone prove of a shared link, by a linear program.

    left[k, j] is the entropy of k caches once j files are known, averaged over which they are.
    """
    program = highspy.Highs()
    program.silent()
    ks = range(1, users + 1)
    left = {(k, j): program.addVariable() for k in ks for j in range(files + 1)}
    program.addConstr(left[1, 0] <= cache)
    for k, j in itertools.product(ks, range(files)):
        program.addConstr(left[k, j + 1] <= left[k, j])
        # Files are independent, so each further one tells at least as much as the one before.
        program.addConstr((files - j) * left[k, j + 1] >= (files - j - 1) * left[k, j])
        if k < users:  # Han's inequality.
            program.addConstr(k * left[k + 1, j] <= (k + 1) * left[k, j])
    # The link carries what the k-th file adds to k caches and the files decoded before it.
    needs = [program.addVariable() for _ in ks]
    for k, need in zip(ks, needs, strict=True):
        program.addConstr(need >= 1 + left[k, k] - left[k, k - 1])
    program.minimize(sum(needs))
    return program.getObjectiveValue()


@pytest.mark.parametrize(
    "largest", [5, pytest.param(20, marks=[pytest.mark.slow, pytest.mark.timeout(600)])]
)
def test_the_bound_for_any_caches_follows_from_shannons_inequalities(largest):
    for files in [*range(1, min(largest, 8) + 1), *(n for n in (10, 15, 20) if n <= largest)]:
        for users, steps in itertools.product(range(1, files + 1), range(13)):
            share = Fraction(steps, 12) ** 2
            ours = bounds.any_caches(files)(users, share)
            assert ours <= least_load_by_entropies(files, users, float(share * files)) + 1e-7
            assert bounds.cut_set(files)(users, share) <= ours <= bounds.plain_caches(users, share)


@pytest.mark.parametrize("scheme", SCHEMES | WITH_ELIMINATION)
@settings(max_examples=12)
@given(rated_networks(), percentages, strategies.data())
def test_no_scheme_goes_below_a_bound_that_applies_to_it(scheme, network, cache, data):
    assume(scheme != "zewail-yener" or len(set(map(len, network.relays_of))) == 1)
    users = len(network.users)
    count = data.draw(strategies.sampled_from([users, users + 3, max(users - 2, 1)]))
    unequal = strategies.lists(
        strategies.integers(1, 3).map(lambda n: n << 20), min_size=count, max_size=count
    )
    own_placement = scheme in SCHEMES and SCHEMES[scheme].place
    kinds = ["centralized"] + ["decentralized", "grouped"] * (not own_placement)
    chosen = Settings(
        scheme=scheme,
        cache=cache,
        placement=data.draw(strategies.sampled_from(kinds)),
        relay_cache=data.draw(strategies.sampled_from(["0", "0", "0", "15%"])),
    )
    files = Files.numbered(count, data.draw(strategies.none() | unequal))
    scenario = with_worst_demand(Scenario.of(network, chosen, files))
    analysis = scenario.analyse()
    for bound in lower_bounds(scenario):
        assert analysis.objective >= bound.load - (0 if analysis.exact else Fraction(1, 10**6))
