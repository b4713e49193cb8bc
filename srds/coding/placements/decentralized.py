"""The decentralized placement: each user caches random blocks, chosen from its own seed."""

from fractions import Fraction

from srds.coding.model.scatter import Scatter
from srds.coding.placements.errors import PlacementTooLargeError
from srds.common.model.network import Network

# More blocks bring the load nearer its limit for long files, but each costs header bytes.
MAX_BLOCKS = 32_768
MAX_BUCKETS = 300_000


def decentralized(
    network: Network, shares: tuple[Fraction, ...], seed: int, max_subfiles: int = 0
) -> Scatter:
    def buckets(blocks: int) -> int:
        return sum(
            min(blocks, sum(1 << len(network.users_of[relay]) - 1 for relay in relays))
            for relays in network.relays_of
        )

    blocks = max_subfiles or MAX_BLOCKS
    if buckets(blocks) > MAX_BUCKETS:
        raise PlacementTooLargeError(
            f"the decentralized placement gives this network up to {buckets(blocks):,} terms a "
            f"round, and the limit is {MAX_BUCKETS:,}. Use --placement grouped, or "
            f"--max-subfiles {MAX_BUCKETS // len(network.users)}"
        )
    return Scatter(seed, network.users, shares, blocks)
