"""Which users gain nothing from sharing a message, so that a plain cache is best for them.

An XOR saves bytes only on its way to the relay. From there each user gets a copy of its own.
"""

import math
from collections.abc import Collection

from srds.common.model.network import DEFAULT_RATE, Network
from srds.common.model.units import parse_rate

SLOW_BYTES_PER_S = float(parse_rate(DEFAULT_RATE) / 8)
"""Up to this rate, what lies below a relay is taken to limit before a server link with no rate."""


def lone_users(network: Network, measured: Collection[int] = ()) -> frozenset[int]:
    """Those who are limited by their own copies, as stated or as `measured`, and those who are
    then left with nobody on their relays."""
    lone = {user for user in range(len(network.users)) if is_limited_by_copies(network, user)}
    lone.update(measured)
    sharing = [sum(user not in lone for user in users) for users in network.users_of]
    alone = (user for user, own in enumerate(network.relays_of) if all(sharing[r] < 2 for r in own))
    return frozenset(lone.union(alone))


def copies_rate(network: Network, user: int, busy: float = math.inf) -> float:
    """Bytes a second that can reach this user from its relays, while so many on each are busy."""
    resources, by_media = network.resources, 0.0
    own_link = network.user_link_rates[user] or math.inf
    for relay in network.relays_of[user]:
        rate = min(
            (resources.rates[one] for one in resources.for_any_copy(relay)), default=math.inf
        )
        by_media += rate / min(busy, len(network.users_of[relay]))
    return min(own_link, by_media)


def is_limited_by_copies(network: Network, user: int) -> bool:
    """Whether, by what is stated, the way from its relays is slower than the way to them."""
    relays = network.relays_of[user]
    if not all(network.rates[relay] for relay in relays):
        return copies_rate(network, user, busy=1) <= SLOW_BYTES_PER_S
    from_server = sum(network.server_rates[r] / len(network.users_of[r]) for r in relays)
    return copies_rate(network, user) <= from_server
