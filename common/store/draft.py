"""A cache entry while its bytes arrive, in any order and from any source."""

import contextlib
import struct
from collections.abc import Generator, Iterable

from blake3 import blake3
from xxhash import xxh3_64_intdigest, xxh3_128

from srds.common.model.intervals import Intervals, Range
from srds.common.store.cache_entry import CHECKSUM_BYTES, EntryIndex, NotCachedError
from srds.common.store.catalogue import Entry
from srds.common.store.storage import Blob, Folder
from srds.common.wire.fields import StripeId
from srds.common.wire.fill_messages import Index
from srds.common.wire.packing import Buffer, FormatError

STEP_BYTES = 2 << 20  # Read or written between two turns of the node's loop.
_PROGRESS = struct.Struct("<Q8x")  # In the checksum's place: how many leading stripes are whole.
_MAX_HELPED_RANGES = 50_000

Helped = tuple[str, list[Range], int]
"""A helper, where in the entry it wrote, and a hash of what."""


class Draft:
    """The file appears with the first byte. Methods that touch it may raise OSError.

    `helped` tells what helpers wrote, so that one who sent wrong bytes can be found. A
    `doubted` draft is not read before it has matched its hash: a helper wrote to it, or it was
    used for a block that was wrong.
    """

    def __init__(self, folder: Folder, name: str, entry: Entry, index: Index) -> None:
        self.entry, self.name, self.index = entry, name, EntryIndex(index.head)
        shape = (self.index.stripe_bytes, self.index.last_index + 1)
        if shape != (entry.stripe_bytes, entry.stripe_count):
            raise FormatError("an index is not cut into stripes as its file is")
        if self.index.data_bytes > entry.address_space:
            raise FormatError("an index is longer than its file")
        self.known_bytes = 0
        self.doubted = False
        self.helped: list[Helped] = []
        self._folder, self._head, self._digest = folder, index.head, index.digest
        self._end = self.index.first + self.index.data_bytes
        self._whole = Intervals()  # The numbers of the stripes that have all come.
        self._partial: dict[int, Intervals] = {}
        self._helped_ranges = 0
        self._begun = self._resume()

    @property
    def is_complete(self) -> bool:
        return self.known_bytes == self.index.data_bytes

    def has_all_of(self, number: int) -> bool:
        return self._whole.covers(number, 1)

    def known(self, number: int) -> list[Range]:
        """The addresses that have come of this stripe."""
        if self.has_all_of(number):
            return list(self.index.of_stripe(number)[0].ranges())
        return list(self._partial.get(number, ()))

    def gather(self, stripe: StripeId, ranges: Iterable[Range], into: memoryview) -> None:
        index, first = self.index.find(stripe)
        known, ranges = self._partial.get(stripe.index, Intervals()), list(ranges)
        if not self.has_all_of(stripe.index) and not all(known.covers(*one) for one in ranges):
            raise NotCachedError
        with contextlib.closing(self._folder.open(self.name)) as blob:
            blob.gather(index.locate(ranges, len(into), first), into)

    def write(self, number: int, ranges: Iterable[Range], data: Buffer, helper: str = "") -> None:
        """`data` is these ranges of a stripe, end to end. Only what the entry lacks is kept."""
        if self.has_all_of(number):
            return
        (index, first), view, at = self.index.of_stripe(number), memoryview(data), 0
        known = self._partial.setdefault(number, Intervals())
        runs: list[tuple[int, list[memoryview]]] = []  # Each lies in one piece in the entry.
        run_end = -1
        for offset, length in ranges:
            if at + length > len(view):
                raise FormatError("a range lies outside its frame")
            for start, size, position in index.within(offset, length):
                for new, new_size in known.add(start, size):
                    if (place := first + position + new - start) != run_end:
                        runs.append((place, []))
                    runs[-1][1].append(view[at + new - offset :][:new_size])
                    run_end, self.known_bytes = place + new_size, self.known_bytes + new_size
            at += length
        if runs:
            joined = [(place, b"".join(parts) if parts[1:] else parts[0]) for place, parts in runs]
            self._store(number, joined, whole=known.total == index.size)
            self.doubted |= bool(helper)
            if helper and self._helped_ranges < _MAX_HELPED_RANGES:
                self._helped_ranges += len(joined)
                hashed = xxh3_64_intdigest(b"".join([part for _, part in joined]))
                self.helped.append((helper, [(place, len(p)) for place, p in joined], hashed))

    def seal(self) -> Generator[None, None, bool]:
        """Add the checksum, if the bytes are those that the server vouched for."""
        digest, checksum = blake3(), xxh3_128()
        with contextlib.closing(self._open()) as blob:
            for offset in range(0, self._end, STEP_BYTES):
                if offset:
                    yield
                digest.update(data := blob.read(offset, min(STEP_BYTES, self._end - offset)))
                checksum.update(data)
            if sound := digest.digest() == self._digest:
                blob.write(self._end, checksum.digest())
        return sound

    def culprits(self, helped: Iterable[Helped]) -> Generator[None, None, set[str]]:
        """Once this draft is sealed: the helpers who wrote something else in an earlier one."""
        found = set()
        with contextlib.closing(self._open()) as blob:
            for helper, ranges, hashed in helped:
                if xxh3_64_intdigest(b"".join([blob.read(*one) for one in ranges])) != hashed:
                    found.add(helper)
                yield
        return found

    def _store(self, number: int, runs: Iterable[tuple[int, Buffer]], *, whole: bool) -> None:
        with contextlib.closing(self._open()) as blob:
            for place, data in runs:
                blob.write(place, data)
            if whole:
                del self._partial[number]
                self._whole.add(number, 1)
                start, count = next(iter(self._whole))
                if self.index.last_index and not start:
                    blob.write(self._end, _PROGRESS.pack(count))

    def _open(self) -> Blob:
        blob = self._folder.open(self.name, create=not self._begun)
        if not self._begun:
            with contextlib.ExitStack() as unless_begun:
                unless_begun.callback(blob.close)
                blob.write(0, self._head)
                if self.index.last_index:
                    blob.write(self._end, _PROGRESS.pack(0))
                unless_begun.pop_all()
            self._begun = True
        return blob

    def _resume(self) -> bool:
        """Take up the leading stripes of a draft from before a restart, if there is one."""
        each = self.index.of_stripe(0)[0].size if self.index.last_index else 0
        with contextlib.suppress(OSError), contextlib.closing(self._folder.open(self.name)) as blob:
            size = blob.fingerprint()[0]
            if each and blob.read(0, len(self._head)) == self._head:
                count = (size - len(self._head)) // each  # Release 0.2.0 wrote drafts in order.
                if size == self._end + CHECKSUM_BYTES:
                    (count,) = _PROGRESS.unpack(blob.read(self._end, CHECKSUM_BYTES))
                count = min(count, self.index.last_index)
                blob.write(self._end, _PROGRESS.pack(count))
                blob.truncate(self._end + CHECKSUM_BYTES)
                self._whole.add(0, count)
                self.known_bytes = count * each
                return True
            self._folder.remove(self.name)
        return False
