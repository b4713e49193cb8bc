"""A placement of one's own: of the centralized placement's sets of holders, keep only the best.

Run it as `python examples/relay_placement.py`, or give
`--placement examples/relay_placement.py:near_holders` to `srds plan`, `srds run` or `srds curve`.
"""

import itertools
from fractions import Fraction

import srds


def cost(network, holders):
    """A user that lacks a piece shares a message with the piece's holders on one of its relays."""
    return sum(
        Fraction(1, 1 + max(len(holders.intersection(network.users_of[r])) for r in relays))
        for user, relays in enumerate(network.relays_of)
        if user not in holders
    )


def near_holders(network, share):
    """On a combination network the cheapest sets treat all users alike, and so fit the caches."""
    users = range(len(network.users))
    # Each piece has len(users) * share holders. If that is not whole, mix the numbers around it.
    fewer, rest = divmod(len(users) * share, 1)
    parts = {}
    for count, part in ((fewer, 1 - rest), (fewer + 1, rest)):
        costs = {s: cost(network, s) for s in map(frozenset, itertools.combinations(users, count))}
        least = min(costs.values(), default=None)
        cheapest = [holders for holders in costs if costs[holders] == least]
        parts |= {holders: part / len(cheapest) for holders in cheapest}
    return parts


if __name__ == "__main__":
    network = srds.Network.combination(4, 2)
    for placement in ("centralized", near_holders):
        print("load:", srds.plan(network, files=6, cache=3, placement=placement).max_link_load)
    print("bound:", srds.bounds(network, files=6, cache=3)["any caches"])
