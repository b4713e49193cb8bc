"""The part of a file that is cut in equal blocks, of which each user caches a random choice."""

import math
from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np
from blake3 import blake3

from srds.coding.model.arrays import integers
from srds.coding.model.layout import Segment

MIN_BLOCKS = 256
MIN_BLOCK_BYTES = 1024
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
