"""Reads the bytes that rounding leaves out of every cache. See common/store/remainders.py."""

import contextlib

from srds.common.model.packing import pack
from srds.common.store.catalogue import Entry
from srds.common.store.remainders import Remainder
from srds.common.wire.fill_messages import AskRemainders
from srds.server.library.edition import Edition
from srds.server.library.sources import SourceChangedError, SourceReader

_MAX_BYTES = 4096  # For a stripe. A longer one is no matter of rounding.


def remainder_pages(edition: Edition, ask: AskRemainders) -> list[bytes]:
    """An entry is left out if it has changed since it was asked for, or cannot be read."""
    pages = []
    with contextlib.closing(SourceReader()) as reader:
        for key, number in ask.entries:
            if entry := edition.catalogue.numbered(key, number):
                with contextlib.suppress(SourceChangedError):
                    pages.append(pack(_read(edition, entry, ask.node, reader)))
    return pages


def _read(edition: Edition, entry: Entry, node: str, reader: SourceReader) -> Remainder:
    last = entry.stripe_count - 1
    each_bytes, last_bytes = (_size(edition, entry, index) for index in (0, last))
    data = bytearray()
    for index in range(last + 1):
        stripe, size = entry.stripe(index), last_bytes if index == last else each_bytes
        if size:
            part = memoryview(bytearray(size))
            reader.gather(edition.sources[entry.key], stripe, [(stripe.size - size, size)], part)
            data += part
    reader.confirm()
    return Remainder(entry.key, edition.catalogue.stamp(node, entry), each_bytes, bytes(data))


def _size(edition: Edition, entry: Entry, index: int) -> int:
    size = int(edition.layout(entry.key, index).lengths[-1])  # The last piece is what is left.
    return size if size <= _MAX_BYTES else 0
