"""A user's or a relay's cache on disk: one entry for each file. See docs/formats.md."""

import contextlib
import errno
from collections.abc import Generator, Iterable, Iterator
from typing import NamedTuple

from xxhash import xxh3_128

from srds.common.model.errors import with_cure
from srds.common.model.intervals import Range
from srds.common.model.lru import Lru
from srds.common.model.packing import FormatError
from srds.common.store.cache_entry import CHECKSUM_BYTES, HEADER, NotCachedError, OpenEntry
from srds.common.store.catalogue import Entry
from srds.common.store.draft import STEP_BYTES, Draft
from srds.common.store.partial import PARTIAL
from srds.common.store.storage import Blob, Folder
from srds.common.wire.fields import StripeId
from srds.common.wire.fill_messages import Index

__all__ = ["Cache", "NotCachedError"]

_OPEN_ENTRIES = 128
_OPENING_BYTES = 64 << 10  # Opening a file takes about as long as reading this much.
_SHORTAGES = (errno.EMFILE, errno.ENFILE, errno.ENOMEM)  # These say nothing about an entry.


class _Former(NamedTuple):
    """The entry that a file had before its placement changed."""

    name: str
    data_bytes: int
    file_bytes: int
    shrinks: bool


class Cache:
    """`held` maps the key of each entry that is as the catalogue wants it to its bytes of data.
    `lost` collects the keys of those that were dropped, each with whether it was damaged.
    `shortage` says why an entry could not be opened, if the machine is to blame, until one can be.

    When a file's placement changes, its former entry stays until a draft takes over its bytes.
    The file is then moving: `ranges` and `gather` give what either of them has.
    """

    def __init__(self, folder: Folder) -> None:
        self.held: dict[bytes, int] = {}
        self.drafts: dict[bytes, Draft] = {}
        self.data_bytes = 0
        self.lost: dict[bytes, bool] = {}
        self.shortage = ""
        self._folder = folder
        self._stamps: dict[bytes, bytes] = {}
        self._former: dict[bytes, _Former] = {}
        self._open = Lru[bytes, OpenEntry](_OPEN_ENTRIES, lambda entry: entry.blob.close())
        # The files from before the start, until `assign` claims them. The entries among them are
        # also in `_found`, by key in hex, since one under an old stamp is of use too.
        self._unclaimed = set(folder.names())
        self._found = {n.partition(".")[0]: n for n in self._unclaimed if not n.endswith(PARTIAL)}
        self._begun: dict[bytes, int] = {}  # The sizes of the drafts among them that are claimed.
        self._unwatched: list[bytes] = []  # Left for `drop_vanished` in this pass.

    def assign(self, key: bytes, stamp: bytes, about_bytes: int, file_bytes: int = 0) -> bool:
        """Keep this file's entry under this stamp, or keep none if it is empty. Given the file's
        size, an entry under another stamp is kept for its bytes.

        True if the entry was on the disk from before. It is not opened, so that a large cache is
        in use at once, and it counts as `about_bytes` until `scrub` has read it.
        """
        if self.stamp(key) == stamp and (file_bytes or key not in self._former):
            return False
        self.discard_draft(key)
        name, data_bytes = self._release(key)
        self._stamps.pop(key, None)
        if stamp:
            self._stamps[key] = stamp
            new_name = self._name(key)
            if (draft := new_name + PARTIAL) in self._unclaimed:
                self._unclaimed.remove(draft)
                self._begun[key] = self._size(draft)
            if name == new_name or new_name in self._unclaimed:
                self._unclaimed.discard(new_name)
                self._count(key, about_bytes)
                return True
        if name and stamp and file_bytes:
            self._unclaimed.discard(name)
            data_bytes = data_bytes or self._size(name)
            self._former[key] = _Former(name, data_bytes, file_bytes, data_bytes > about_bytes)
            self.data_bytes += data_bytes
        elif name:
            self._folder.remove(name)
        return False

    @property
    def assigned(self) -> Iterable[bytes]:
        """The keys of all files of which it is to hold a part."""
        return self._stamps

    def stamp(self, key: bytes) -> bytes:
        return self._stamps.get(key, b"")

    def has_any_of(self, key: bytes) -> bool:
        """Whether it has an entry for the file, under whatever stamp."""
        return key in self.held or key in self._former or key.hex() in self._found

    def has_whole(self, entry: Entry) -> bool:
        return self.held.get(entry.key, -1) >= entry.size

    def read_whole(self, entry: Entry, offset: int, length: int) -> bytes:
        """Unverified bytes of a file that is cached whole. They end where the checksum begins, so
        the index need not be read, and any thread may call this."""
        from_end = offset - entry.size - CHECKSUM_BYTES
        return self._folder.read(self._name(entry.key), from_end, length)

    def is_moving(self, key: bytes) -> bool:
        return key in self._former or self._readable_draft(key) is not None

    def shrinks(self, key: bytes) -> bool:
        """Whether the file's former entry takes more room than it is given now."""
        return key in self._former and self._former[key].shrinks

    def unfinished_bytes(self, key: bytes) -> int:
        """The disk that this file's former entry and its draft take, which its entry takes over.
        A draft from before the start counts at its apparent size."""
        former, draft = self._former.get(key), self.drafts.get(key)
        drafted = draft.known_bytes if draft else self._begun.get(key, 0)
        return drafted + (former.data_bytes if former else 0)

    def free_bytes(self) -> int:
        return self._folder.free_bytes()

    def sweep(self, limit: int) -> bool:
        """Remove some of the files from before that `assign` has not claimed. True if any were."""
        self._found = {}
        names = [self._unclaimed.pop() for _ in range(min(limit, len(self._unclaimed)))]
        for name in names:
            self._folder.remove(name)
        return bool(names)

    def drop_vanished(self, limit: int) -> bool:
        """Look for the next few entries on the disk, and say whether any had gone."""
        self._unwatched = self._unwatched or list(self.held)
        keys, self._unwatched[-limit:] = self._unwatched[-limit:], []
        gone = [k for k in keys if k in self.held and not self._folder.fingerprint(self._name(k))]
        for key in gone:
            self.drop(key, damaged=True)
        return bool(gone)

    def drop(self, key: bytes, *, damaged: bool = False) -> None:
        if key in self.held:
            self.lost[key] = damaged
        if name := self._release(key)[0]:
            self._folder.remove(name)

    def ranges(self, stripe: StripeId) -> Iterator[Range]:
        """The addresses of this stripe that the cache holds."""
        if former := self._former.get(stripe.key):
            start, stop = _span(stripe, former.file_bytes)
            return (
                (at - start, size) for at, size, _ in self._entry(stripe.key).plain(start, stop)
            )
        if draft := self._readable_draft(stripe.key):
            draft.index.find(stripe)
            return iter(draft.known_of_stripe(stripe.index))
        return self._entry(stripe.key).find(stripe)[0].ranges()

    def gather(self, stripe: StripeId, ranges: Iterable[Range], into: memoryview) -> None:
        """Fill `into` with these ranges of the stripe, as far as it goes."""
        key = stripe.key
        try:
            if key in self.held:
                index, first = (entry := self._entry(key)).find(stripe)
                entry.blob.gather(index.locate(ranges, len(into), first), into)
            elif key in self._former:
                self._gather_former(stripe, ranges, into)
            elif draft := self._readable_draft(key):
                draft.gather_stripe(stripe, ranges, into)
            else:
                raise NotCachedError
        except OSError as error:
            if error.errno not in _SHORTAGES:
                self.discard_draft(key)
                self.drop(key, damaged=True)
            raise NotCachedError from None

    def scrub(self, keys: Iterable[bytes]) -> Generator[None, None, bool]:
        """Drop those of these entries that fail their checksum, and say whether any did. A draft
        has no checksum yet, so it is taken to have failed, and is read no more."""
        found, unpaused = False, 0
        for key in keys:
            if draft := self._readable_draft(key):
                draft.doubted = found = True
            if not (name := self._name_on_disk(key)):
                continue
            try:
                with contextlib.closing(self._folder.open(name)) as blob:
                    size = max(blob.fingerprint()[0] - CHECKSUM_BYTES, 0)
                    sound = (yield from _checksum(blob, size)) == blob.read(size, CHECKSUM_BYTES)
                    _, _, index_bytes = HEADER.unpack(blob.read(0, HEADER.size))
            except OSError as error:
                if error.errno in _SHORTAGES:
                    continue
                sound, size = False, 0
            if name == self._name_on_disk(key) and not sound:
                self.drop(key, damaged=True)
                found = True
            elif name == self._name_on_disk(key) and key in self.held:
                self._count(key, size - HEADER.size - index_bytes)
            if (unpaused := unpaused + size + _OPENING_BYTES) >= STEP_BYTES:
                unpaused = 0
                yield
        return found

    def begin_draft(self, entry: Entry, index: Index) -> None:
        key = entry.key
        self.drafts[key] = Draft(
            self._folder, self._name(key), entry, index, begun=key in self._begun
        )
        self._begun.pop(key, None)

    def discard_draft(self, key: bytes) -> None:
        if self.drafts.pop(key, None) or self._begun.pop(key, None) is not None:
            self._folder.remove(self._name(key) + PARTIAL)

    def has_former(self, key: bytes) -> bool:
        return key in self._former

    def absorb_former(self, draft: Draft) -> Iterator[None]:
        """Move the bytes of the former entry into the draft, from the end. The one is cut short
        before the other grows, so together they never take more disk than the larger did."""
        if (key := draft.entry.key) not in self._former:
            return
        name = self._former[key].name
        self._release(key)
        try:
            with (
                contextlib.suppress(FormatError),
                contextlib.closing(self._folder.open(name)) as blob,
            ):
                yield from _move(OpenEntry(blob), draft)
        except FileNotFoundError:
            return
        finally:
            if name != self._name_on_disk(key):
                self._folder.remove(name)

    def adopt(self, draft: Draft) -> None:
        """Make a sealed draft the file's entry."""
        if (key := draft.key) in self._former:
            self.drop(key)
        draft.finish(draft.size)
        del self.drafts[key]
        self._count(key, draft.index.data_bytes)

    def _readable_draft(self, key: bytes) -> Draft | None:
        draft = self.drafts.get(key)
        return draft if draft and draft.known_bytes and not draft.doubted else None

    def _gather_former(self, stripe: StripeId, ranges: Iterable[Range], into: memoryview) -> None:
        entry, places, left = self._entry(stripe.key), [], len(into)
        start, stop = _span(stripe, self._former[stripe.key].file_bytes)
        for offset, length in ranges:
            length = min(length, left)
            found = list(entry.plain(start + offset, min(start + offset + length, stop)))
            if sum(size for _, size, _ in found) < length:
                raise NotCachedError
            places += [(position, size) for _, size, position in found]
            left -= length
        if left:
            raise NotCachedError
        entry.blob.gather(places, into)

    def _name(self, key: bytes) -> str:
        return f"{key.hex()}.{self.stamp(key).hex()}"

    def _size(self, name: str) -> int:
        return (self._folder.fingerprint(name) or (0,))[0]

    def _name_on_disk(self, key: bytes) -> str:
        former = self._former.get(key)
        return former.name if former else self._name(key) if key in self.held else ""

    def _count(self, key: bytes, size: int) -> None:
        self.data_bytes += size - self.held.get(key, 0)
        self.held[key] = size

    def _release(self, key: bytes) -> tuple[str, int]:
        """Stop counting the file's entry. Returns its name and its bytes, as far as known."""
        self._open.discard(key)
        name = self._name_on_disk(key) or self._found.pop(key.hex(), "")
        former = self._former.pop(key, None)
        data_bytes = former.data_bytes if former else self.held.pop(key, 0)
        self.data_bytes -= data_bytes
        return name, data_bytes

    def _entry(self, key: bytes) -> OpenEntry:
        if entry := self._open.get(key):
            return entry
        if not (name := self._name_on_disk(key)):
            raise NotCachedError
        with contextlib.ExitStack() as unless_valid:
            try:
                blob = self._folder.open(name)
                unless_valid.callback(blob.close)
                entry = OpenEntry(blob)
            except (OSError, FormatError) as error:
                if isinstance(error, OSError) and error.errno in _SHORTAGES:
                    self.shortage = f"cannot read the cache: {with_cure(error)}"
                else:
                    self.drop(key, damaged=True)
                raise NotCachedError from None
            unless_valid.pop_all()
        self.shortage = ""
        return self._open.put(key, entry)


