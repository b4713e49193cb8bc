"""A small stripe in memory, where it is rebuilt and hashed without a write for each piece."""

import weakref

from srds.common.store.catalogue import Stripe
from srds.common.store.storage import Blob, Folder
from srds.user.disk.open_stripe import OpenStripe, unfilled
from srds.user.disk.stripe_file import StripeFile


class LentBytes:
    """Memory that clients read from. So that a paused client does not hold on to the memory,
    it can be replaced by a file with the same bytes."""

    def __init__(self, view: memoryview) -> None:
        self._source: memoryview | Blob = view

    def read(self, offset: int, length: int) -> bytes:
        source = self._source  # Read once: the node's thread may replace it at any time.
        if isinstance(source, memoryview):
            return bytes(source[offset : offset + length])
        return source.read(offset, length)

    def close(self) -> None:
        """Other clients may still be reading. The last reference to go releases the source."""

    def replace_with(self, file: Blob) -> None:
        weakref.finalize(self, file.close)
        self._source = file


class MemoryStripe(OpenStripe):
    """It is `stored` once the disk has it too, and `spent` if nobody is expected to want it
    again. `awaited_bytes` is how much of it must come over the network, once that is known."""

    def __init__(self, stripe: Stripe) -> None:
        super().__init__(stripe)
        self.stored = self.spent = False
        self.awaited_bytes: int | None = None
        self._view = unfilled(stripe.address_space)
        self._lent: weakref.ref[LentBytes] | None = None

    def read(self, offset: int, length: int) -> memoryview:
        return self._view[offset : offset + length]

    def lend(self) -> LentBytes:
        if not (lent := self._lent and self._lent()):
            lent = LentBytes(self._view)
            self._lent = weakref.ref(lent)
        return lent

    def store(self, folder: Folder) -> None:
        """Write the finished stripe in one call. A file that is cut short is never used."""
        blob = folder.open(self.name, create=True)
        try:
            blob.write(0, self._view[: self.stripe.size])
        except OSError:
            folder.remove(self.name)
            raise
        finally:
            blob.close()
        self.stored = True

    def move_to(self, folder: Folder) -> StripeFile:
        """Go on as a file, with whatever is here. Clients who are reading turn to the file."""
        if self.finished and not self.stored:
            self.store(folder)
        file = StripeFile(folder, self.stripe)
        try:
            known = [] if file.finished else list(self.known)
            file.write(known, b"".join([self.read(*one) for one in known]))
            if lent := self._lent and self._lent():
                lent.replace_with(file.lend())
        except OSError:
            file.close()
            raise
        file.checked, file.helped = self.checked, self.helped
        self._view = memoryview(b"")  # Whoever still refers to this object holds no memory.
        return file

    def _put(self, parts: list[tuple[int, memoryview]]) -> None:
        view = self._view
        for offset, data in parts:
            view[offset : offset + len(data)] = data
