"""Turns drafts into cache entries: from the node's own disk, then from frames, then verified."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from srds.common.model.intervals import Intervals, Range, chunks
from srds.common.model.packing import Buffer, pack_ranges
from srds.common.net.node import Node
from srds.common.store.cache import NotCachedError
from srds.common.store.catalogue import Entry
from srds.common.store.draft import STEP_BYTES, Draft
from srds.common.sync.blame import Suspects
from srds.common.sync.replica import Replica
from srds.common.wire.fields import StripeId

_MAX_RANGES = 4096  # In one read, and told to the server for one stripe.
_STRIPES_PER_TURN = 256
_NO_RANGES = pack_ranges([])


class LackedPart(NamedTuple):
    """As in `AskParts`."""

    key: bytes
    number: int
    first: int
    stop: int
    received: bytes


class Drafting:
    """A draft ends in `on_filled`, or is discarded with `on_failed`: for an error of the disk, or
    with None if it did not match its hash.

    `mismatched` has the files whose last draft did not match, each with what helpers had written.
    The next draft takes nothing from helpers or from the downloads.
    """

    def __init__(
        self,
        node: Node,
        replica: Replica,
        on_filled: Callable[[bytes], None],
        on_failed: Callable[[bytes, OSError | None], None],
    ) -> None:
        self.mismatched: dict[bytes, Suspects] = {}
        self._node, self._disk_checks = node, replica.disk_checks
        self._cache, self._downloads = replica.store.cache, replica.store.downloads
        self._on_filled, self._on_failed = on_filled, on_failed
        self._writing: set[bytes] = set()

    def is_writing(self, key: bytes) -> bool:
        """Whether long work on this file's draft is under way."""
        return key in self._writing

    def downloaded_ranges(self, entry: Entry) -> list[Range]:
        usable = entry.key not in self.mismatched
        return self._downloads.whole.ranges(entry, 0, entry.size) if usable else []

    def prepare(self, draft: Draft, parts: list[LackedPart]) -> Iterator[None]:
        """Take what the node has of the file, and add to `parts` what it has to ask for."""
        entry = draft.entry
        has_any = draft.known_bytes or self._cache.has_former(draft.key)
        if has_any or draft.is_complete or self.downloaded_ranges(entry):
            return self._run(draft, self._take_own(draft, parts))
        parts.append(LackedPart(draft.key, entry.number, 0, entry.stripe_count, _NO_RANGES))
        return iter(())

    def write(self, stripe: StripeId, ranges: list[Range], data: Buffer, helper: str) -> bool:
        """Take bytes that have arrived, and say whether any were new."""
        draft = self._cache.drafts.get(key := stripe.key)
        if not draft or stripe.stripe_bytes != draft.entry.stripe_bytes or draft.is_complete:
            return False
        if stripe.index >= draft.entry.stripe_count or (helper and key in self.mismatched):
            return False
        before = draft.known_bytes
        if self._cache.has_former(key):
            self._begin(draft, self._cache.absorb_former(draft))
        try:
            if self._is_current(draft):
                draft.write_stripe(stripe.index, ranges, data, helper)
        except OSError as error:
            self._fail(key, error)
        if draft.is_complete:
            self._begin(draft, iter(()))
        return draft.known_bytes > before

    def _is_current(self, draft: Draft) -> bool:
        return self._cache.drafts.get(draft.key) is draft

    def _begin(self, draft: Draft, work: Iterator[None]) -> None:
        if self._is_current(draft) and draft.key not in self._writing:
            self._node.begin_chore(self._run(draft, work))

    def _run(self, draft: Draft, work: Iterator[None]) -> Iterator[None]:
        """Do this work, unless the draft is discarded meanwhile. Then finish a complete draft."""
        self._writing.add(key := draft.key)
        try:
            for _ in work:
                yield
                if not self._is_current(draft):
                    return
            if draft.is_complete:
                yield from self._finish(draft)
        except OSError as error:
            if self._is_current(draft):
                self._fail(key, error)
        finally:
            self._writing.discard(key)

    def _take_own(self, draft: Draft, parts: list[LackedPart]) -> Iterator[None]:
        """A former entry that grows stays whole until the rest arrives, so a kill loses nothing."""
        cache, plain = self._cache, self.downloaded_ranges(draft.entry)
        if plain or cache.shrinks(draft.key):
            yield from cache.absorb_former(draft)
        if plain:
            yield from _copy(draft, Intervals(plain), self._downloads.gather)
        before = len(parts)
        yield from self._list_lacking(draft, parts)
        if len(parts) == before:
            yield from cache.absorb_former(draft)

    def _finish(self, draft: Draft) -> Iterator[None]:
        key = draft.key
        if sound := (yield from draft.seal()):
            suspects = self.mismatched.pop(key, Suspects())
            for span in list(suspects.by_span):
                for wrong in suspects.culprits(draft, span):
                    self._disk_checks.accuse(wrong, key)
                yield
        else:
            self.mismatched[key] = suspects = Suspects()
            for offset in range(0, draft.size, STEP_BYTES) if draft.helped else ():
                suspects.add(draft, (offset, STEP_BYTES))
                yield
        if not self._is_current(draft):
            return
        if sound:
            self._cache.adopt(draft)
            self._on_filled(key)
        else:
            self._fail(key, None)

    def _fail(self, key: bytes, disk_error: OSError | None) -> None:
        self._cache.discard_draft(key)
        self._on_failed(key, disk_error)

    def _list_lacking(self, draft: Draft, parts: list[LackedPart]) -> Iterator[None]:
        """Stripes of which the node has the same ranges make one part."""
        entry, moving = draft.entry, self._cache.is_moving(draft.key)
        for number in range(entry.stripe_count):
            if number % _STRIPES_PER_TURN == _STRIPES_PER_TURN - 1:
                yield
            had = Intervals(draft.known_of_stripe(number))
            for one in self._former_ranges(entry, number) if moving else ():
                had.add(*one)
            if all(had.covers(*one) for one in draft.index.of_stripe(number)[0].ranges()):
                continue
            received = pack_ranges(sorted(sorted(had, key=lambda one: -one[1])[:_MAX_RANGES]))
            part = LackedPart(entry.key, entry.number, number, number + 1, received)
            if parts and parts[-1] == part._replace(first=parts[-1].first, stop=number):
                part = part._replace(first=parts.pop().first)
            parts.append(part)

    def _former_ranges(self, entry: Entry, number: int) -> Sequence[Range]:
        try:
            return list(self._cache.ranges(entry.stripe(number).id))
        except NotCachedError:
            return ()


def _copy(
    draft: Draft, plain: Intervals, gather: Callable[[Entry, list[Range], memoryview], None]
) -> Iterator[None]:
    """Write those of the file's `plain` bytes that the draft lacks."""
    entry = draft.entry
    for number in range(entry.stripe_count):
        stripe, unusable = entry.stripe(number), Intervals(draft.known_of_stripe(number))
        unusable.add(stripe.size, stripe.address_space - stripe.size)
        for offset, length in plain.gaps(stripe.offset, stripe.size):
            unusable.add(offset - stripe.offset, length)
        wanted = draft.index.of_stripe(number)[0].ranges()
        lacked = [gap for one in wanted for gap in unusable.gaps(*one)]
        for ranges, size in chunks(lacked, STEP_BYTES, _MAX_RANGES):
            data = memoryview(bytearray(size))
            try:
                gather(entry, [(stripe.offset + at, length) for at, length in ranges], data)
            except NotCachedError:
                break
            draft.write_stripe(number, ranges, data)
            yield
        if number % _STRIPES_PER_TURN == _STRIPES_PER_TURN - 1:
            yield
