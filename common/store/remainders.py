"""The few bytes at the end of each stripe that no cache holds, since pieces are whole bytes and no
cache may exceed its share. Helpers keep them beside their caches, so that neighbours hold whole
files between them while the server is away. See docs/formats.md."""

import contextlib
from collections.abc import Callable, Sequence

from msgspec import Struct

from srds.common.model.intervals import Range
from srds.common.store.catalogue import Entry, Stripe
from srds.common.store.record_log import TableLog
from srds.common.store.storage import Folder
from srds.common.wire.fields import Count


class Remainder(Struct, frozen=True, array_like=True, gc=False):
    """Those of one file, end to end: `each_bytes` for every stripe but the last, and then the rest.
    They belong to the cache entry with this `stamp`."""

    key: bytes
    stamp: bytes
    each_bytes: Count
    data: bytes


class Remainders:
    def __init__(self, state: Folder, stamp_of: Callable[[bytes], bytes]) -> None:
        self._log = TableLog(state, "remainders", b"SRDM\1", Remainder)
        self._by_key = {one.key: one for one in self._log.read()}
        self._stamp_of = stamp_of

    def has(self, key: bytes) -> bool:
        return key in self._by_key and self._by_key[key].stamp == self._stamp_of(key)

    def of_stripe(self, entry: Entry, stripe: Stripe) -> bytes:
        """The stripe's last bytes, or none."""
        if not self.has(entry.key):
            return b""
        one, is_last = self._by_key[entry.key], stripe.id.index == entry.stripe_count - 1
        start = stripe.id.index * one.each_bytes
        return one.data[start : None if is_last else start + one.each_bytes][: stripe.size]

    def ranges(self, entry: Entry, stripe: Stripe) -> list[Range]:
        size = len(self.of_stripe(entry, stripe))
        return [(stripe.size - size, size)] if size else []

    def save(self, new: Sequence[Remainder]) -> None:
        self._by_key.update((one.key, one) for one in new)
        with contextlib.suppress(OSError):  # They are asked for again after a restart.
            self._log.save(new, len(self._by_key), self._by_key.values())

    def forget_unassigned(self) -> None:
        """They leave the disk when the log is next rewritten."""
        self._by_key = {key: one for key, one in self._by_key.items() if self._stamp_of(key)}
