"""Getting one version of one file for all who read it.

The `Asker` states what each `Reader` lacks, and the `Assembly` makes verified blocks of what
arrives. Readers share bytes, but each has its own deadline and fails alone.
"""

from collections.abc import Callable, Iterator

from srds.common.model.intervals import Range
from srds.common.model.text import quoted
from srds.common.net.node import Node
from srds.common.store.catalogue import Entry, Stripe
from srds.common.store.partial_stripe import PartialStripe
from srds.common.sync.fetcher import Ending, Want
from srds.common.sync.replica import Replica
from srds.common.wire.fields import StripeId
from srds.common.wire.messages import Data
from srds.user.errors import FetchError, FileChangedError, disk_error
from srds.user.transfer.asking import Asker, overlap
from srds.user.transfer.assembly import Assembly
from srds.user.transfer.nearby import Nearby
from srds.user.transfer.reader import Reader
from srds.user.transfer.repair import Repair

# A step takes about a millisecond, and a turn of the node's loop costs a good part of that.
_STEPS_AT_ONCE = 4


class Transfer:
    """It calls `wake` when it has more to do."""

    def __init__(
        self, node: Node, replica: Replica, entry: Entry, wake: Callable[[], None]
    ) -> None:
        self.data_at = 0.0  # When bytes last came.
        self._node, self._replica, self._store, self._wake = node, replica, replica.store, wake
        self._repair = Repair(entry.key)
        self._asker = Asker(node.name, replica, self._repair, self._on_ended)
        self._assembly = Assembly(entry, node, replica, self._repair, self._on_mismatch)
        self._layout = entry.layout_id
        self._stripes: dict[Reader, Stripe] = {}  # Where each reader is. These are pinned.
        self._chore: Iterator[None] | None = None  # All readers wait for it.
        self._has_hashed = False
        self._nearby: Nearby | None = None  # While the server is away.

    @property
    def entry(self) -> Entry:
        return self._assembly.entry

    @property
    def is_asking(self) -> bool:
        return bool(self._asker.wants)

    @property
    def idle(self) -> bool:
        return not self._stripes and not self.is_asking

    def add(self, reader: Reader) -> None:
        self._follow(reader)

    def remove(self, reader: Reader, error: FetchError | None = None) -> None:
        """Wants that only this reader had are withdrawn, unless it got all that it wanted."""
        if reader not in self._stripes:
            return
        self._leave(reader)
        if self._nearby:
            self._nearby.forget(reader)
        if reader.position < reader.stop:
            wanted = [range(r.block, max(r.asked_to, r.block + 1)) for r in self._stripes]
            self._asker.withdraw(lambda asked: not any(overlap(asked, one) for one in wanted))
        reader.close(error)

    def on_data(self, where: StripeId, frame: Data, ranges: list[Range], data: memoryview) -> None:
        """Take a frame's decoded bytes of one stripe, if they are wanted."""
        entry = self.entry
        if where.stripe_bytes != entry.stripe_bytes or where.index >= entry.stripe_count:
            return
        stripe = entry.stripe(where.index)
        if self._repair.is_unaided(where) and not self._is_second_try(frame):
            return  # It was on its way when the stripe was found to be wrong.
        if not self._asker.on_data(blocks := stripe.blocks) and not self._takes_unasked(blocks):
            return
        self.data_at = self._node.now
        self._repair.used.update(other.key for other in frame.stripes)
        self._wake()
        try:
            self._assembly.receive(stripe, frame, ranges, data)
        except OSError as error:
            self._store.downloads.discard(where)  # It may have a hole, and it takes space.
            self._fail_at(blocks, disk_error(error))
        else:
            for reader in self._waiting_at(blocks):
                reader.wait.on_progress(self._node.now)

    def on_hashes(self, refusal: str) -> None:
        self._wake()
        if refusal and self._nearby:
            self._nearby.doubt()
        for reader in self._stripes if refusal else ():
            why = f"the hashes of its blocks have not arrived: {refusal}"
            reader.wait.on_trouble(why, self._node.now)

    def work(self, room_bytes: Callable[[Reader], int]) -> None:
        """Take a few steps for each reader. `room_bytes` is how far ahead of one to read."""
        listed = self._follow_catalogue()
        self._follow_outage()
        if self._stripes and not self._store.hashes.has(self.entry):
            self._seek_hashes(listed)
        if self._chore and next(self._chore, self) is self:
            self._chore = None
        for reader in list(self._stripes):
            if reader in self._stripes and not self._chore:
                self._work_for(reader, listed, room_bytes(reader))
        if self._chore or self._assembly.finish_one():
            self._wake()

    def _seek_hashes(self, listed: bool) -> None:
        """Those of a file that is here whole can be worked out too, which needs nobody."""
        entry = self.entry
        via = self._nearby.relays_with_hashes if self._nearby else []
        if listed and (via or self._replica.server_paths):
            self._replica.hash_fetcher.want_now(entry, via)
        if not (self._has_hashed or self._chore) and self._store.has(entry, 0, entry.size):
            self._has_hashed, self._chore = True, self._store.compute_hashes(entry)

    def _work_for(self, reader: Reader, listed: bool, room_bytes: int) -> None:
        try:
            obstacle = self._nearby.obstacle(self.entry, reader) if self._nearby else ""
            if obstacle == "" and listed and self._replica.fetcher.sources:
                self._asker.want_ahead(self.entry, reader, room_bytes, self._nearby)
            if obstacle != "" and reader.position == reader.start:
                if obstacle:
                    self._refuse(reader, f"{obstacle}, and {self._replica.why_no_server()}")
                return
            if not reader.waiting:
                return
            for _ in range(_STEPS_AT_ONCE):
                self._follow(reader)
                if not self._assembly.serve(reader, self._stripes[reader]):
                    self._watch(reader, listed, obstacle)
                    return
                if not reader.waiting or self._chore:
                    break
            if reader.position < reader.stop:
                self._wake()
        except OSError as error:
            if reader.waiting:
                self._store.downloads.discard(self._stripes[reader].id)
                self._fail(reader, disk_error(error))

    def _is_second_try(self, frame: Data) -> bool:
        """The server sends it without helpers. A relay names the ask that a frame is for."""
        if self._nearby:
            return any(want.id == frame.round for want in self._asker.wants)
        return not frame.helper

    def _takes_unasked(self, blocks: range) -> bool:
        return not self._repair.distrust and any(
            overlap(blocks, range(reader.block, reader.takes_to)) for reader in self._stripes
        )

    def _on_ended(self, want: Want, blocks: range) -> None:
        self._wake()
        if self._nearby and want.ending is not Ending.SERVED:
            self._nearby.doubt()
        for reader in self._waiting_at(blocks):
            if want.ending is Ending.HOPELESS:
                self._give_up(reader, want.reason)
            elif want.ending is Ending.REFUSED:
                reader.wait.on_trouble(self._store.cache.shortage or want.reason, self._node.now)
        for reader in self._stripes:
            # A relay that stands in sends only what its own helpers have.
            is_incomplete = self._nearby or Ending.SERVED < want.ending < Ending.HOPELESS
            if is_incomplete or reader.block in blocks:
                self._start_over(reader, blocks.start)

    def _follow_catalogue(self) -> bool:
        """Whether the library still has this version. If it is cut anew, so is the transfer."""
        if not (entry := self._replica.catalogue.by_key.get(self.entry.key)):
            return False
        if entry is not self.entry:
            self._assembly.entry, layout = entry, entry.layout_id
            if layout != self._layout:
                self._layout = layout
                self._begin_anew()
        return True

    def _follow_outage(self) -> None:
        if self._replica.outage.is_known != bool(self._nearby):
            self._begin_anew()
            self._nearby = None if self._nearby else Nearby(self._node, self._replica, self._wake)

    def _begin_anew(self) -> None:
        self._asker.withdraw(lambda _: True)
        if self._nearby:
            self._nearby.doubt()
        for reader in list(self._stripes):
            self._follow(reader)
            self._start_over(reader)

    def _follow(self, reader: Reader) -> None:
        """Pin the stripe that the reader is at, in place of the one that it was at."""
        stripe = self.entry.stripe_at(reader.position)
        if self._stripes.get(reader) != stripe:
            self._store.downloads.pin(stripe)
            self._leave(reader)
            self._stripes[reader] = stripe

    def _leave(self, reader: Reader) -> None:
        self._assembly.start_over(reader)
        if stripe := self._stripes.pop(reader, None):
            self._store.downloads.unpin(stripe, keep=self._assembly.worth_keeping)

    def _start_over(self, reader: Reader, block: int = 0) -> None:
        """Look again at what the reader lacks, from this block on."""
        reader.asked_to = min(reader.asked_to, max(block, reader.block))
        self._assembly.start_over(reader)

    def _watch(self, reader: Reader, listed: bool, obstacle: str | None) -> None:
        """The reader's block is not here: see that it is coming, or say why it is not."""
        now, fetcher = self._node.now, self._replica.fetcher
        reader.lack()
        if not listed:
            name = quoted(reader.name)
            self.remove(reader, FileChangedError(f"the source file {name} has changed"))
            return
        if want := self._asker.covering(reader.block):
            fetcher.hurry(want)
        if obstacle or not fetcher.sources:
            reader.wait.on_trouble(self._replica.why_no_server(), now)
        has_hashes = self._store.hashes.has(self.entry)
        asked = bool(want) or not has_hashes
        hopeful = (
            asked and fetcher.sources and not obstacle and not fetcher.is_paused(self.entry.key)
        )
        if why := reader.wait.verdict(
            now, self._node.tuning.request_timeout_s, hopeful=bool(hopeful)
        ):
            self._give_up(reader, why)
        elif not asked and reader.asked_to > reader.block:
            self._start_over(reader)  # It was lost on the way, or has left the disk since.
            self._wake()

    def _on_mismatch(self, wrong: PartialStripe, block: int) -> None:
        repair, downloads, stripe = self._repair, self._store.downloads, wrong.stripe
        helped = repair.suspect_helpers(wrong, block)
        if helped and self._nearby:
            helped = repair.avoid_another(stripe.id)
        older = list(downloads.whole.within(self.entry, stripe.offset, stripe.offset + stripe.size))
        for one in (stripe.id, *older):
            downloads.discard(one)
        if not helped and not repair.on_mismatch(stripe.id):
            name = quoted(self.entry.name)
            self._fail_at(
                stripe.blocks, FetchError(f"{name} does not match the catalogue's digest")
            )
            return
        self._asker.withdraw(lambda asked: overlap(asked, stripe.blocks))
        for reader in self._stripes:
            self._start_over(reader)
        if not helped and repair.wants_scrub(stripe.id, self._node.now):
            self._chore = self._scrubbed(explained=bool(older) or wrong.resumed)

    def _scrubbed(self, *, explained: bool) -> Iterator[None]:
        """Bytes from an earlier download explain a mismatch as well as a damaged cache does."""
        if not (yield from self._store.cache.scrub(list(self._repair.used))) and not explained:
            self._node.complain(f"{quoted(self.entry.name)} did not match the catalogue's digest")
            self._repair.distrust = True

    def _waiting_at(self, blocks: range) -> list[Reader]:
        return [reader for reader in self._stripes if reader.waiting and reader.block in blocks]

    def _fail_at(self, blocks: range, error: FetchError) -> None:
        """Other readers go on. They try these blocks for themselves if they get there."""
        for reader in self._waiting_at(blocks):
            self._fail(reader, error)

    def _refuse(self, reader: Reader, why: str) -> None:
        """In an outage, before the first byte. A download that was under way may have met only a
        short cut, so it has the usual time for the server to return."""
        wait, now = reader.wait, self._node.now
        wait.on_trouble(why, now)
        is_over = wait.verdict(now, self._node.tuning.request_timeout_s, hopeful=False)
        if is_over or not wait.is_under_way:
            self._give_up(reader, why)

    def _give_up(self, reader: Reader, why: str) -> None:
        self._fail(reader, FetchError(f"cannot get {quoted(reader.name)}: {why}"))

    def _fail(self, reader: Reader, error: FetchError) -> None:
        self._node.complain(str(error))
        self.remove(reader, error)
