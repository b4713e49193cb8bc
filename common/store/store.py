"""All that a node holds of the library's files, and the only way to read it for a client.

There are two reasons to keep bytes: the catalogue wants them in the `cache`, or a client has
fetched them into the `downloads`. No disk is trusted, so every block is verified as it is read.
"""

import contextlib
import functools
from collections.abc import Iterable, Iterator

from blake3 import blake3

from srds.common.model.intervals import Intervals, Range
from srds.common.model.packing import Buffer
from srds.common.store.block_hashes import BlockHashes
from srds.common.store.cache import Cache, NotCachedError
from srds.common.store.catalogue import Entry, Stripe
from srds.common.store.digest import BLOCK_BYTES, block_count, block_range
from srds.common.store.downloads import Downloads
from srds.common.store.extent import Extent
from srds.common.store.partial_stripe import PartialStripe
from srds.common.store.remainders import Remainders
from srds.common.store.storage import Disk
from srds.common.store.whole_stripes import span_of
from srds.common.wire.fields import StripeId


class Store:
    """Any thread may call `has` and `read`, though the node may remove a file at any moment."""

    def __init__(self, disk: Disk, downloads_bytes: int) -> None:
        self.hashes = BlockHashes(disk.hashes, disk.downloads)
        self.cache = Cache(disk.cache)
        self.remainders = Remainders(disk.state, self.cache.stamp)
        self.downloads = Downloads(disk.downloads, downloads_bytes)

    def has(self, entry: Entry, start: int, stop: int) -> bool:
        """Whether `read` should find these bytes of the file. Downloads are judged by the two
        ends, since a file may have thousands of stripes."""
        if not entry.size or self.cache.has_whole(entry):
            return True
        if not self.downloads.is_finished(entry.stripe_id_at(start)):
            return False
        return not entry.stripe_bytes or self.downloads.is_finished(entry.stripe_id_at(stop - 1))

    def read(self, entry: Entry, start: int, stop: int) -> Extent | None:
        """Verified bytes from `start`, to `stop` or to the end of their block. None if they are
        not here, are damaged, or have no hashes."""
        block = start // BLOCK_BYTES
        try:
            content = self._read_unverified(entry, *block_range(block, entry.size))
        except OSError:
            return None
        if not self.hashes.matches(entry, block, content):
            return None
        return self._extent(entry, content, start, stop)

    def read_partial(
        self, entry: Entry, opened: PartialStripe, start: int, stop: int
    ) -> Extent | None:
        """The same for a block that has arrived in this stripe. Unlike the disk, memory is verified
        only once. Raises OSError."""
        block = (start - opened.stripe.offset) // BLOCK_BYTES
        content = opened.read(*block_range(block, opened.stripe.size))
        trusted = opened.in_memory and block in opened.verified
        if not (trusted or self.hashes.matches(entry, start // BLOCK_BYTES, content)):
            return None
        opened.verified.add(block)
        return self._extent(entry, content, start, stop)

    def cached(self, stripe: Stripe) -> list[Range]:
        """The addresses of this stripe that the cache has."""
        try:
            return list(self.cache.ranges(stripe.id))
        except NotCachedError:
            return []

    def downloaded(self, entry: Entry, stripe: Stripe) -> list[Range]:
        """Those that finished downloads have. They may be stripes of another size."""
        ranges = self.downloads.whole.ranges(entry, stripe.offset, stripe.offset + stripe.size)
        return [(offset - stripe.offset, length) for offset, length in ranges]

    def gather(self, entry: Entry, stripe: StripeId, ranges: list[Range], into: memoryview) -> None:
        """Fill `into` with these addresses, or raise NotCachedError. They are not verified: they
        are for a block that will be, here or at a neighbour."""
        with contextlib.suppress(NotCachedError):
            return self.cache.gather(stripe, ranges, into)
        start, size = span_of(stripe, entry.size)
        if all(offset + length <= size for offset, length in ranges):  # No parity is downloaded.
            with contextlib.suppress(NotCachedError):
                in_file = [(start + offset, length) for offset, length in ranges]
                return self.downloads.gather(entry, in_file, into)
        if stripe.stripe_bytes != entry.stripe_bytes or stripe.index >= entry.stripe_count:
            raise NotCachedError
        return self._gather_from_all(entry, entry.stripe(stripe.index), ranges, into)

    def compute_hashes(self, entry: Entry) -> Iterator[None]:
        """Hash a file that is here whole, a block at each step, unless its hashes come first."""
        found = []
        with contextlib.suppress(OSError):
            for block in range(block_count(entry.size)):
                if self.hashes.has(entry):
                    return
                content = self._read_unverified(entry, *block_range(block, entry.size))
                found.append(blake3(content).digest())
                yield
            self.hashes.save(entry, b"".join(found))

    def drop_damaged(self, entry: Entry) -> Iterator[None]:
        """Read all that is held of this file, and drop what is wrong or cannot be verified."""
        yield from self.cache.scrub([entry.key])
        for stripe in list(self.downloads.whole.within(entry, 0, entry.size)):
            offset, length = span_of(stripe, entry.size)
            for block in range(offset // BLOCK_BYTES, block_count(offset + length)):
                if not self._is_download_right(entry, block):
                    self.downloads.discard(stripe)
                    break
                yield

    def tidy(self, being_read: Iterable[bytes]) -> None:
        """Hashes are kept only for files that are being read, or of which anything is held."""
        self.remainders.forget_unassigned()
        used = self.downloads.keys() | {key.hex() for key in (*self.cache.assigned, *being_read)}
        self.hashes.retain(used)

    def _gather_from_all(
        self, entry: Entry, stripe: Stripe, ranges: list[Range], into: memoryview
    ) -> None:
        """Each part of a range may lie in another place."""
        cached, downloaded = (
            Intervals(self.cached(stripe)),
            Intervals(self.downloaded(entry, stripe)),
        )
        remainder = self.remainders.of_stripe(entry, stripe)
        remainder_at, position = stripe.size - len(remainder), 0
        for offset, length in ranges:
            stop = offset + length
            while offset < stop:
                if (run := cached.first_within(offset, stop - offset)) and run[0] == offset:
                    self.cache.gather(stripe.id, [run], into[position:][: run[1]])
                elif (run := downloaded.first_within(offset, stop - offset)) and run[0] == offset:
                    in_file = [(stripe.offset + offset, run[1])]
                    self.downloads.gather(entry, in_file, into[position:][: run[1]])
                elif remainder_at <= offset < stripe.size:
                    run = offset, min(stop, stripe.size) - offset
                    into[position:][: run[1]] = remainder[offset - remainder_at :][: run[1]]
                else:
                    raise NotCachedError
                offset, position = offset + run[1], position + run[1]

    def _is_download_right(self, entry: Entry, block: int) -> bool:
        offset, length = block_range(block, entry.size)
        try:
            self.downloads.gather(entry, [(offset, length)], data := memoryview(bytearray(length)))
        except NotCachedError:
            return False
        return self.hashes.matches(entry, block, data)

    def _extent(self, entry: Entry, block: Buffer, start: int, stop: int) -> Extent:
        data = memoryview(block)[start % BLOCK_BYTES :][: stop - start]
        return Extent(start, data, functools.partial(self._read_unverified, entry))

    def _read_unverified(self, entry: Entry, offset: int, length: int) -> Buffer:
        if self.cache.has_whole(entry):
            return self.cache.read_whole(entry, offset, length)
        stripe = entry.stripe_id_at(offset)
        return self.downloads.read(stripe, offset - stripe.index * stripe.stripe_bytes, length)
