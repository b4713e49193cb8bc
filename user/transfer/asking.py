"""Decides what to ask the server for on a reader's behalf, and sends the asks."""

from collections.abc import Callable
from typing import NamedTuple

from srds.common.model.intervals import Intervals, Range
from srds.common.store.catalogue import Entry, Stripe
from srds.common.store.digest import BLOCK_BYTES
from srds.common.store.precode import is_recoverable
from srds.common.wire.messages import Ask
from srds.common.wire.packing import pack_ranges
from srds.user.disk.own_bytes import OwnBytes
from srds.user.transfer.asks import SentAsk, SentAsks, blocks_of
from srds.user.transfer.interfaces import Host, Upstream
from srds.user.transfer.reader import Reader
from srds.user.transfer.repair import Repair

_MAX_RANGES_REPORTED = 100_000  # So that an ask fits in a frame. The shortest are sent again.


class _Lot(NamedTuple):
    """Neighbouring stripes for which one ask will do."""

    blocks: range
    received: list[Range]
    unaided: bool


class Asker:
    """For one file."""

    def __init__(self, host: Host, upstream: Upstream, own: OwnBytes, repair: Repair) -> None:
        self.asks = SentAsks()
        self._host, self._upstream, self._own, self._repair = host, upstream, own, repair

    def ask_for(self, entry: Entry, reader: Reader) -> None:
        """Ask for what lies between the reader and its horizon, in as few asks as will do."""
        room_bytes = self._host.room_bytes(reader)
        horizon = reader.horizon(entry, room_bytes)
        block = max(reader.asked_to, reader.block)
        lots: list[_Lot] = []
        while block < horizon:
            if asked := self.asks.covering(block):
                block = asked.blocks.stop
                continue
            if not self._host.may_ask(entry.key, len(lots), ahead=block > reader.block):
                break
            stripe = entry.stripe_at(block * BLOCK_BYTES)
            blocks = blocks_of(stripe)
            if not stripe.codes:  # A coded stripe can only be decoded whole.
                later = [a.blocks.start for a in self.asks.open.values() if a.blocks.start > block]
                blocks = range(block, min(blocks.stop, horizon, *later))
            if (received := self._received(entry, stripe, blocks)) is not None:
                lot = _Lot(blocks, received, self._repair.is_unaided(stripe.id))
                if lots and lots[-1].blocks.stop == blocks.start and lots[-1][1:] == lot[1:]:
                    lot = lot._replace(blocks=range(lots.pop().blocks.start, blocks.stop))
                lots.append(lot)
            block = blocks.stop
        if reader.party and not reader.flow and not lots:  # The others wait to hear from it.
            lots.append(_Lot(range(0), [], unaided=False))
        for lot in lots:
            self._send(entry, reader, lot, reader.reach(entry, room_bytes))
        reader.asked_to = block
        reader.party = 0  # Any later ask follows a fault, and would only hold up the party.

    def withdraw(self, which: Callable[[range], bool]) -> None:
        """Drop the asks for such blocks. The server stops sending once it hears."""
        for number in [n for n, ask in self.asks.open.items() if which(ask.blocks)]:
            del self.asks.open[number]
            self._host.beat_soon()

    def _received(self, entry: Entry, stripe: Stripe, blocks: range) -> list[Range] | None:
        """What this user has of the stripe that the server does not know of, or None if these
        blocks need nothing from the server."""
        own, trusted = self._own, not self._repair.distrust
        untold = list(own.downloads.open(stripe).known) if own.downloads.has(stripe) else []
        if trusted:
            untold += own.downloaded(entry, stripe)
            if own.is_moving(entry):
                untold += own.cached(stripe)
        start = blocks.start * BLOCK_BYTES - stripe.offset
        length = min(len(blocks) * BLOCK_BYTES, stripe.size - start)
        if not untold and length == stripe.size and not own.is_cached_whole(entry):
            return []
        here = Intervals(sorted(untold + own.cached(stripe) if trusted else untold))
        if here.covers(start, length) or is_recoverable(stripe.size, stripe.codes, here):
            return None
        longest_first = sorted(Intervals(sorted(untold)), key=lambda one: -one[1])
        return sorted(longest_first[:_MAX_RANGES_REPORTED])

    def _send(self, entry: Entry, reader: Reader, lot: _Lot, reach: int) -> None:
        number = next(self._upstream.ask_ids)
        reader.flow = reader.flow or number
        # Stripes that pass for others may have been coded with any cache, by any helper.
        if reach <= lot.blocks.stop or lot.unaided or self._repair.distrust:
            reach = 0
        reader.takes_to = max(reader.takes_to, reach)
        self.asks.open[number] = SentAsk(lot.blocks)
        ask = Ask(
            self._host.name,
            number,
            reader.flow,
            entry.key,
            entry.layout_id,
            lot.blocks.start,
            lot.blocks.stop,
            pack_ranges(lot.received),
            distrust=self._repair.distrust,
            party=reader.party,
            reach_block=reach,
            unaided=lot.unaided,
        )
        self._upstream.tell_holdings()
        for path in self._upstream.paths:
            self._host.send(path, ask)
