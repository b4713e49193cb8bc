"""A node's stored catalogue: a log of the changes that it has accepted."""

import contextlib
from collections.abc import Iterator
from typing import Literal

from msgspec import Struct

from srds.common.model.packing import FormatError, pack, unpack
from srds.common.store.catalogue import Catalogue, Entry, Tier
from srds.common.store.changes import Change, read_page, verified, whole_pages
from srds.common.store.record_log import RecordLog
from srds.common.store.storage import Folder, load
from srds.common.wire.fields import Count

_FILE = "catalogue"
_SLACK_ITEMS = 1000


class _FormatOne(Struct):
    format: Literal[1]
    serial: Count
    stamps: dict[str, bytes]
    entries: tuple[Entry, ...]


class CatalogueFile:
    """Signatures are checked on arrival, so the file only names the key that they bore."""

    def __init__(self, state: Folder, verify_key: bytes | None) -> None:
        self._state, self._verify_key = state, verify_key
        self._log = RecordLog(state, _FILE, b"SRDL\2" + (verify_key or bytes(32)))
        self._items = 0

    def load(self) -> Catalogue:
        """The last whole version. One of format 1 has a single tier, and no `numbers`."""
        catalogue, pages = Catalogue(), list[Change]()
        with contextlib.suppress(FormatError):
            for record in self._log.read():
                page = read_page(record)
                self._items += page.items + 1
                if not page.page:
                    pages.clear()
                if page.follows(pages[-1] if pages else None):
                    pages.append(page)
                if len(pages) == page.pages and page.base in (0, catalogue.serial):
                    catalogue = catalogue if page.base else Catalogue()
                    for part in pages:
                        part.apply(catalogue)
            if not self._items:
                old = unpack(verified(load(self._state, _FILE), self._verify_key), _FormatOne)
                catalogue = Catalogue(old.serial, old.entries)
                catalogue.tiers = {0: Tier(0, {}, old.stamps)}
        return catalogue

    def append(self, page: Change) -> None:
        self._items += page.items + 1
        self._log.append(pack(page))

    def needs_rewriting(self, catalogue: Catalogue) -> bool:
        return self._log.stale or self._items > _live_items(catalogue) * 3 // 2 + _SLACK_ITEMS

    def rewrite(self, catalogue: Catalogue) -> Iterator[None]:
        """Leave only this version, which must be the last that was appended."""
        before = self._items
        yield from self._log.rewrite(map(pack, whole_pages(catalogue)))
        if self._items == before:
            self._items = _live_items(catalogue)


def _live_items(catalogue: Catalogue) -> int:
    tables = catalogue.by_name, catalogue.absent, catalogue.unsettled, catalogue.heads
    return sum(map(len, tables))
