"""A stripe on the disk. While it is unfinished, a journal lets it resume after a crash."""

import contextlib
import struct

from srds.common.store.catalogue import Stripe
from srds.common.store.storage import Blob, Folder, load
from srds.common.wire.packing import pack
from srds.user.disk.open_stripe import OpenStripe

DOWNLOAD_FORMAT = 1
PARTIAL, JOURNAL = ".part", ".journal"
_RECORD = struct.Struct("<QQ")  # The offset and the length of a range that was written.


class StripeFile(OpenStripe):
    """Nothing on the disk is trusted: a block is checked again at each use."""

    def __init__(self, folder: Folder, stripe: Stripe) -> None:
        super().__init__(stripe)
        self._folder = folder
        self._files = contextlib.ExitStack()
        found = folder.fingerprint(self.name)
        self.finished = found is not None and found[0] == stripe.size
        try:
            if self.finished:
                self._blob = self._open(self.name)
                self.known.add(0, stripe.size)
            else:
                self._resume()
        except OSError:
            self._files.close()
            raise
        self.resumed = bool(self.known)

    def read(self, offset: int, length: int) -> bytes:
        return self._blob.read(offset, length)

    def lend(self) -> Blob:
        return self._folder.open(self.name if self.finished else self.name + PARTIAL)

    def on_checked(self, block: int) -> bool:
        """Once every block has matched its hash, the parity and the journal can go."""
        if finishes := super().on_checked(block):
            if self.stripe.codes:
                self._blob.truncate(self.stripe.size)
            self._folder.rename(self.name + PARTIAL, self.name)
            self._folder.remove(self.name + JOURNAL)
        return finishes

    def close(self) -> None:
        self._files.close()

    def _open(self, name: str) -> Blob:
        blob = self._folder.open(name, create=not self.finished)
        self._files.callback(blob.close)
        return blob

    def _resume(self) -> None:
        space = self.stripe.address_space
        head = b"SRDJ" + pack((DOWNLOAD_FORMAT, self.stripe.codes))
        self._blob, self._journal = self._open(self.name + PARTIAL), self._open(self.name + JOURNAL)
        written = self._blob.fingerprint()[0]
        journal = load(self._folder, self.name + JOURNAL) if written else b""
        records = journal[len(head) :] if journal.startswith(head) else b""
        whole_records = records[: len(records) - len(records) % _RECORD.size]
        for offset, length in _RECORD.iter_unpack(whole_records):
            if offset + length <= min(written, space):
                self.known.add(offset, length)
        # At its full length from the start: a write that extends a file costs more.
        self._blob.truncate(space)
        journal = head + b"".join(_RECORD.pack(*known) for known in self.known)
        self._journal.write(0, journal)
        # Not emptied first: ext4 takes that for a replacement, and flushes the file on closing.
        if self._journal.fingerprint()[0] > len(journal):
            self._journal.truncate(len(journal))
        self._journal_bytes = len(journal)

    def _put(self, parts: list[tuple[int, memoryview]]) -> None:
        write = self._blob.write
        for offset, data in parts:
            write(offset, data)
        if records := b"".join([_RECORD.pack(offset, len(data)) for offset, data in parts]):
            self._journal.write(self._journal_bytes, records)
            self._journal_bytes += len(records)
