"""Cut a plan's messages, and pack its short ones, into frames of bounded size."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple

from srds.coding.model.plan import Linear, Mds, Message, Spread, cut_terms
from srds.common.model.intervals import Range
from srds.common.model.packing import pack_ranges
from srds.server.links.windows import FrameLimit

# Bounds a header, and the time that one frame takes, when subfiles are only bytes long.
_MAX_RANGES = 4096
_KEPT_EXCERPTS, _KEPT_RANGES = 4096, 16  # For a stream, and in each of those.
_OWN_STREAM_BYTES = 128 << 10  # Shorter messages do better to share frames.


class TermPart(NamedTuple):
    """A term, or some of it, as a frame needs it. `packed` is its ranges for the header."""

    file: int
    length: int
    ranges: list[Range]
    packed: bytes
    users: tuple[int, ...]


class Excerpt(NamedTuple):
    """`length` bytes of a message: the parts of each of its sums, which have so many `ranges`."""

    message: Message | Spread
    length: int
    sums: list[list[TermPart]]
    ranges: int


class Batch:
    """Excerpts that are sent at once, as one frame to each relay.

    `recipients` gives, by relay, the bytes that it will pass on to each user, and
    `most_for_a_user` is the largest of those.
    """

    def __init__(self) -> None:
        self.excerpts: list[Excerpt] = []
        self.recipients: dict[int, dict[int, int]] = defaultdict(dict)
        self.most_for_a_user = 0

    def add(self, excerpt: Excerpt, share_bytes: int) -> None:
        self.excerpts.append(excerpt)
        if isinstance(message := excerpt.message, Message):
            for part in excerpt.sums[0]:
                self._count(message.relay, part.users, part.length)
            return
        for relay in message.relays:
            takers = [user for user, own in message.takes.items() if relay in own]
            self._count(relay, takers, share_bytes)

    def _count(self, relay: int, users: Iterable[int], size: int) -> None:
        totals = self.recipients[relay]
        for user in users:
            totals[user] = total = totals.get(user, 0) + size
            if total > self.most_for_a_user:
                self.most_for_a_user = total


class Stream(NamedTuple):
    """Messages that go at their own pace: those from one source through one relay, or those that
    are spread over several. `helper` uploads them, or else the server sends them. `lengths` has
    their bytes by relay, and `users` all whom they are for.

    A plan is used again for every step like it. So `excerpts` keeps, by their place, the plain
    messages that have gone whole into a frame.
    """

    messages: Sequence[Message | Spread]
    helper: int | None
    lengths: Mapping[int, float]
    users: frozenset[int]
    excerpts: dict[int, Excerpt]


def streams_of(messages: Iterable[Message | Spread], *, in_turns: bool = False) -> list[Stream]:
    """With `in_turns`, long uncoded messages get a stream for each user, so that the link's queue
    gives them turns and no user waits for the whole of another's stripe."""
    queues: dict[tuple[int | None, Hashable], list[Message | Spread]] = defaultdict(list)
    for one in messages:
        if (length := one.length) and isinstance(one, Message):
            own = in_turns and length >= _OWN_STREAM_BYTES and len(one.terms) == 1
            queues[one.source, (one.relay, one.stored, own and one.terms[0].users)].append(one)
        elif length:
            queues[None, None].append(one)
    return [_stream(queue, helper) for (helper, _), queue in queues.items()]


def _stream(messages: Sequence[Message | Spread], helper: int | None) -> Stream:
    lengths, users = defaultdict[int, float](float), set[int]()
    for one in messages:
        if isinstance(one, Message):
            lengths[one.relay] += float(one.length)
            users.update(*(term.users for term in one.terms))
        else:
            users.update(one.takes)
            for relay in one.relays:
                lengths[relay] += float(one.share_length)
    return Stream(messages, helper, dict(lengths), frozenset(users), {})


