"""Works out what a reader lacks of a file, and states that as wants."""

from collections.abc import Callable
from typing import NamedTuple

from srds.common.model.intervals import Intervals, Range
from srds.common.model.packing import pack_ranges
from srds.common.store.catalogue import Entry, Stripe
from srds.common.store.digest import BLOCK_BYTES
from srds.common.store.precode import is_recoverable
from srds.common.sync.fetcher import Priority, Want
from srds.common.sync.replica import Replica
from srds.common.wire.messages import Ask
from srds.user.transfer.nearby import Nearby
from srds.user.transfer.reader import Reader
from srds.user.transfer.repair import Repair

_MAX_RANGES_REPORTED = 100_000  # So that an ask fits in a frame. The shortest are sent again.


class _Run(NamedTuple):
    """Neighbouring stripes for which one ask will do."""

    blocks: range
    received: list[Range]
    unaided: bool = False
    avoid: str = ""
    via: tuple[str, ...] = ()


class Asker:
    """For one file. `wants` has the blocks of each, and `on_end` hears of one that has ended."""

    def __init__(
        self, user: str, replica: Replica, repair: Repair, on_end: Callable[[Want, range], None]
    ) -> None:
        self.wants: dict[Want, range] = {}
        self._user, self._repair, self._on_end = user, repair, on_end
        self._store, self._fetcher = replica.store, replica.fetcher

    def covering(self, block: int) -> Want | None:
        return next((want for want, blocks in self.wants.items() if block in blocks), None)

    def on_data(self, blocks: range) -> bool:
        """Whether any of these blocks are wanted."""
        wants = [want for want, wanted in self.wants.items() if overlap(wanted, blocks)]
        for want in wants:
            want.fruitful = True
        return bool(wants)

    def want_ahead(
        self, entry: Entry, reader: Reader, room_bytes: int, nearby: Nearby | None
    ) -> None:
        """Want what lies between the reader and its horizon, in as few asks as will do. `nearby`
        is given while the server is away."""
        horizon = reader.horizon(entry, room_bytes)
        block = max(reader.asked_to, reader.block)
        runs: list[_Run] = []
        while block < horizon:
            if want := self.covering(block):
                block = self.wants[want].stop
                continue
            stripe = entry.stripe_at(block * BLOCK_BYTES)
            blocks = stripe.blocks
            if not stripe.codes:  # A coded stripe can only be decoded whole.
                later = [wanted.start for wanted in self.wants.values() if wanted.start > block]
                blocks = range(block, min(blocks.stop, horizon, *later))
            if (received := self._received(entry, stripe, blocks)) is not None:
                run = _Run(blocks, received, self._repair.is_unaided(stripe.id))
                if nearby:
                    via = nearby.relays_for(stripe, received)
                    run = run._replace(avoid=self._repair.avoided(stripe.id), via=via)
                if runs and runs[-1].blocks.stop == blocks.start and runs[-1][1:] == run[1:]:
                    run = run._replace(blocks=range(runs.pop().blocks.start, blocks.stop))
                runs.append(run)
            block = blocks.stop
        if reader.party and not runs and not nearby:  # The others wait to hear from it.
            runs.append(_Run(range(0), []))
        for run in runs:
            self._add(entry, reader, run, reader.reach(entry, room_bytes))
        reader.asked_to = block
        reader.party = 0  # Any later ask follows a fault, and would only hold up the party.

    def withdraw(self, which: Callable[[range], bool]) -> None:
        for want in [want for want, blocks in self.wants.items() if which(blocks)]:
            del self.wants[want]
            self._fetcher.withdraw(want)

    def _received(self, entry: Entry, stripe: Stripe, blocks: range) -> list[Range] | None:
        """What this user has of the stripe that its source does not know of, or None if these
        blocks need nothing from there."""
        store, trusted = self._store, not self._repair.distrust
        untold = store.downloads.unfinished(stripe)
        if trusted:
            untold += store.downloaded(entry, stripe)
            if not self._fetcher.from_server:
                untold += store.cached(stripe) + store.remainders.ranges(entry, stripe)
            elif store.cache.is_moving(entry.key):
                untold += store.cached(stripe)
        start = blocks.start * BLOCK_BYTES - stripe.offset
        length = min(len(blocks) * BLOCK_BYTES, stripe.size - start)
        if not untold and length == stripe.size and not store.cache.has_whole(entry):
            return []
        here = Intervals(sorted(untold + store.cached(stripe) if trusted else untold))
        if here.covers(start, length) or is_recoverable(stripe.size, stripe.codes, here):
            return None
        longest_first = sorted(Intervals(sorted(untold)), key=lambda one: -one[1])
        return sorted(longest_first[:_MAX_RANGES_REPORTED])

    def _add(self, entry: Entry, reader: Reader, run: _Run, reach: int) -> None:
        party, distrust = reader.party, self._repair.distrust
        # Stripes that pass for others may have been coded with any cache, by any helper.
        if reach <= run.blocks.stop or run.unaided or distrust:
            reach = 0
        reader.takes_to = max(reader.takes_to, reach)

        def ask(number: int) -> Ask:
            reader.flow = reader.flow or number
            return Ask(
                self._user,
                number,
                reader.flow,
                entry.key,
                entry.layout_id,
                run.blocks.start,
                run.blocks.stop,
                pack_ranges(run.received),
                distrust=distrust,
                party=party,
                reach_block=reach,
                unaided=run.unaided,
                avoid=run.avoid,
            )

        priority = Priority.AHEAD if run.blocks.start > reader.block else Priority.WAITING
        want = Want(ask, self._on_ended, priority, entry.key, via=run.via, fruitful=not run.blocks)
        self.wants[self._fetcher.add(want)] = run.blocks

    def _on_ended(self, want: Want) -> None:
        self._on_end(want, self.wants.pop(want))


def overlap(one: range, other: range) -> bool:
    return max(one.start, other.start) < min(one.stop, other.stop)
