"""The request counts that a deployment starts from, small enough to live in its configuration."""

import base64
import binascii
import unicodedata
import zlib
from collections import Counter
from collections.abc import Container, Mapping
from typing import Annotated, Literal

from msgspec import Meta, Struct

from srds.common.model.errors import InputError
from srds.common.model.packing import FormatError, pack, unpack

_MAX_PACKED_BYTES = 300_000  # As text it stays under the 500 kB of a Swarm configuration.
_MAX_UNPACKED_BYTES = 64 << 20

_Requests = Annotated[float, Meta(ge=0, le=1e18)]


class StartCounts(Struct, frozen=True):
    """The most requested files by name, and all the `other` requests as one sum."""

    format: Literal[1]
    names: list[bytes]
    requests: list[_Requests]
    other: _Requests

    def __post_init__(self) -> None:
        if len(self.names) != len(self.requests):
            raise ValueError("there must be one count for each name")


def pack_counts(requests: Mapping[bytes, float]) -> str:
    ranked = sorted(requests, key=requests.__getitem__, reverse=True)
    kept = min(len(ranked), 200_000)
    while True:
        names = sorted(ranked[:kept])  # Sorted, since neighbours then compress well.
        other = sum(requests[name] for name in ranked[kept:])
        packed = zlib.compress(pack(StartCounts(1, names, [requests[n] for n in names], other)))
        if len(packed) <= _MAX_PACKED_BYTES:
            return base64.b64encode(packed).decode()
        kept = int(0.95 * kept * _MAX_PACKED_BYTES / len(packed))


def unpack_counts(text: str) -> StartCounts:
    try:
        packed = base64.b64decode(text, validate=True)
        return unpack(zlib.decompressobj().decompress(packed, _MAX_UNPACKED_BYTES), StartCounts)
    except (binascii.Error, ValueError, zlib.error, FormatError):
        raise InputError(
            "`start` under [tiers] in the configuration is damaged: delete that line, or give "
            "--popularity FILE again"
        ) from None


def by_library_name(start: StartCounts, library: Container[bytes]) -> dict[bytes, float]:
    """A log has addresses, such as `pub/mirror/a.deb` for the library's `a.deb`. This strips the
    leading folders under which most requests name a file of the library. Empty if none does."""
    votes: Counter[bytes] = Counter()
    for name, requests in zip(start.names, start.requests, strict=True):
        cut = 0
        while True:
            if _spelt_as(name[cut:], library) in library:
                votes[name[:cut]] += 1 + int(requests)
            if not (cut := name.find(b"/", cut) + 1):
                break
    if not votes:
        return {}
    prefix = max(sorted(votes, key=len), key=votes.__getitem__)
    return {
        _spelt_as(name[len(prefix) :], library): requests
        for name, requests in zip(start.names, start.requests, strict=True)
        if name.startswith(prefix)
    }


def _spelt_as(name: bytes, library: Container[bytes]) -> bytes:
    """Systems differ in how they store accents, and a spreadsheet may keep a no-break space."""
    if name.isascii() or name in library:
        return name
    text = name.decode("utf-8", "surrogateescape").replace("\xa0", " ")
    forms = (unicodedata.normalize(form, text) for form in ("NFC", "NFD"))
    spellings = (form.encode("utf-8", "surrogateescape") for form in forms)
    return next((spelling for spelling in spellings if spelling in library), name)
