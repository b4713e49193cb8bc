"""A message as ZeroMQ frames: a checked header, then the payload if there is one."""

import struct
from collections.abc import Sequence

from msgspec import Struct
from xxhash import xxh3_64_intdigest

from srds.common.model.packing import Buffer, FormatError, pack, unpack
from srds.common.wire.fields import Count
from srds.common.wire.fill_messages import Pages
from srds.common.wire.messages import AskUpload, Data, WireMessage
from srds.common.wire.origin_messages import Passing
from srds.common.wire.upload_messages import Upload

WIRE_FORMAT = 4
MAX_FRAME_BYTES = 4 << 20
_PREFIX = struct.Struct("<BQ")  # Format, checksum.


class WireVersionError(FormatError):
    def __init__(self, version: int) -> None:
        older = "this node" if version > WIRE_FORMAT else "that node"
        super().__init__(
            f"wire format {version}, where this node speaks {WIRE_FORMAT}: "
            f"upgrade srds on {older}, so that all nodes run one release"
        )


class Envelope(Struct, frozen=True, array_like=True, gc=False):
    """`sequence` counts the messages of one session in one direction, so a loss shows."""

    sequence: Count
    message: WireMessage


def encode(
    sequence: int, message: WireMessage, payload: Buffer = b"", *, checked: bool = True
) -> list[Buffer]:
    """A link that authenticates its frames need not be `checked`."""
    body = pack(Envelope(sequence, message))
    header = _PREFIX.pack(WIRE_FORMAT, _checksum(body, payload) if checked else 0) + body
    return [header, payload] if len(payload) else [header]


def decode(frames: Sequence[Buffer], *, checked: bool = True) -> tuple[Envelope, memoryview]:
    """Raises FormatError, and nothing else, for anything but a whole and consistent message."""
    if not 1 <= len(frames) <= 2 or len(frames[0]) < _PREFIX.size:
        raise FormatError("not a header and a payload")
    if max(map(len, frames)) > MAX_FRAME_BYTES:
        raise FormatError(f"a frame is larger than {MAX_FRAME_BYTES} bytes")
    version, checksum = _PREFIX.unpack_from(frames[0])
    if version != WIRE_FORMAT:
        raise WireVersionError(version)
    body = memoryview(frames[0])[_PREFIX.size :]
    payload = memoryview(frames[1] if len(frames) == 2 else b"")
    if checked and checksum != _checksum(body, payload):
        raise FormatError("the checksum does not match")
    envelope = unpack(body, Envelope)
    if _described_bytes(envelope.message) != len(payload):
        raise FormatError("the payload is not as long as its header says")
    return envelope, payload


def _checksum(body: Buffer, payload: Buffer) -> int:
    return xxh3_64_intdigest(body, seed=xxh3_64_intdigest(payload))


def _described_bytes(message: WireMessage) -> int:
    if isinstance(message, (Pages, Upload, Passing)):
        return message.payload_bytes
    if isinstance(message, AskUpload):
        plain = not any(item.stored or item.share for item in message.frame.items)
        if not plain or _described_bytes(message.frame) > MAX_FRAME_BYTES:
            raise FormatError("an upload must be plain items that fit a frame")
        return 0
    if not isinstance(message, Data):
        return 0
    stripes, users = len(message.stripes), len(message.users)
    carried = stored = 0
    for item in message.items:
        for term in item.terms:
            if term.stripe >= stripes or (term.users and max(term.users) >= users):
                raise FormatError("a term points outside its frame's tables")
        if not item.stored:
            carried += item.length
        elif len(item.terms) == 1 and not item.share:
            stored += item.length
        else:
            raise FormatError("a stored item is not a single term")
    if stored > MAX_FRAME_BYTES:
        raise FormatError("the stored items do not fit a frame")
    return carried
