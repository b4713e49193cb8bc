"""Networks that several tests use."""

import random
from pathlib import Path

from hypothesis import strategies

import srds

ROOT = Path(__file__).parents[2]
EXAMPLES = ROOT / "examples"
PAPER = srds.Network.combination(4, 2)
SYMMETRIC = srds.read_network(EXAMPLES / "symmetric.toml")
ASYMMETRIC = srds.read_network(EXAMPLES / "asymmetric.toml")


def network_of(relays_of, caches=None):
    """From each user's relays, by number."""
    links = {}
    for user, relays in enumerate(relays_of):
        for relay in relays:
            links.setdefault(f"r{relay}", []).append(f"u{user}")
    return srds.Network.from_links(links, caches=caches)


def thousand_users():
    rng = random.Random(1)
    return network_of([rng.sample(range(20), 2) for _ in range(1000)])


percentages = strategies.integers(0, 100).map("{}%".format)


@strategies.composite
def networks(draw, max_users=6):
    if draw(strategies.booleans()):
        shape = draw(strategies.sampled_from([(2, 1), (3, 2), (4, 2), (4, 3), (3, 3)]))
        return srds.Network.combination(*shape)
    own = strategies.sets(strategies.integers(0, 3), min_size=1)
    caches = draw(strategies.dictionaries(strategies.just("u0"), percentages))
    return network_of(draw(strategies.lists(own, min_size=1, max_size=max_users)), caches)
