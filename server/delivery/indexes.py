"""Tells a node which ranges of a file it is to cache, and vouches for the result with a hash.

A node never runs a placement, and a part of a block has no hash in the catalogue.
"""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

from blake3 import blake3

from srds.common.model.intervals import Range, chunks
from srds.common.model.lru import Lru
from srds.common.model.packing import pack
from srds.common.store.cache_entry import entry_head
from srds.common.store.catalogue import Entry
from srds.common.wire.fill_messages import AskIndexes, Index
from srds.server.library.edition import Edition
from srds.server.library.sources import SourceChangedError, SourceReader

_READ_BYTES, _READ_RANGES = 1 << 20, 4096
# Nodes ask for the same entries at about the same time, so what was found for one is remembered.
_REMEMBERED_BYTES, _REMEMBERED_RANGES = 16 << 20, 100_000
_SMALL_FILE_BYTES = 64 << 10  # Opening a smaller file for each node costs more than keeping it.

Indexed = tuple[list[bytes], list[SourceChangedError]]
"""A packed `Index` for each entry that could be read, and what went wrong with the others."""


class _IndexPart(NamedTuple):
    """The ranges that a node holds of a file's `last` stripe and of `each` other, and the `head`
    of the cache entry that says so."""

    each: list[Range]
    last: list[Range]
    head: bytes


class Indexer:
    """It reads the library, so it runs beside the server's loop: one call at a time."""

    def __init__(self) -> None:
        self._digests = Lru[tuple[bytes, int, bytes], bytes](_REMEMBERED_BYTES)
        self._small_files = Lru[bytes, bytes](_REMEMBERED_BYTES)  # By key.

    def pages(self, edition: Edition, ask: AskIndexes) -> Indexed:
        """An entry is left out if it has changed since it was asked for, or cannot be read."""
        pages, faults, catalogue = [], [], edition.catalogue
        parts = Lru[tuple[int, int, bool], _IndexPart](_REMEMBERED_RANGES)
        with contextlib.closing(SourceReader()) as reader:
            for key, number in ask.entries:
                entry, whole = catalogue.numbered(key, number), number in ask.whole
                if entry and (whole or catalogue.stamp(ask.node, entry)):
                    if not (part := parts.get(alike := (entry.tier, entry.size, whole))):
                        part = _part(edition, entry, ask.node, whole=whole)
                        parts.put(alike, part, len(part.each) + len(part.last))
                    try:
                        pages.append(pack(self._index(edition, entry, part, reader)))
                    except SourceChangedError as error:
                        faults.append(error)
        return pages, faults

    def _index(
        self, edition: Edition, entry: Entry, part: _IndexPart, reader: SourceReader
    ) -> Index:
        if not (digest := self._digests.get(known := (entry.key, entry.number, part.head))):
            hashing = blake3(part.head)
            for data in self._data(edition, entry, part, reader):
                hashing.update(data)
            reader.confirm()
            digest = self._digests.put(known, hashing.digest(), len(part.head) + 256)
        return Index(entry.key, entry.number, part.head, digest)

    def _data(
        self, edition: Edition, entry: Entry, part: _IndexPart, reader: SourceReader
    ) -> Iterator[bytes | bytearray]:
        """What follows the head in the node's cache entry."""
        if entry.size > _SMALL_FILE_BYTES or entry.codes:
            for index in range(count := entry.stripe_count):
                held = part.last if index == count - 1 else part.each
                yield from _read(edition, entry, index, held, reader)
            return
        if (whole := self._small_files.get(entry.key)) is None:
            whole = b"".join(_read(edition, entry, 0, [(0, entry.size)], reader))
            reader.confirm()
            self._small_files.put(entry.key, whole, entry.size + 256)
        yield b"".join([whole[offset : offset + length] for offset, length in part.last])


def _part(edition: Edition, entry: Entry, node: str, *, whole: bool) -> _IndexPart:
    def held(size: int) -> list[Range]:
        if not whole:
            return _held(edition, entry, node, size)
        return [(0, size)] if size else []

    last = held(entry.stripe(entry.stripe_count - 1).size)
    each = held(entry.stripe_bytes) if entry.stripe_bytes else last
    return _IndexPart(each, last, entry_head(entry, each, last))


def _held(edition: Edition, entry: Entry, node: str, size: int) -> list[Range]:
    placement = edition.placements[entry.tier]
    layout, network = placement.layout(size), placement.network
    if node in network.relay_nodes:
        return layout.held_by_relay(network.relays.index(node))
    return layout.held_by_user(network.users.index(node))


def _read(
    edition: Edition, entry: Entry, index: int, held: list[Range], reader: SourceReader
) -> Iterator[bytearray]:
    for ranges, size in chunks(held, _READ_BYTES, _READ_RANGES):
        data = bytearray(size)
        reader.gather(edition.sources[entry.key], entry.stripe(index), ranges, memoryview(data))
        yield data
