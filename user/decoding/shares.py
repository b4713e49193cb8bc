"""Collect the shares of a message from a user's relays, and get its sums back from them."""

from collections.abc import Sequence

import numpy as np

from srds.coding.model import field
from srds.coding.model.codes import mds_decode, unmix
from srds.common.model.lru import Lru
from srds.common.model.packing import Buffer, FormatError
from srds.common.wire.messages import Share

_Held = dict[int, tuple[bytes, bytes]]
"""The coefficients and the bytes of each share, by its index."""


class Shares:
    """Shares wait here for those that come through other relays, up to `max_waiting_bytes`."""

    def __init__(self, max_waiting_bytes: int) -> None:
        self._waiting = Lru[tuple[int, int], _Held](max_waiting_bytes)

    def add(self, share: Share, data: bytes, wanted: Sequence[int]) -> list[Buffer] | None:
        """The wanted sums, once the shares so far give them."""
        group = (share.id, len(data))
        held = self._waiting.get(group) or {}
        held.setdefault(share.index, (share.rows, data))
        self._waiting.discard(group)
        try:
            sums = _solved(share, held, wanted) if share.sums else _decoded(share, held)
        except (ValueError, LookupError, OverflowError):
            raise FormatError("the shares do not belong to one code") from None
        if sums is None:
            self._waiting.put(group, held, sum(_cost(*one) for one in held.values()))
        return sums


def _decoded(share: Share, held: _Held) -> list[Buffer] | None:
    if len(held) < share.needed:
        return None
    blocks = {index: data for index, (_, data) in held.items()}
    if share.divisor:
        return [unmix(list(blocks.values()), share.divisor)]
    return [mds_decode(blocks, share.needed, share.total)]


def _solved(share: Share, held: _Held, wanted: Sequence[int]) -> list[Buffer] | None:
    rows, blocks = map(b"".join, zip(*(held[index] for index in sorted(held)), strict=True))
    equations = len(rows) // share.sums
    if not 0 < equations <= field.MAX_EQUATIONS - len(share.zeros) // share.sums:
        raise ValueError("too many equations, or none")
    if (weights := field.isolating(rows + share.zeros, share.sums, tuple(wanted))) is None:
        return None
    # The blocks of `zeros` would add nothing, whatever their weights.
    sums = field.combine(
        weights[:, :equations], np.frombuffer(blocks, np.uint8).reshape(equations, -1)
    )
    return [one.data for one in sums]


def _cost(rows: bytes, data: bytes) -> int:
    return len(rows) + len(data) + 64  # Even an empty share takes memory.
