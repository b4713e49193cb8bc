"""Typed values to msgpack and back."""

import struct
from collections.abc import Sequence
from itertools import starmap
from typing import TypeVar

import msgspec

from srds.common.model.errors import SrdsError
from srds.common.model.intervals import Range

T = TypeVar("T")
Buffer = bytes | bytearray | memoryview

# By the first byte of a packed list of ranges: (offset, length) in the narrowest form that fits.
_RANGE_FORMS = ("IH", "II", "QQ")
_RANGE_STRUCTS = tuple(struct.Struct("<" + form) for form in _RANGE_FORMS)
# Before msgspec 0.21, its ValidationError is not a ValueError.
_MALFORMED = (ValueError, OverflowError, RecursionError, msgspec.MsgspecError)


class FormatError(SrdsError):
    """Bytes from a socket or a disk that are not what they should be."""


def pack(value: object) -> bytes:
    return msgspec.msgpack.encode(value)


def unpack(data: Buffer, kind: type[T]) -> T:
    try:
        return msgspec.msgpack.decode(data, type=kind)
    except _MALFORMED as error:
        raise FormatError(f"not a valid {kind.__name__}: {error}") from None


def pack_ranges(ranges: Sequence[Range]) -> bytes:
    for form, packer in enumerate(_RANGE_STRUCTS[:-1]):
        try:
            return bytes([form]) + b"".join(starmap(packer.pack, ranges))
        except struct.error:
            continue
    return b"\2" + b"".join(starmap(_RANGE_STRUCTS[2].pack, ranges))


def unpack_ranges(data: bytes) -> list[Range]:
    try:
        return list(_RANGE_STRUCTS[data[0]].iter_unpack(data[1:]))
    except (IndexError, struct.error):
        raise FormatError("not a list of ranges") from None
