"""What a user has of a stripe without asking: in its cache, or among its finished downloads."""

import contextlib

from srds.common.model.intervals import Range
from srds.common.store.cache import Cache, NotCachedError
from srds.common.store.catalogue import Entry, Stripe
from srds.common.wire.fields import StripeId
from srds.user.disk.downloads import Downloads
from srds.user.disk.whole_stripes import span_of


class OwnBytes:
    """Ranges are addresses within a stripe."""

    def __init__(self, cache: Cache, downloads: Downloads) -> None:
        self.cache, self.downloads = cache, downloads

    def is_cached_whole(self, entry: Entry) -> bool:
        return self.cache.held.get(entry.key, 0) >= entry.size

    def is_moving(self, entry: Entry) -> bool:
        """Whether the file is changing tier. The server then does not know what is cached."""
        return self.cache.is_moving(entry.key)

    def cached(self, stripe: Stripe) -> list[Range]:
        try:
            return list(self.cache.ranges(stripe.id))
        except NotCachedError:
            return []

    def downloaded(self, entry: Entry, stripe: Stripe) -> list[Range]:
        """What finished stripes hold of this one. They may be of another size."""
        ranges = self.downloads.whole.ranges(entry, stripe.offset, stripe.offset + stripe.size)
        return [(offset - stripe.offset, length) for offset, length in ranges]

    def gather(self, entry: Entry, stripe: StripeId, ranges: list[Range], into: memoryview) -> None:
        """Fill `into` with these ranges, or raise NotCachedError."""
        with contextlib.suppress(NotCachedError):
            return self.cache.gather(stripe, ranges, into)
        start, size = span_of(stripe, entry.size)
        if all(offset + length <= size for offset, length in ranges):  # No parity is downloaded.
            with contextlib.suppress(NotCachedError):
                in_file = [(start + offset, length) for offset, length in ranges]
                return self.downloads.gather_plain(entry, in_file, into)
        if len(ranges) <= 1:
            raise NotCachedError
        position = 0
        for offset, length in ranges:  # Some may be in the one place, and some in the other.
            self.gather(entry, stripe, [(offset, length)], into[position : position + length])
            position += length
        return None
