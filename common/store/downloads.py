"""The finished and unfinished stripes that a user has fetched."""

from collections import OrderedDict
from collections.abc import Callable, Iterable

from srds.common.model.intervals import Range
from srds.common.model.lru import Lru
from srds.common.model.packing import Buffer
from srds.common.store.cache import NotCachedError
from srds.common.store.catalogue import Entry, Stripe
from srds.common.store.download_room import KEY_CHARACTERS, DownloadRoom, key_of
from srds.common.store.partial import PARTIAL
from srds.common.store.partial_stripe import JOURNAL, PartialStripe
from srds.common.store.storage import Folder
from srds.common.store.whole_stripes import WholeStripes, stripe_name
from srds.common.wire.fields import StripeId

# Room for the farthest that one download reads ahead, and for a longest small stripe besides.
MEMORY_BYTES = 48 << 20
SMALL_STRIPE_BYTES = 16 << 20
_DISK_BLOCK_BYTES = 4096  # Common file systems give even the smallest file this much.
_OPEN_ON_DISK = 128  # The journal of any other stripe is read again when it is needed.


class Downloads:
    """Its `room` says which stripes go.

    A small stripe is rebuilt in memory, and written when it is finished, if it is to be kept.
    When memory runs short, the oldest move to the disk as they are. A stripe takes room wherever
    it lies. Methods that open or write a stripe may raise OSError.
    """

    def __init__(self, folder: Folder, limit_bytes: int) -> None:
        self.room = room = DownloadRoom(limit_bytes)
        self.whole = WholeStripes(folder)
        self._folder = folder
        self._on_disk = Lru[str, PartialStripe](_OPEN_ON_DISK)
        self._in_memory: OrderedDict[str, PartialStripe] = OrderedDict()
        self._memory_bytes = 0
        found = {name: one for name in folder.names() if (one := folder.fingerprint(name))}
        for name in sorted(found, key=lambda name: found[name][1]):
            stem = name.partition(".")[0]
            room.note(stem, room.sizes.get(stem, 0) + _disk_bytes(found[name][0]))
            self.whole.add(name)
        for key in dict.fromkeys(map(key_of, room.sizes)):  # Each was asked for at least once.
            room.order.on_requested(key, 1.0, 0)

    def borrow(self, cache_bytes: int, filled_bytes: int = 0) -> None:
        """Use the cache's spare room too, until the next call."""
        self.room.resize(cache_bytes, filled_bytes)
        self._trim()

    def is_finished(self, stripe: StripeId) -> bool:
        """Whether all of it is on the disk. Any thread may ask."""
        return stripe_name(stripe) in self.whole

    def unfinished(self, stripe: Stripe) -> list[Range]:
        """The addresses that have come of a stripe that is not finished on the disk."""
        name = stripe_name(stripe.id)
        return (
            list(self.open(stripe).known)
            if name in self.room.sizes and name not in self.whole
            else []
        )

    def keys(self) -> set[str]:
        """In hex, those of the files of which anything is here."""
        return {name[:KEY_CHARACTERS] for name in self.room.sizes}

    def touch(self, stripe: StripeId) -> None:
        """Count the stripe as just used."""
        self.room.touch(stripe_name(stripe))

    def opened(self, stripe: Stripe) -> PartialStripe | None:
        found = self._in_memory.get(name := stripe_name(stripe.id)) or self._on_disk.get(name)
        return found if found and found.stripe == stripe else None

    def open(self, stripe: Stripe) -> PartialStripe:
        """The stripe, begun if nothing of it is here. It is valid until the next call."""
        if found := self.opened(stripe):
            self.room.touch(found.name)
            if found.in_memory:
                self._in_memory.move_to_end(found.name)
            return found
        other = self._in_memory.get(name := stripe_name(stripe.id))
        self._close(name)
        begun = name in self.room.sizes and self._folder.fingerprint(name + PARTIAL)
        if begun or stripe.address_space > SMALL_STRIPE_BYTES:
            self.room.note(name, _unfinished_disk_bytes(stripe))
            self._trim(sparing=name)
            return self._on_disk.put(name, PartialStripe(self._folder, stripe, in_memory=False))
        opened = self._open_in_memory(stripe)
        if other:  # Its codes have changed, but its own bytes have not.
            for plain in other.known.within(0, stripe.size):
                opened.fetched_bytes += opened.write([plain], other.read(*plain))
            opened.resumed = True
        return opened

    def on_verified(self, opened: PartialStripe, *, keep: bool) -> None:
        """If this raises OSError, the stripe can still be read. It only is not kept."""
        if opened.in_memory and not (keep and opened.fetched_bytes):
            return
        opened.finish(opened.stripe.size)
        self._on_disk.discard(opened.name)
        self.room.note(opened.name, _disk_bytes(opened.stripe.size))
        self.whole.add(opened.name)

    def read(self, stripe: StripeId, offset: int, length: int) -> Buffer:
        """Unverified bytes, wherever the stripe lies now. Any thread may read them."""
        name = stripe_name(stripe)
        if (opened := self._in_memory.get(name)) and opened.known.covers(offset, length):
            return opened.read(offset, length)
        return self._folder.read(name if name in self.whole else name + PARTIAL, offset, length)

    def gather(self, entry: Entry, ranges: Iterable[Range], into: memoryview) -> None:
        """Fill `into` with these ranges of the file from finished stripes, as far as it goes, or
        raise NotCachedError. The bytes are not verified again."""
        if lost := self.whole.gather(entry, ranges, into):
            self.discard(lost)
            raise NotCachedError

    def pin(self, stripe: Stripe) -> None:
        self.room.pins[name := stripe_name(stripe.id)] += 1
        if name in self._in_memory:
            self._in_memory[name].spent = False
        self.touch(stripe.id)

    def unpin(self, stripe: Stripe, *, keep: bool, for_neighbours: bool = False) -> None:
        """A stripe that is not worth keeping is the first to make room. So is one that came from a
        neighbour, unless it is kept `for_neighbours`."""
        name = stripe_name(stripe.id)
        self.room.pins[name] -= 1
        if self.room.pins[name]:
            return
        del self.room.pins[name]
        opened = self._in_memory.get(name)
        if opened and opened.helped and not for_neighbours:
            self.room.on_neighbour_has(name)
        if not opened or name in self.whole:
            self._close(name)
        elif not opened.fetched_bytes:  # The cache has all that it has.
            self._remove(name)
        elif not keep:
            opened.spent = True
            self._in_memory.move_to_end(name, last=False)
        if not keep:
            self.room.dispense_with(name)
        self._trim()

    def discard(self, stripe: StripeId) -> None:
        self._remove(stripe_name(stripe))

    def retain(self, keeps: Callable[[bytes], bool]) -> None:
        """Remove what belongs to a file whose key is not one to keep, unless it is being read."""
        for name in [name for name in self.room.sizes if name not in self.room.pins]:
            if not keeps(key_of(name)):
                self._remove(name)

    def _open_in_memory(self, stripe: Stripe) -> PartialStripe:
        name, size = stripe_name(stripe.id), _disk_bytes(stripe.address_space)
        while self._in_memory and self._memory_bytes + size > MEMORY_BYTES:
            self._free_memory(next(iter(self._in_memory.values())))
        self.room.note(name, size)
        self._trim(sparing=name)
        self._in_memory[name] = opened = PartialStripe(self._folder, stripe, in_memory=True)
        self._memory_bytes += size
        return opened

    def _free_memory(self, opened: PartialStripe) -> None:
        """If the disk has no room for it, a stripe is given up, unless a client is at it."""
        name = opened.name
        try:
            if name in self.whole:
                self._close(name)
            elif opened.spent:
                self._remove(name)
            elif opened.is_verified:
                opened.finish(opened.stripe.size)
                self.whole.add(name)
                self._close(name)
            else:
                opened.move_to_disk()
                self._close(name)
                self.room.note(name, _unfinished_disk_bytes(opened.stripe))
                self._on_disk.put(name, opened)
        except OSError:
            if name in self.room.pins:
                self._in_memory.move_to_end(name)
                raise
            self._remove(name)

    def _trim(self, sparing: str = "") -> None:
        for name in self.room.in_excess(sparing):
            self._remove(name)

    def _close(self, name: str) -> None:
        self._on_disk.discard(name)
        if opened := self._in_memory.pop(name, None):
            self._memory_bytes -= _disk_bytes(opened.size)

    def _remove(self, name: str) -> None:
        if name in self.whole or name not in self._in_memory:
            for suffix in ("", PARTIAL, JOURNAL):
                self._folder.remove(name + suffix)
        self._close(name)
        self.whole.discard(name)
        self.room.forget(name)


def _disk_bytes(size: int) -> int:
    return max(1, -(-size // _DISK_BLOCK_BYTES)) * _DISK_BLOCK_BYTES


def _unfinished_disk_bytes(stripe: Stripe) -> int:
    """With room for the journal, which has 16 bytes for each range of a few kilobytes."""
    return _disk_bytes(stripe.address_space) + _disk_bytes(stripe.address_space // 128)
