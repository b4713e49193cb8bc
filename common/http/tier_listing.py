"""`/tiers`: each file of a catalogue with its tier and its requests."""

import json
from collections.abc import Callable, Iterator, Sequence

from srds.common.http.messages import Response, streamed
from srds.common.model.settings import TierName
from srds.common.store.catalogue import Entry


def tier_listing(
    entries: Sequence[Entry],
    tier_of: Callable[[Entry], TierName],
    requests: Sequence[int],
    counted_at: str,
) -> Response:
    """`requests` has a count for each entry."""
    # Taken now, so that a paused client does not keep a whole catalogue alive.
    rows = zip(entries, [*map(tier_of, entries)], requests, strict=True)

    def pieces() -> Iterator[str]:
        yield f'{{"format": 1, "counted_at": {json.dumps(counted_at)}, "files": ['
        for place, (entry, tier, count) in enumerate(rows):
            name = json.dumps(entry.name.decode("utf-8", "surrogateescape"))
            yield (
                f'{", " if place else ""}{{"name": {name}, "size": {entry.size}, '
                f'"tier": "{tier}", "requests": {count}}}'
            )
        yield "]}\n"

    return streamed({"Content-Type": "application/json", "Cache-Control": "no-store"}, pieces())