class Framer:
    """Cuts a stream's messages into batches.

    All the shares of a spread message are in one batch, so a user never waits long for the rest.
    A batch takes no further message once it has parts of `max_files` files.
    """

    def __init__(self, stream: Stream, max_files: float = math.inf) -> None:
        self._messages, self._whole, self._max_files = stream.messages, stream.excerpts, max_files
        self._sent = (0, 0)  # The first message that is not all sent, and how much of it is.
        self._next: tuple[Batch, tuple[int, int]] | None = None

    def __bool__(self) -> bool:
        return self._sent[0] < len(self._messages)

    @property
    def messages_left(self) -> int:
        return len(self._messages) - self._sent[0]

    def peek(self, limit: FrameLimit) -> Batch:
        """The next batch, which stays the same until `pop`."""
        self._next = self._next or self._cut(limit)
        return self._next[0]

    def pop(self) -> None:
        if self._next:
            self._sent, self._next = self._next[1], None

    def rest(self) -> list[Message | Spread]:
        """What has not been sent."""
        place, start = self._sent
        rest = list(self._messages[place:])
        if start and isinstance(first := rest[0], Message):
            rest[0] = first._replace(terms=cut_terms(first.terms, start, first.length))
        elif start and isinstance(first := rest[0], Spread):
            sums = tuple(cut_terms(terms, start, first.length) for terms in first.sums)
            rest[0] = first._replace(sums=sums)
        return rest

    def _cut(self, limit: FrameLimit) -> tuple[Batch, tuple[int, int]]:
        batch, size, ranges, (place, start) = Batch(), 0, 0, self._sent
        files, room = set[int](), min(limit)
        sliver = room // 16  # A frame that is nearly full takes none of the next message.
        while place < len(self._messages) and room > sliver and ranges < _MAX_RANGES:
            excerpt = None if start else self._whole.get(place)
            if excerpt and excerpt.length <= room:
                share_bytes, is_last = excerpt.length, True
            else:
                excerpt, share_bytes, is_last = self._excerpt(place, start, room)
            batch.add(excerpt, share_bytes)
            size, ranges = size + share_bytes, ranges + excerpt.ranges
            place, start = (place + 1, 0) if is_last else (place, start + excerpt.length)
            room = limit.total - size
            if limit.for_a_user < limit.total:
                room = min(room, limit.for_a_user - batch.most_for_a_user)
            for part in excerpt.sums[0]:
                files.add(part.file)
            if len(files) >= self._max_files:
                break
        return batch, (place, start)

    def _excerpt(self, place: int, start: int, room: int) -> tuple[Excerpt, int, bool]:
        """What fits of a message, its bytes on each link, and whether it is the message's last."""
        message = self._messages[place]
        coded = isinstance(message, Spread) and message.code
        ways, length = coded.needed if isinstance(coded, Mds) else 1, int(message.length)
        slots = coded.slots if isinstance(coded, Linear) else 1
        # An even length for each share, so that only a message's last excerpt is padded.
        stop = min(length, start + max((room + room % 2) * ways // slots, 1))
        excerpt = _cut_out(message, start, stop, 2 * ways)
        is_small = excerpt.ranges <= _KEPT_RANGES and len(self._whole) < _KEPT_EXCERPTS
        if excerpt.length == length and is_small and not coded:
            self._whole[place] = excerpt
        return excerpt, -(-excerpt.length // ways) * slots, start + excerpt.length >= length


def _cut_out(message: Message | Spread, start: int, stop: int, step: int) -> Excerpt:
    """The message from `start`, to `stop` or to where its ranges become too many."""
    whole = (message.terms,) if isinstance(message, Message) else message.sums
    while True:
        sums: list[list[TermPart]] = []
        count = 0
        for terms in whole:
            sums.append(parts := [])
            for file, users, span in cut_terms(terms, start, stop):
                ranges = span.ranges()
                parts.append(TermPart(file, int(span.length), ranges, pack_ranges(ranges), users))
                count += len(ranges)
        if count <= 2 * _MAX_RANGES or stop - start <= step:
            return Excerpt(message, stop - start, sums, count)
        stop = start + max(1, (stop - start) * _MAX_RANGES // count // step) * step
