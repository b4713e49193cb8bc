"""Getting one version of one file for all who read it.

Each `Reader` says what it wants, the `Asker` asks for it, and the `Assembly` makes verified blocks
of what arrives. Readers share bytes, but each has its own deadline and fails alone. Nothing is
repaired in place: whatever is missing when an ask is over is asked for again.
"""

from collections.abc import Iterator

from srds.common.model.intervals import Range
from srds.common.model.text import quoted
from srds.common.store.catalogue import Entry, Stripe
from srds.common.wire.fields import StripeId
from srds.common.wire.messages import AskHashes, Data, Hashes
from srds.user.disk.open_stripe import OpenStripe
from srds.user.disk.own_bytes import OwnBytes
from srds.user.errors import FetchError, FileChangedError, disk_error
from srds.user.transfer.asking import Asker
from srds.user.transfer.asks import Ending, SentAsk, blocks_of, overlap
from srds.user.transfer.assembly import Assembly, Step
from srds.user.transfer.interfaces import Host, Upstream
from srds.user.transfer.reader import Reader
from srds.user.transfer.repair import Repair

# A step takes about a millisecond, and a turn of the node's loop costs a good part of that.
_STEPS_AT_ONCE = 4


class Transfer:
    def __init__(self, host: Host, upstream: Upstream, own: OwnBytes, entry: Entry) -> None:
        self.round = 0  # The last that brought anything.
        self.data_at = 0.0  # And when it did.
        self._host, self._upstream, self._own = host, upstream, own
        self._repair = Repair(entry.key)
        self._asker = Asker(host, upstream, own, self._repair)
        self._assembly = Assembly(entry, host, own, self._repair, self._on_mismatch)
        self.asks, self.hashes = self._asker.asks, self._assembly.hashes
        self._layout = entry.layout_id
        self._stripes: dict[Reader, Stripe] = {}  # Where each reader is. These are pinned.
        self._scrub: Iterator[None] | None = None

    @property
    def entry(self) -> Entry:
        return self._assembly.entry

    @property
    def idle(self) -> bool:
        return not self._stripes and not self.asks.open

    def add(self, reader: Reader) -> None:
        self._follow(reader)

    def remove(self, reader: Reader, error: FetchError | None = None) -> None:
        """Asks that only this reader needed are withdrawn, unless it got all that it wanted."""
        if reader not in self._stripes:
            return
        self._leave(reader)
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
        if frame.helper and self._repair.is_unaided(where):
            return  # It was on its way when the stripe was found to be wrong.
        if not self.asks.on_data(blocks := blocks_of(stripe)) and not self._takes_unasked(blocks):
            return
        self.round, self.data_at = frame.round, self._host.now
        self._repair.used.update(other.key for other in frame.stripes)
        try:
            self._assembly.receive(stripe, frame, ranges, data)
        except OSError as error:
            self._own.downloads.discard(where)  # It may have a hole, and it takes space.
            self._fail_at(blocks, disk_error(error))
        else:
            for reader in self._waiting_at(blocks):
                reader.wait.on_progress(self._host.now)

    def on_hashes(self, message: Hashes, page: memoryview) -> None:
        if not self.hashes.on_page(message.first_block, bytes(page), self._host.now):
            return
        for reader in self._stripes:
            reader.wait.on_progress(self._host.now)
        if self.hashes.ready:
            on_disk = not self._own.is_cached_whole(self.entry)  # A hit writes nothing.
            self._own.downloads.save_hashes(self.entry.key, self.hashes.data, on_disk=on_disk)

    def work(self) -> bool:
        """Take a few steps for each reader, and say whether more are ready."""
        host, paths = self._host, self._upstream.paths
        listed = self._follow_catalogue()
        for ask in self.asks.reap(paths, host.now):
            self._on_ended(ask)
        if self._scrub and next(self._scrub, self) is not self:
            return True
        if not paths and self._stripes and self.hashes.compute(self.entry, self._own.cache):
            return True
        self._scrub, busy = None, False
        for reader in list(self._stripes):
            if reader in self._stripes and not self._scrub:
                busy |= self._work_for(reader, listed)
        if listed and self._stripes:
            for path, first_block in self.hashes.due(paths, host.now):
                host.send(path, AskHashes(host.name, self.entry.key, first_block))
        return bool(self._scrub) or self._assembly.finish_one() or busy

    def _work_for(self, reader: Reader, listed: bool) -> bool:
        try:
            if listed and self._upstream.paths and self._host.now >= self.asks.retry_at:
                self._asker.ask_for(self.entry, reader)
            if not reader.waiting:
                return False
            for _ in range(_STEPS_AT_ONCE):
                self._follow(reader)
                if self._assembly.serve(reader, self._stripes[reader]) is Step.LACKING:
                    break
                if not reader.waiting or self._scrub:
                    return True
            else:
                return True
        except OSError as error:
            if reader.waiting:
                self._own.downloads.discard(self._stripes[reader].id)
                self._fail(reader, disk_error(error))
            return False
        return self._watch(reader, listed)

    def _takes_unasked(self, blocks: range) -> bool:
        return not self._repair.distrust and any(
            overlap(blocks, range(reader.block, reader.takes_to)) for reader in self._stripes
        )

    def _on_ended(self, ask: SentAsk) -> None:
        for reader in self._waiting_at(ask.blocks):
            if ask.ending is Ending.HOPELESS:
                self._fail(reader, FetchError(f"cannot get {quoted(reader.name)}: {ask.reason}"))
            elif ask.ending is Ending.REFUSED:
                reader.wait.on_trouble(self._own.cache.shortage or ask.reason, self._host.now)
        for reader in self._stripes:
            if Ending.SERVED < ask.ending < Ending.HOPELESS or reader.block in ask.blocks:
                self._start_over(reader, ask.blocks.start)

    def _follow_catalogue(self) -> bool:
        """Whether the library still has this version. If it is cut anew, so is the transfer."""
        if not (entry := self._upstream.catalogue.by_key.get(self.entry.key)):
            return False
        if entry is not self.entry:
            self._assembly.entry, layout = entry, entry.layout_id
            if layout != self._layout:
                self._layout = layout
                self._asker.withdraw(lambda _: True)
                for reader in list(self._stripes):
                    self._follow(reader)
                    self._start_over(reader)
        return True

    def _follow(self, reader: Reader) -> None:
        """Pin the stripe that the reader is at, in place of the one that it was at."""
        stripe = self.entry.stripe_at(reader.position)
        if self._stripes.get(reader) != stripe:
            self._own.downloads.pin(stripe)
            self._leave(reader)
            self._stripes[reader] = stripe

    def _leave(self, reader: Reader) -> None:
        self._assembly.forget_copy(reader)
        if stripe := self._stripes.pop(reader, None):
            self._own.downloads.unpin(stripe, keep=self._assembly.worth_keeping)

    def _start_over(self, reader: Reader, block: int = 0) -> None:
        """Look again at what the reader lacks, from this block on."""
        reader.asked_to = min(reader.asked_to, max(block, reader.block))
        self._assembly.forget_copy(reader)

    def _watch(self, reader: Reader, listed: bool) -> bool:
        """The reader's block is not here: see that it is coming, or say why it is not."""
        now, upstream = self._host.now, self._upstream
        reader.lack()
        paths, asked = upstream.paths, self.asks.covering(reader.block)
        if not listed:
            name = quoted(reader.name)
            self.remove(reader, FileChangedError(f"the source file {name} has changed"))
            return False
        if not paths:
            reader.wait.on_trouble(self._host.why_no_path(), now)
        elif not self.hashes.ready:
            reader.wait.on_trouble("the hashes of its blocks have not arrived", now)
        hopeful = bool(asked and paths)
        if why := reader.wait.verdict(now, self._host.tuning.request_timeout_s, hopeful=hopeful):
            self._fail(reader, FetchError(f"cannot get {quoted(reader.name)}: {why}"))
            return False
        if asked or reader.asked_to <= reader.block or not self.hashes.ready:
            return False
        self._start_over(reader)  # It was lost on the way, or has left the disk since.
        return True

    def _on_mismatch(self, stripe: Stripe, opened: OpenStripe | None, block: int) -> None:
        repair, downloads, blocks = self._repair, self._own.downloads, blocks_of(stripe)
        helped = opened is not None and repair.suspect_helpers(opened, block)
        older = list(downloads.whole.within(self.entry, stripe.offset, stripe.offset + stripe.size))
        for wrong in (stripe.id, *older):
            downloads.discard(wrong)
        if not helped and not repair.on_mismatch(stripe.id):
            name = quoted(self.entry.name)
            self._fail_at(blocks, FetchError(f"{name} does not match the catalogue's digest"))
            return
        self._asker.withdraw(lambda asked: overlap(asked, blocks))
        for reader in self._stripes:
            self._start_over(reader)
        if not helped and repair.wants_scrub(stripe.id, self._host.now):
            self._scrub = self._scrubbed(explained=bool(older or (opened and opened.resumed)))

    def _scrubbed(self, *, explained: bool) -> Iterator[None]:
        """Bytes from an earlier download explain a mismatch as well as a damaged cache does."""
        if not (yield from self._own.cache.scrub(list(self._repair.used))) and not explained:
            self._host.complain(f"{quoted(self.entry.name)} did not match the catalogue's digest")
            self._repair.distrust = True

    def _waiting_at(self, blocks: range) -> list[Reader]:
        return [reader for reader in self._stripes if reader.waiting and reader.block in blocks]

    def _fail_at(self, blocks: range, error: FetchError) -> None:
        """Other readers go on. They try these blocks for themselves if they get there."""
        for reader in self._waiting_at(blocks):
            self._fail(reader, error)

    def _fail(self, reader: Reader, error: FetchError) -> None:
        self._host.complain(str(error))
        self.remove(reader, error)
