"""Tells a node which ranges of a file it is to cache, and vouches for the result with a hash.

A node never runs a placement, and a part of a block has no hash in the catalogue.
"""

import contextlib
from collections.abc import Iterator

from blake3 import blake3

from srds.common.model.intervals import Range, chunks
from srds.common.model.lru import Lru
from srds.common.store.cache_entry import entry_head
from srds.common.store.catalogue import Entry
from srds.common.wire.fill_messages import AskIndexes, Index
from srds.common.wire.packing import pack
from srds.server.library.edition import Edition
from srds.server.library.sources import SourceChangedError, SourceReader

_READ_BYTES, _READ_RANGES = 1 << 20, 4096
_REMEMBERED_BYTES = 16 << 20  # Nodes that cache alike ask for the same entries at the same time.

Indexed = tuple[list[bytes], list[SourceChangedError]]
"""A packed `Index` for each entry that could be read, and what went wrong with the others."""


class Indexer:
    """It reads the library, so it runs beside the server's loop: one call at a time."""

    def __init__(self) -> None:
        self._digests = Lru[tuple[bytes, int, bytes], bytes](_REMEMBERED_BYTES)

    def pages(self, edition: Edition, ask: AskIndexes) -> Indexed:
        """An entry is left out if it has changed since it was asked for, or cannot be read."""
        pages, faults, catalogue = [], [], edition.catalogue
        with contextlib.closing(SourceReader()) as reader:
            for key, number in ask.entries:
                entry = catalogue.by_key.get(key)
                if entry and entry.number == number and catalogue.stamp(ask.node, entry):
                    try:
                        pages.append(pack(self._index(edition, entry, ask.node, reader)))
                    except SourceChangedError as error:
                        faults.append(error)
        return pages, faults

    def _index(self, edition: Edition, entry: Entry, node: str, reader: SourceReader) -> Index:
        each = last = _held(
            edition, entry, node, entry.stripe(final := entry.stripe_count - 1).size
        )
        if entry.stripe_bytes:
            each = _held(edition, entry, node, entry.stripe_bytes)
        head = entry_head(entry, each, last)
        if not (digest := self._digests.get(known := (entry.key, entry.number, head))):
            hashing = blake3(head)
            for index in range(entry.stripe_count):
                for data in _read(edition, entry, index, last if index == final else each, reader):
                    hashing.update(data)
            reader.confirm()
            digest = self._digests.put(known, hashing.digest(), len(head) + 256)
        return Index(entry.key, entry.number, head, digest)


def _held(edition: Edition, entry: Entry, node: str, size: int) -> list[Range]:
    placement = edition.placements[entry.tier]
    layout, network = placement.layout(size), placement.network
    if node in network.relays:
        return layout.held_by_relay(network.relays.index(node))
    return layout.held_by_user(network.users.index(node))


def _read(
    edition: Edition, entry: Entry, index: int, held: list[Range], reader: SourceReader
) -> Iterator[bytearray]:
    for ranges, size in chunks(held, _READ_BYTES, _READ_RANGES):
        data = bytearray(size)
        reader.gather(edition.sources[entry.key], entry.stripe(index), ranges, memoryview(data))
        yield data
