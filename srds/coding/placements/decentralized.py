"""The decentralized placement: each user caches random blocks, chosen from its own seed."""

import math
from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np
from blake3 import blake3

from srds.coding.model.arrays import integers
from srds.coding.model.layout import Segment
from srds.coding.placements.errors import PlacementTooLargeError
from srds.common.model.network import Network

# More blocks bring the load nearer its limit for long files, but each costs header bytes.
MAX_BLOCKS = 32_768
MIN_BLOCKS = 256
MIN_BLOCK_BYTES = 1024
MAX_BUCKETS = 300_000
MAX_USERS_FOR_LIMIT = 20


@dataclass(frozen=True, eq=False)
class Scatter:
    """The random blocks of a decentralized placement.

    A user's blocks follow from the seed, its name, its share and the file's size alone.
    """

    seed: int
    names: tuple[str, ...]
    shares: tuple[Fraction, ...]
    max_blocks: int
    share: Fraction = Fraction(1)  # Of the file; relays may cache the rest.
    _segments: dict[int, Segment] = field(default_factory=dict, init=False, repr=False)

    def rule(self, user: int) -> str:
        return repr((self.seed, self.names[user], str(self.shares[user]), self.max_blocks))

    def segment(self, size: int) -> Segment:
        fitting = 1 << max(size // MIN_BLOCK_BYTES, MIN_BLOCKS).bit_length() - 1
        return self._blocks(min(fitting, self.max_blocks))

    def _blocks(self, count: int) -> Segment:
        if count not in self._segments:
            holders = np.zeros((count, len(self.names)), bool)
            for user, name in enumerate(self.names):
                # A hash, since numpy does not promise the same stream in every release.
                noise = blake3(f"{self.seed}/{count}/{name}".encode()).digest(8 * count)
                order = np.argsort(np.frombuffer(noise, "<u8"), kind="stable")
                holders[order[: int(self.shares[user] * count)], user] = True
            self._segments[count] = Segment(
                self.share, np.ones(count, np.int64), holders, equal=True
            )
        return self._segments[count]

    def limit(self) -> Segment:
        """Long files (equation 4). Past 20 users, the blocks that long files really get."""
        if len(self.names) > MAX_USERS_FOR_LIMIT:
            return self._blocks(self.max_blocks)
        weights = integers([1], math.prod(share.denominator for share in self.shares))
        for share in self.shares:
            held = share.numerator
            weights = np.concatenate([weights * (share.denominator - held), weights * held])
        rows = np.flatnonzero(weights)
        holders = np.stack([rows >> user & 1 == 1 for user in range(len(self.names))], axis=1)
        return Segment(self.share, weights[rows], holders)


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
