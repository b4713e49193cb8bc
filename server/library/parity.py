"""The parity symbols of files whose placement has an MDS code, stored stripe after stripe."""

import contextlib
from collections.abc import Iterable
from pathlib import Path

from blake3 import blake3

from srds.coding.model.codes import parity_strips
from srds.common.model.packing import pack
from srds.common.store.catalogue import Entry, Stripe
from srds.common.store.storage import Blob, DiskFolder, replacing
from srds.server.library.sources import ContentCheck, Source


class ParityFiles:
    def __init__(self, folder: Path) -> None:
        self._folder = DiskFolder(folder)

    def provide(self, source: Source, entry: Entry) -> Path | None:
        """The file's parity, computed unless it is there. Raises SourceChangedError or OSError."""
        if not (name := _name(entry)):
            return None
        fingerprint = self._folder.fingerprint(name)
        if not fingerprint or fingerprint[0] != entry.address_space - entry.size:
            with (
                replacing(self._folder, name) as draft,
                contextlib.closing(self._folder.open(draft, create=True)) as parity,
                source.reading() as blob,
            ):
                check = ContentCheck(source, blob)
                for stripe in map(entry.stripe, range(entry.stripe_count)):
                    _write(stripe, blob, parity)
                    check.confirm([(stripe.offset, stripe.size)])
        return self._folder.path / name

    def discard(self, entry: Entry, successor: Entry | None = None) -> None:
        if (name := _name(entry)) and not (successor and _name(successor) == name):
            self._folder.remove(name)

    def keep_only(self, entries: Iterable[Entry]) -> None:
        if names := set(self._folder.names()):
            for name in names.difference(map(_name, entries)):
                self._folder.remove(name)


def _name(entry: Entry) -> str:
    """Empty if the file has no parity."""
    if not (entry.codes or entry.stripe_codes) or entry.address_space == entry.size:
        return ""
    codes = (entry.stripe_codes, entry.codes) if entry.stripe_bytes else entry.codes
    return f"{entry.key.hex()}.{blake3(pack(codes)).hexdigest(8)}"


def _write(stripe: Stripe, file: Blob, parity: Blob) -> None:
    for code in stripe.codes:
        for strip in parity_strips(code, lambda at, length: file.read(stripe.offset + at, length)):
            for address, data in strip:
                parity.write(stripe.parity_offset + address - stripe.size, data)