def _span(stripe: StripeId, file_bytes: int) -> tuple[int, int]:
    """Where a stripe begins and ends in its file."""
    start = stripe.index * stripe.stripe_bytes
    return start, min(start + (stripe.stripe_bytes or file_bytes), file_bytes)


def _move(former: OpenEntry, draft: Draft) -> Iterator[None]:
    for number in reversed(range(draft.entry.stripe_count)):
        stripe = draft.entry.stripe(number)
        for start in reversed(range(stripe.offset, stripe.offset + stripe.size, STEP_BYTES)):
            stop = min(start + STEP_BYTES, stripe.offset + stripe.size)
            if found := list(former.plain(start, stop)):
                data = memoryview(bytearray(sum(size for _, size, _ in found)))
                former.blob.gather([(position, size) for _, size, position in found], data)
                former.blob.truncate(found[0][2])
                ranges = [(at - stripe.offset, size) for at, size, _ in found]
                draft.write_stripe(number, ranges, data)
                if start:
                    yield


def _checksum(blob: Blob, size: int) -> Generator[None, None, bytes]:
    checksum = xxh3_128()
    for offset in range(0, size, STEP_BYTES):
        if offset:
            yield
        checksum.update(blob.read(offset, min(STEP_BYTES, size - offset)))
    return checksum.digest()
