"""A placement as bytes, so that caches outlive the solver that chose them.

The format is `_MAGIC`, a version byte, the BLAKE3 digest of the rest, and then JSON. A table of
pieces by users is packed eight cells to a byte, row after row.
"""

from fractions import Fraction

import msgspec
import numpy as np
from blake3 import blake3

from srds.coding.model.arrays import Bools, integers
from srds.coding.model.layout import Segment
from srds.coding.model.placement import Budget, Placement
from srds.common.model.errors import SrdsError
from srds.common.model.network import Network

_MAGIC = b"srds placement\n"
_VERSION = 1
_DIGEST_BYTES = 32


class _StoredSegment(msgspec.Struct, forbid_unknown_fields=True):
    share: str
    weights: list[int]
    holders: bytes
    code: tuple[int, int] | None
    home: list[int] | None
    stored: bytes | None
    equal: bool
    takers: bytes | None


class _StoredPlacement(msgspec.Struct, forbid_unknown_fields=True):
    purpose: str
    segments: list[_StoredSegment]
    scatter: None  # Only the placements of `best` are stored, and those have no random blocks.
    reads: tuple[tuple[int, ...], ...] | None
    colours: tuple[int, ...] | None
    solved: bool
    note: str
    small: list[_StoredSegment]
    small_below: int


def dump_placement(placement: Placement) -> bytes:
    assert not placement.scatter
    body = msgspec.json.encode(
        _StoredPlacement(
            _purpose(placement.network, placement.budget),
            [_dump_segment(segment) for segment in placement.segments],
            None,
            placement.reads,
            placement.colours,
            placement.solved,
            placement.note,
            [_dump_segment(segment) for segment in placement.small],
            placement.small_below,
        )
    )
    return _MAGIC + bytes([_VERSION]) + blake3(body).digest() + body


def load_placement(data: bytes, network: Network, budget: Budget) -> Placement:
    """Raise SrdsError unless this is an intact placement for this network and these caches."""
    start = len(_MAGIC) + 1 + _DIGEST_BYTES
    if not data.startswith(_MAGIC) or len(data) < start:
        raise SrdsError("the stored placement is damaged: its header is missing")
    if (version := data[len(_MAGIC)]) != _VERSION:
        raise SrdsError(f"the stored placement has format {version}, and this is {_VERSION}")
    if blake3(data[start:]).digest() != data[start - _DIGEST_BYTES : start]:
        raise SrdsError("the stored placement is damaged: its digest does not match")
    try:
        return _load(msgspec.json.decode(data[start:], type=_StoredPlacement), network, budget)
    except (ValueError, ZeroDivisionError, msgspec.DecodeError) as error:
        raise SrdsError(f"the stored placement is damaged: {error}") from None


def _load(stored: _StoredPlacement, network: Network, budget: Budget) -> Placement:
    if stored.purpose != _purpose(network, budget):
        raise SrdsError("the stored placement is for another network or other cache sizes")
    users = len(network.users)
    return Placement(
        network,
        budget,
        tuple(_load_segment(segment, users) for segment in stored.segments),
        None,
        stored.reads,
        stored.colours,
        stored.solved,
        stored.note,
        tuple(_load_segment(segment, users) for segment in stored.small),
        stored.small_below,
    )


def _purpose(network: Network, budget: Budget) -> str:
    shares = [str(share) for share in (*budget.users, budget.relay)]
    return blake3(msgspec.json.encode([network.users_of, shares])).hexdigest(16)


def _dump_segment(segment: Segment) -> _StoredSegment:
    return _StoredSegment(
        str(segment.share),
        segment.weights.tolist(),
        _pack(segment.holders),
        segment.code,
        None if segment.home is None else segment.home.tolist(),
        None if segment.stored is None else _pack(segment.stored),
        segment.equal,
        None if segment.takers is None else _pack(segment.takers),
    )


def _load_segment(stored: _StoredSegment, users: int) -> Segment:
    pieces = len(stored.weights)
    return Segment(
        Fraction(stored.share),
        integers(stored.weights, sum(stored.weights)),
        _unpack(stored.holders, pieces, users),
        stored.code,
        None if stored.home is None else np.array(stored.home),
        None if stored.stored is None else _unpack(stored.stored, pieces, 1).ravel(),
        stored.equal,
        None if stored.takers is None else _unpack(stored.takers, pieces, users),
    )


def _pack(table: Bools) -> bytes:
    return np.packbits(table).tobytes()


def _unpack(packed: bytes, rows: int, columns: int) -> Bools:
    cells = np.unpackbits(np.frombuffer(packed, np.uint8))[: rows * columns]
    return cells.astype(bool).reshape(rows, columns)
