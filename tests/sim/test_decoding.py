"""Real bytes through the real roles, over random networks, sizes and demands."""

import tempfile
from fractions import Fraction
from pathlib import Path

import pytest
from hypothesis import assume, given, settings, strategies

from srds.coding.schemes import SCHEMES, WITH_ELIMINATION
from support.commands import make_library
from support.networks import networks, percentages, thousand_users
from support.simulated import fetch_together, sent, simulated

sizes = strategies.lists(
    strategies.integers(0, 20) | strategies.integers(0, 30_000), min_size=1, max_size=4
)


@pytest.mark.parametrize("scheme", SCHEMES)
@settings(max_examples=25)
@given(networks(), sizes, percentages, strategies.data())
def test_one_round_delivers_what_it_planned_within_every_budget(
    scheme, network, sizes, cache, data
):
    assume(scheme != "zewail-yener" or len(set(map(len, network.relays_of))) == 1)
    kinds = (
        ["centralized"] if SCHEMES[scheme].place else ["centralized", "decentralized", "grouped"]
    )
    options = {
        "placement": data.draw(strategies.sampled_from(kinds)),
        "relay_cache": data.draw(strategies.sampled_from(["0", "0", "15%", "100%"])),
        "cache_split": data.draw(strategies.sampled_from(["best", "even"])),
    }
    with tempfile.TemporaryDirectory() as folder:
        contents = make_library(library := Path(folder, "library"), sizes)
        names = strategies.sampled_from(list(contents))
        wants = data.draw(
            strategies.dictionaries(strategies.sampled_from(network.users), names, min_size=1)
        )
        net = simulated(library, network, scheme=scheme, cache=cache, **options)
        assert fetch_together(net, wants) == {user: contents[name] for user, name in wants.items()}
        net.settle()
        status = net.server.status()
        net.kill("server")
    assert status.rounds_total <= 1
    assert not any(node.dropped_frames or node.problem for node in status.nodes)
    for done in status.rounds:
        assert (
            done.planned_bytes
            <= done.payload_bytes
            <= done.planned_bytes + 600 + done.planned_bytes // 100
        )
    for user, own in zip(network.users, network.caches, strict=True):
        assert (
            net.nodes[user].store.cache.data_bytes
            <= sum(sizes) * Fraction((own or cache)[:-1]) / 100
        )


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_a_thousand_users_decode_real_bytes(library):
    network, contents = thousand_users(), make_library(library, [44_000] * 8)
    net = simulated(library, network, {"frame_bytes": 1 << 18}, placement="grouped", cache="25%")
    wants = {user: f"file-{number % 8 + 1}" for number, user in enumerate(network.users)}
    assert fetch_together(net, wants) == {user: contents[name] for user, name in wants.items()}
    assert 3 * sent(net, "payload") <= 1000 * 33_000


@pytest.mark.parametrize("scheme", WITH_ELIMINATION)
def test_a_baseline_with_elimination_delivers_real_bytes(library, scheme):
    contents = make_library(library, [6000 + 100 * n for n in range(6)])
    net = simulated(library, scheme=scheme, cache="25%")
    wants = {f"user-{n}": f"file-{n}" for n in range(1, 7)}
    assert fetch_together(net, wants) == {user: contents[name] for user, name in wants.items()}
