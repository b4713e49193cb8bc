"""The finished stripes on a user's disk, read by their offsets in the file."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator

from srds.common.model.intervals import Intervals, Range
from srds.common.store.cache import NotCachedError
from srds.common.store.catalogue import Entry
from srds.common.store.digest import BLOCK_BYTES
from srds.common.store.storage import Folder
from srds.common.wire.fields import StripeId


@functools.lru_cache(maxsize=256)  # Every frame and every block looks its stripe up by name.
def stripe_name(stripe: StripeId) -> str:
    key, stripe_bytes = stripe.key.hex(), stripe.stripe_bytes
    return f"{key}-{stripe_bytes // BLOCK_BYTES}-{stripe.index}" if stripe_bytes else key


def named_stripe(name: str) -> StripeId | None:
    """The inverse of `stripe_name`, or None for any other name."""
    key, *numbers = name.split("-")
    try:
        blocks, index = map(int, numbers or (0, 0))
        stripe = StripeId(bytes.fromhex(key), blocks * BLOCK_BYTES, index)
    except ValueError:
        return None
    return stripe if len(stripe.key) == 16 and stripe_name(stripe) == name else None


def span_of(stripe: StripeId, file_bytes: int) -> Range:
    """Where the stripe lies in its file."""
    offset = stripe.index * stripe.stripe_bytes
    return offset, max(0, min(stripe.stripe_bytes or file_bytes, file_bytes - offset))


class WholeStripes:
    """A file may have been cut in stripes of another size when it was downloaded, and its bytes
    are as good as ever. `on_change` hears of each stripe that comes (True) or goes (False)."""

    def __init__(self, folder: Folder) -> None:
        self.on_change: Callable[[StripeId, bool], None] = lambda stripe, whole: None
        self._folder = folder
        self._names: dict[str, None] = {}  # An ordered set. Names take less memory than ids.
        self._stripe_sizes: set[int] = set()

    def __contains__(self, name: str) -> bool:
        return name in self._names

    def names(self) -> list[str]:
        return list(self._names)

    def add(self, name: str) -> None:
        """A name that is not a finished stripe's is ignored."""
        if name not in self._names and (stripe := named_stripe(name)):
            self._names[name] = None
            self._stripe_sizes.add(stripe.stripe_bytes)
            self.on_change(stripe, True)

    def discard(self, name: str) -> None:
        if name in self._names and (stripe := named_stripe(name)):
            del self._names[name]
            self.on_change(stripe, False)

    def within(self, entry: Entry, start: int, stop: int) -> Iterator[StripeId]:
        """Those that hold any of these bytes of the file."""
        for size in self._stripe_sizes if start < stop else ():
            for index in range(start // size, -(-stop // size)) if size else (0,):
                if stripe_name(stripe := StripeId(entry.key, size, index)) in self._names:
                    yield stripe

    def ranges(self, entry: Entry, start: int, stop: int) -> list[Range]:
        """The parts of the file between `start` and `stop` that are here."""
        if not self._names:
            return []
        spans = Intervals(span_of(one, entry.size) for one in self.within(entry, start, stop))
        return spans.within(start, stop - start)

    def gather(self, entry: Entry, ranges: Iterable[Range], into: memoryview) -> StripeId | None:
        """Fill `into`, or return a stripe that could not be read, or raise NotCachedError."""
        position = 0
        for stripe, parts in self._locate(entry, ranges, len(into)):
            size = sum(length for _, length in parts)
            try:
                with contextlib.closing(self._folder.open(stripe_name(stripe))) as blob:
                    blob.gather(parts, into[position : position + size])
            except OSError:
                return stripe
            position += size
        return None

    def _locate(
        self, entry: Entry, ranges: Iterable[Range], limit: int
    ) -> list[tuple[StripeId, list[Range]]]:
        """Where the first `limit` bytes of the ranges lie, as runs within one stripe."""
        runs: list[tuple[StripeId, list[Range]]] = []
        start = size = 0  # The span of the last run's stripe.
        for offset, length in ranges:
            stop = offset + min(length, limit)
            limit -= stop - offset
            while offset < stop:
                if not start <= offset < start + size:
                    stripe = next(self.within(entry, offset, offset + 1), None)
                    if not stripe or offset >= entry.size:
                        raise NotCachedError
                    start, size = span_of(stripe, entry.size)
                    runs.append((stripe, []))
                step = min(stop, start + size) - offset
                runs[-1][1].append((offset - start, step))
                offset += step
        if limit:
            raise NotCachedError
        return runs
