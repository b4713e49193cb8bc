"""Split a frame from the server into one for each user who needs part of it."""

from collections import defaultdict
from collections.abc import Callable, Iterator

from msgspec.structs import replace

from srds.common.model.intervals import Range
from srds.common.model.packing import Buffer, unpack_ranges
from srds.common.wire.fields import StripeId
from srds.common.wire.messages import Data, Item

Recall = Callable[[StripeId, list[Range], memoryview], bool]
"""Fills a buffer with ranges of a stripe from the relay's cache, and says whether it could."""


def frames_for_users(
    frame: Data, payload: memoryview, recall: Recall
) -> Iterator[tuple[str, Data, Buffer]]:
    """Each user gets only the items that it has a term in, and only as much as that term."""
    items: dict[int, list[Item]] = defaultdict(list)
    parts: dict[int, list[memoryview]] = defaultdict(list)
    position = 0
    for item in frame.items:
        if item.stored:
            data, (term,) = memoryview(bytearray(item.length)), item.terms
            if not recall(frame.stripes[term.stripe], unpack_ranges(term.ranges), data):
                continue
        else:
            data, position = payload[position : position + item.length], position + item.length
        if item.share:  # A user may have a term in several of its sums.
            for user in {user for term in item.terms for user in term.users}:
                items[user].append(item)
                parts[user].append(data)
            continue
        for term in item.terms:
            whole = term.length >= item.length and not item.stored
            for user in term.users:
                part = data if whole else data[: term.length]
                items[user].append(item if whole else Item(len(part), item.terms))
                parts[user].append(part)
    for user, own in items.items():
        joined = parts[user][0] if len(own) == 1 else b"".join(parts[user])
        yield frame.users[user], replace(frame, items=tuple(own)), joined
