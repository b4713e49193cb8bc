"""The finished and unfinished stripes of a user, kept under a limit of their own."""

import contextlib
from collections import Counter, OrderedDict
from collections.abc import Callable, Iterable

from srds.common.model.intervals import Range
from srds.common.model.lru import Lru
from srds.common.store.cache import NotCachedError
from srds.common.store.catalogue import Entry, Stripe
from srds.common.store.storage import Folder, load
from srds.common.wire.fields import StripeId
from srds.user.disk.memory_stripe import MemoryStripe
from srds.user.disk.open_stripe import OpenStripe, stripe_name
from srds.user.disk.stripe_file import JOURNAL, PARTIAL, StripeFile
from srds.user.disk.whole_stripes import WholeStripes

# Room for the farthest that one download reads ahead, and for a longest small stripe besides.
MEMORY_BYTES = 48 << 20
SMALL_STRIPE_BYTES = 16 << 20
_DISK_BLOCK_BYTES = 4096  # Common file systems give even the smallest file this much.
_OPEN_FILES = 128
_HASHES_IN_MEMORY_BYTES = 4 << 20  # Those of 128 GiB of files.
_HASHES = "-hashes"
_KEY_CHARACTERS = 32


class Downloads:
    """The least recently used go first. A pinned stripe stays, even beyond the limit.

    A small stripe is rebuilt in memory, and written when it is finished, if it is to be kept.
    When memory runs short, the oldest move to the disk as they are. A stripe counts towards the
    limit wherever it lies. `room_bytes` is the limit with what has been borrowed besides.
    Methods that open or write a stripe may raise OSError.
    """

    def __init__(self, folder: Folder, limit_bytes: int) -> None:
        self.folder, self.limit_bytes = folder, limit_bytes
        self.whole = WholeStripes(folder)
        self._borrowed_bytes = 0
        self._files = Lru[str, StripeFile](_OPEN_FILES, StripeFile.close)
        self._hashes = Lru[bytes, bytes](_HASHES_IN_MEMORY_BYTES)
        self._memory: OrderedDict[str, MemoryStripe] = OrderedDict()
        self._sizes: OrderedDict[str, int] = OrderedDict()
        self._pins: Counter[str] = Counter()
        self._total_bytes = self._memory_bytes = 0
        found = {name: one for name in folder.names() if (one := folder.fingerprint(name))}
        for name in sorted(found, key=lambda name: found[name][1]):
            stem = name.partition(".")[0]
            self._note(stem, self._sizes.get(stem, 0) + _on_disk(found[name][0]))
            self.whole.add(name)
        self._trim()

    @property
    def room_bytes(self) -> int:
        return self.limit_bytes + self._borrowed_bytes

    def borrow(self, size: int) -> None:
        """Use this much more than the limit, until the next call."""
        self._borrowed_bytes = size
        self._trim()

    def has(self, stripe: Stripe) -> bool:
        return stripe_name(stripe.id) in self._sizes

    def touch(self, stripe: Stripe) -> None:
        """Count the stripe as just used."""
        if (name := stripe_name(stripe.id)) in self._sizes:
            self._sizes.move_to_end(name)

    def in_memory(self, stripe: Stripe) -> MemoryStripe | None:
        found = self._memory.get(stripe_name(stripe.id))
        return found if found and found.stripe == stripe else None

    def open(self, stripe: Stripe) -> OpenStripe:
        """The stripe, begun if nothing of it is here. It is valid until the next call."""
        name = stripe_name(stripe.id)
        found = self._memory.get(name) or self._files.get(name)
        if found and found.stripe == stripe:
            self._sizes.move_to_end(name)
            if name in self._memory:
                self._memory.move_to_end(name)
            return found
        on_disk = name in self._sizes and any(
            self.folder.fingerprint(name + e) for e in ("", PARTIAL)
        )
        self._close(name)
        if on_disk or stripe.address_space > SMALL_STRIPE_BYTES:
            return self._open_file(stripe)
        opened = self._open_in_memory(stripe)
        if isinstance(found, MemoryStripe):  # Its codes have changed, but its own bytes have not.
            for offset, length in found.known:
                if (length := min(length, stripe.size - offset)) > 0:
                    opened.write([(offset, length)], found.read(offset, length))
            opened.resumed, opened.fetched_bytes = True, opened.known.total
        return opened

    def on_finished(self, opened: OpenStripe, *, keep: bool) -> None:
        """If this raises OSError, the stripe can still be read. It only is not kept."""
        self._note(opened.name, _on_disk(opened.stripe.size))
        if isinstance(opened, MemoryStripe):
            if not keep or not opened.fetched_bytes:
                return
            opened.store(self.folder)
        self.whole.add(opened.name)

    def pin(self, stripe: Stripe) -> None:
        self._pins[name := stripe_name(stripe.id)] += 1
        if name in self._memory:
            self._memory[name].spent = False

    def unpin(self, stripe: Stripe, *, keep: bool) -> None:
        """A stripe that is not worth keeping is the first to make room."""
        name = stripe_name(stripe.id)
        self._pins[name] -= 1
        if self._pins[name]:
            return
        del self._pins[name]
        opened = self._memory.get(name)
        # While most of the room is borrowed, it is for the bytes that no neighbour has.
        replaceable = self._borrowed_bytes > self.limit_bytes and opened and opened.helped
        if not opened or opened.stored:
            self._close(name)
        elif not opened.fetched_bytes:  # The cache has all that it has.
            self._remove(name)
        elif not keep:
            opened.spent = True
            self._memory.move_to_end(name, last=False)
        if (replaceable or not keep) and name in self._sizes:
            self._sizes.move_to_end(name, last=False)
        self._trim()

    def discard(self, stripe: StripeId) -> None:
        self._remove(stripe_name(stripe))

    def plain_ranges(self, entry: Entry) -> list[Range]:
        """The offsets in this file of the bytes that are in finished stripes, of any size."""
        return self.whole.ranges(entry, 0, entry.size)

    def gather_plain(self, entry: Entry, ranges: Iterable[Range], into: memoryview) -> None:
        """Fill `into` with these ranges of the file, as far as it goes, or raise NotCachedError.
        The bytes were right when they were written, and are not checked again here."""
        if lost := self.whole.gather(entry, ranges, into):
            self.discard(lost)
            raise NotCachedError

    def hashes(self, key: bytes) -> bytes:
        """The block hashes that were saved for this file, unchecked, or nothing."""
        if on_disk := (name := key.hex() + _HASHES) in self._sizes:
            self._sizes.move_to_end(name)
        return self._hashes.get(key) or (load(self.folder, name) if on_disk else b"")

    def save_hashes(self, key: bytes, hashes: bytes, *, on_disk: bool) -> None:
        self._hashes.put(key, hashes, len(hashes))
        if not on_disk:
            return
        self._note(name := key.hex() + _HASHES, _on_disk(len(hashes)))
        with (
            contextlib.suppress(OSError),  # They can be asked for again.
            contextlib.closing(self.folder.open(name, create=True)) as blob,
        ):
            blob.write(0, hashes)
            blob.truncate(len(hashes))
        self._trim()

    def retain(self, keeps: Callable[[bytes], bool]) -> None:
        """Remove what belongs to a file whose key is not one to keep, unless it is being read."""
        for name in [name for name in self._sizes if name not in self._pins]:
            with contextlib.suppress(ValueError):
                if keeps(bytes.fromhex(name[:_KEY_CHARACTERS])):
                    continue
            self._remove(name)

    def _open_file(self, stripe: Stripe) -> StripeFile:
        name = stripe_name(stripe.id)
        if name not in self.whole:
            self._note(name, max(self._sizes.get(name, 0), _unfinished_on_disk(stripe)))
            self._trim(sparing=name)
        return self._adopt(StripeFile(self.folder, stripe))

    def _adopt(self, file: StripeFile) -> StripeFile:
        if file.finished:
            self._note(file.name, _on_disk(file.stripe.size))
            self.whole.add(file.name)
        else:
            self._note(file.name, _unfinished_on_disk(file.stripe))
            self.whole.discard(file.name)
        return self._files.put(file.name, file)

    def _open_in_memory(self, stripe: Stripe) -> MemoryStripe:
        name, size = stripe_name(stripe.id), _on_disk(stripe.address_space)
        self.whole.discard(name)  # If it was there, someone has deleted it.
        while self._memory and self._memory_bytes + size > MEMORY_BYTES:
            self._free_memory(next(iter(self._memory.values())))
        self._note(name, size)
        self._trim(sparing=name)
        self._memory[name] = opened = MemoryStripe(stripe)
        self._memory_bytes += size
        return opened

    def _free_memory(self, opened: MemoryStripe) -> None:
        """If the disk has no room for it, a stripe is given up, unless a client is at it."""
        name = opened.name
        if opened.spent and not opened.stored:
            self._remove(name)
            return
        try:
            file = opened.move_to(self.folder)
        except OSError:
            if name not in self._pins:
                self._remove(name)
                return
            for suffix in (PARTIAL, JOURNAL):
                self.folder.remove(name + suffix)
            self._memory.move_to_end(name)
            raise
        self._close(name)
        self._adopt(file)

    def _trim(self, sparing: str = "") -> None:
        if self._total_bytes <= (room := self.room_bytes):
            return
        # A stripe that is larger than the whole limit does not push out the others.
        sizes = (self._sizes.get(name, 0) for name in {sparing, *self._pins})
        beyond = sum(size for size in sizes if size > room)
        while self._total_bytes - beyond > room:
            spare = (name for name in self._sizes if name not in self._pins and name != sparing)
            if not (name := next(spare, None)):
                return
            self._remove(name)

    def _note(self, name: str, size: int) -> None:
        self._total_bytes += size - self._sizes.pop(name, 0)
        self._sizes[name] = size

    def _close(self, name: str) -> None:
        self._files.discard(name)
        if opened := self._memory.pop(name, None):
            self._memory_bytes -= _on_disk(opened.stripe.address_space)

    def _remove(self, name: str) -> None:
        opened = self._memory.get(name)
        self._close(name)
        if not opened or opened.stored:
            for suffix in ("", PARTIAL, JOURNAL):
                self.folder.remove(name + suffix)
        self.whole.discard(name)
        self._total_bytes -= self._sizes.pop(name, 0)


def _on_disk(size: int) -> int:
    return max(1, -(-size // _DISK_BLOCK_BYTES)) * _DISK_BLOCK_BYTES


def _unfinished_on_disk(stripe: Stripe) -> int:
    """With room for the journal, which has 16 bytes for each range of a few kilobytes."""
    return _on_disk(stripe.address_space) + _on_disk(stripe.address_space // 128)
