"""A delivery scheme of one's own: XOR for pairs of users on a relay, and the rest uncoded.

Run it as `python examples/pair_scheme.py LIBRARY OUT`, or give
`--scheme examples/pair_scheme.py:pairs` to `srds plan` or `srds run`.
"""

import itertools
import sys
from collections import defaultdict

import srds


def pairs(demand):
    network = demand.network
    wants = {want.user: want for want in demand.wants}
    swaps = defaultdict(list)  # (relay, user, partner): what the user lacks and the partner holds
    for user, want in wants.items():
        relays = network.relays_of[user]
        for holders, span in want.subfiles().items():
            near = [(relay, k) for relay in relays for k in network.users_of[relay] if k in holders]
            ways = near or [(relay, None) for relay in relays]
            for (relay, partner), part in zip(ways, demand.split(span, len(ways)), strict=True):
                if partner in wants:
                    swaps[relay, user, partner].append(part)
                else:
                    yield srds.Message(relay, (want.term(part),))
    for relay, users in enumerate(network.users_of):
        for pair in itertools.combinations([user for user in users if user in wants], 2):
            spans = {a: srds.Span.join(swaps[relay, a, b]) for a, b in (pair, pair[::-1])}
            yield srds.Message(relay, tuple(wants[a].term(span) for a, span in spans.items()))


if __name__ == "__main__":
    network = srds.Network.combination(4, 2)
    for scheme in (pairs, "srds"):
        print("planned:", srds.plan(network, files=6, cache=2, scheme=scheme).max_link_load)
    result = srds.run(network, sys.argv[1], cache="100/3%", out=sys.argv[2], scheme=pairs)
    print(f"measured: {result.max_link_load:.4f}")
