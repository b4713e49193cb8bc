"""How long a stripe must be for a placement's pieces to be cheap."""

from srds.coding.model.layout import CHEAP_PIECE_BYTES
from srds.coding.model.placement import Placement
from srds.coding.model.scatter import MIN_BLOCK_BYTES

MIN_STRIPE_BYTES = 2 << 20
# Stripes whose lengths differ by this factor share little of an XOR, so they go in separate steps.
LIKE_FACTOR = 8
# A message is as long as its longest term, and terms of random blocks differ by about the square
# root of their number.
_BLOCKS_PER_TERM = 1024


def stripe_bytes_for(placement: Placement) -> int:
    """The smallest power of two that keeps pieces large, and the load near that of long files."""
    pieces = sum(len(segment.weights) for segment in placement.segments)
    least = max(MIN_STRIPE_BYTES, pieces * CHEAP_PIECE_BYTES, placement.small_below)
    if scatter := placement.scatter:
        terms = 1 << max(map(len, placement.network.users_of)) - 1
        least = max(least, min(terms * _BLOCKS_PER_TERM, scatter.max_blocks) * MIN_BLOCK_BYTES)
    return 1 << (least - 1).bit_length()
