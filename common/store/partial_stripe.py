"""A stripe that is being downloaded. On the disk, a journal lets it resume after a crash."""

import contextlib
import struct
from collections.abc import Iterable

from srds.common.model.packing import Buffer, pack
from srds.common.store.catalogue import Stripe
from srds.common.store.digest import block_count
from srds.common.store.partial import PARTIAL, Partial
from srds.common.store.storage import Folder, load
from srds.common.store.whole_stripes import stripe_name

JOURNAL = ".journal"
_FORMAT = 1
_RECORD = struct.Struct("<QQ")  # The offset and the length of a range that was written.


class PartialStripe(Partial):
    """Its ranges are the stripe's addresses. `verified` has the blocks that matched their hashes.

    `fetched_bytes` came over the network since it was opened. A `resumed` stripe had bytes before
    that, and nobody remembers where they came from. A stripe in memory is `spent` if nobody is
    expected to want it again.
    """

    def __init__(self, folder: Folder, stripe: Stripe, *, in_memory: bool) -> None:
        name = stripe_name(stripe.id)
        super().__init__(folder, name, stripe.address_space, in_memory=in_memory)
        self.stripe = stripe
        self.verified: set[int] = set()
        self.fetched_bytes = self._journal_bytes = 0
        self.resumed = self.spent = False
        if not in_memory:
            self._resume()

    @property
    def is_verified(self) -> bool:
        return len(self.verified) == block_count(self.stripe.size)

    def finish(self, size: int) -> None:
        super().finish(size)
        if not self.in_memory:
            self._folder.remove(self.name + JOURNAL)

    def remove(self) -> None:
        super().remove()
        self._journal_bytes = 0
        self._folder.remove(self.name + JOURNAL)

    def _put_on_disk(self, pieces: Iterable[tuple[int, Buffer]]) -> None:
        if not self._has_file:
            with contextlib.closing(self._open()) as blob:
                blob.truncate(self.size)  # A write that extends a file costs more.
        super()._put_on_disk(pieces := list(pieces))
        records = b"".join([_RECORD.pack(offset, len(piece)) for offset, piece in pieces])
        if not self._journal_bytes:
            records = self._journal_head() + records
        with contextlib.closing(self._folder.open(self.name + JOURNAL, create=True)) as journal:
            journal.write(self._journal_bytes, records)
        self._journal_bytes += len(records)

    def _journal_head(self) -> bytes:
        return b"SRDJ" + pack((_FORMAT, self.stripe.codes))

    def _resume(self) -> None:
        head, journal = self._journal_head(), load(self._folder, self.name + JOURNAL)
        file = self._folder.fingerprint(self.name + PARTIAL)
        if not (file and journal.startswith(head)):
            self.remove()
            return
        self._journal_bytes = len(journal) - (len(journal) - len(head)) % _RECORD.size
        for offset, length in _RECORD.iter_unpack(journal[len(head) : self._journal_bytes]):
            if offset + length <= min(file[0], self.size):
                self.known.add(offset, length)
        self.resumed = bool(self.known)
