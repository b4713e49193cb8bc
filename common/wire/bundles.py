"""Several small messages as one of ZeroMQ's, which wakes the node that gets them only once."""

from collections.abc import Sequence

from srds.common.model.packing import Buffer, FormatError, pack, unpack
from srds.common.wire.envelope import WIRE_FORMAT

_MARK = bytes([WIRE_FORMAT])  # As a header begins, so that another release can name the format.
_MAX_PAYLOAD_BYTES = 64 << 10  # A longer one is not worth copying, and goes by itself.
_MAX_HEADER_BYTES = 4096

_Packed = list[list[memoryview]]


class MessageBundle:
    """It has at most one payload, so that a frame still crosses a slow link in its own time."""

    def __init__(self) -> None:
        self._messages: list[Sequence[Buffer]] = []
        self._header_bytes = self._payloads = 0

    @staticmethod
    def suits(frames: Sequence[Buffer]) -> bool:
        return len(frames) == 1 or len(frames[1]) <= _MAX_PAYLOAD_BYTES

    def has_room_for(self, frames: Sequence[Buffer]) -> bool:
        return self._header_bytes < _MAX_HEADER_BYTES and not (self._payloads and len(frames) > 1)

    def add(self, frames: Sequence[Buffer]) -> None:
        self._messages.append(frames)
        self._header_bytes += len(frames[0])
        self._payloads += len(frames) - 1

    def packed(self) -> bytes:
        return _MARK + pack(self._messages)


def messages_in(frames: list[memoryview]) -> list[list[memoryview]]:
    """Whatever is no bundle is one message, for the envelope's decoder to judge."""
    if len(frames) != 1 or frames[0][:1] != _MARK:
        return [frames]
    try:
        return unpack(frames[0][1:], _Packed)
    except FormatError:
        return [frames]
