"""The catalogue while it is being edited: which content each name has, and how it is placed."""

import itertools
from collections import Counter, OrderedDict
from collections.abc import Container

from msgspec.structs import replace

from srds.common.origin.head import Head, HeadId
from srds.common.store.catalogue import MAX_FILES, Catalogue, Entry, in_order
from srds.common.store.changes import FORMAT, Change
from srds.server.library.digests import Digested
from srds.server.library.placements import Placed

UNPLACED = -1  # The tier of content that has none yet. No catalogue has it.


class Contents:
    """`layouts` has an entry for each key, whatever its name. Content that has lost its last name
    is absent: it stays in the caches, and counts as part of the library, until it is dropped.

    `unsettled` names have new content on its way. `news` says that the tiers need another look,
    and `published` that there has been an edition since the start. `heads` has those of origins'
    responses that may have changed, with None for one that has gone.
    """

    def __init__(self, stored: Catalogue, valid_tiers: Container[int], now: float) -> None:
        """All that was stored is absent, until its names are found again."""
        self.files: dict[bytes, Digested] = {}
        self.layouts: dict[bytes, Entry] = {}
        self.absent_since = OrderedDict[bytes, float]()
        self.tier_bytes, self.tier_files = Counter[int](), Counter[int]()
        self.unsettled: set[bytes] = set()
        self.numbers, self.news, self.published = stored.numbers, True, False
        self._replaced: set[bytes] = set()
        self.touched_names = {*stored.by_name, *stored.unsettled}
        self.touched_keys: set[bytes] = set()
        self.heads: dict[HeadId, Head | None] = {
            head.id: None for variants in stored.heads.values() for head in variants
        }
        self._names: dict[bytes, dict[bytes, None]] = {}  # By key; an ordered set.
        for key, entry in itertools.chain(stored.by_key.items(), stored.absent.items()):
            if entry.tier not in valid_tiers:
                entry = replace(entry, tier=UNPLACED)
            elif not stored.numbers:
                entry = replace(entry, number=self._number())
            self._set(key, entry)
            self.absent_since[key] = now
        self._ceiling_bytes = self.tier_bytes.total()

    def file_of(self, key: bytes) -> Digested | None:
        """A file with this content, unless it is absent; if possible, one that is not changing."""
        if not (names := self._names.get(key)):
            return None
        return self.files[next((n for n in names if n not in self.unsettled), next(iter(names)))]

    def add(self, file: Digested, now: float) -> None:
        """List the name with this content, in place of any other."""
        key, old = file.key, self.files.get(file.name)
        if old == file:
            return
        if old and old.key != key:
            self.withdraw(file.name, now, for_good=True)
        if key not in self.layouts:
            self._set(key, Entry(file.name, file.fingerprint[0], file.digest, tier=UNPLACED))
        self.news |= file.name not in self.files
        self.files[file.name] = file
        self._names.setdefault(key, {})[file.name] = None
        self.absent_since.pop(key, None)
        self.touched_names.add(file.name)
        self.touched_keys.add(key)

    def set_unsettled(self, name: bytes, unsettled: bool) -> None:
        if unsettled != (name in self.unsettled):
            self.unsettled ^= {name}
            self.touched_names.add(name)
            if name in self.files:
                self.touched_keys.add(self.files[name].key)

    def withdraw(self, name: bytes, now: float, *, for_good: bool = False) -> None:
        """Content that goes `for_good` is not kept in the caches, unless another name has it."""
        self.touched_names.add(name)
        if file := self.files.pop(name, None):
            self.touched_keys.add(key := file.digest[:16])
            del self._names[key][name]
            if not self._names[key]:
                del self._names[key]
                self.layouts[key] = replace(self.layouts[key], name=name)
                self.absent_since[key] = now
                if for_good:
                    self._replaced.add(key)

    def place(self, key: bytes, placed: Placed, rank: int) -> None:
        self._set(key, replace(placed.lay_out(self.layouts[key]), number=self._number(), rank=rank))
        self.touched_names.update(self._names.get(key, ()))

    def drop(self, key: bytes) -> None:
        """Forget absent content."""
        del self.absent_since[key]
        self._set(key, None)
        self.news = True

    def drop_absent(self, before: float) -> None:
        """Drop what left before that time, and what stands in the way of new content.

        The library may count as large as it was before anything left. Beyond that, new files
        evict absent ones, smallest first.
        """
        absent = self.absent_since
        while self._replaced:
            if (key := self._replaced.pop()) in absent:
                self.drop(key)
        while absent and (next(iter(absent.values())) <= before or len(absent) > MAX_FILES):
            self.drop(next(iter(absent)))
        for key in [
            k for k in self.touched_keys if k in absent and self.layouts[k].tier == UNPLACED
        ]:
            self.drop(key)
        if absent and self.tier_bytes.total() > self._ceiling_bytes:
            for key in sorted(absent, key=lambda key: self.layouts[key].size):
                if self.tier_bytes.total() > self._ceiling_bytes:
                    self.drop(key)
        if not absent:
            self._ceiling_bytes = self.tier_bytes.total()

    def library(self) -> tuple[list[bytes], list[bytes]]:
        """All names, and their keys. Absent content has its last name, made unique if need be."""
        keys = {name: file.digest[:16] for name, file in self.files.items()}
        for key in self.absent_since:
            name = self.layouts[key].name
            keys[name + b"\0" + key if name in keys else name] = key
        return list(keys), list(keys.values())

    def change_from(self, old: Catalogue) -> Change:
        """What has changed of all that was touched. The caller adds the serial and the tiers."""
        names, absent, dropped = set(self.touched_names), [], []
        restated = set()
        for key in self.touched_keys:
            if file := self.file_of(key):
                # A name that went may be the one under which nodes know this key.
                named = old.by_key[key].name if key in old.by_key else b""
                if named not in self._names[key]:
                    restated.add(file.name)
            elif key not in self.layouts:
                dropped += [key] * (key in old.by_key or key in old.absent)
            elif self.layouts[key] != old.absent.get(key):
                absent.append(key)
        entries, unsettled, settled, removed = [], [], [], []
        for name in in_order(names | restated):
            if file := self.files.get(name):
                entry = self.layouts[file.digest[:16]]
                if (entry.name, entry.modified_s) != (name, file.modified_s):
                    entry = replace(entry, name=name, modified_s=file.modified_s)
                    self.layouts[entry.key] = entry
                if name in restated or entry != old.by_name.get(name):
                    entries.append(entry)
            elif name in old.by_name:
                removed.append(name)
            if name in self.unsettled and name not in old.unsettled:
                unsettled.append(name)
            elif name in old.unsettled and name not in self.unsettled:
                settled.append(name)
        heads, removed_heads = [], []
        for head_id, head in self.heads.items():
            known = next(
                (one for one in old.heads.get(head_id[0]) or () if one.id == head_id), None
            )
            if head and head != known:
                heads.append(head)
            elif known and not head:
                removed_heads.append(head_id)
        return Change(
            FORMAT,
            base=old.serial,
            serial=0,
            numbers=self.numbers,
            stripe_bytes=0,
            entries=tuple(entries),
            unsettled=tuple(unsettled),
            settled=tuple(settled),
            removed=tuple(removed),
            absent=tuple(map(self.layouts.__getitem__, in_order(absent))),
            dropped=tuple(in_order(dropped)),
            heads=tuple(heads),
            removed_heads=tuple(removed_heads),
        )

    def _number(self) -> int:
        self.numbers += 1
        return self.numbers - 1

    def _set(self, key: bytes, entry: Entry | None) -> None:
        if old := self.layouts.get(key):
            self.tier_bytes[old.tier] -= old.size
            self.tier_files[old.tier] -= 1
        if entry:
            self.layouts[key] = entry
            self.tier_bytes[entry.tier] += entry.size
            self.tier_files[entry.tier] += 1
        else:
            del self.layouts[key]
        self.touched_keys.add(key)
