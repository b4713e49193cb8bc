"""Fill a batch's frames with bytes from the library."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from srds.coding.model import field
from srds.coding.model.codes import mds_encode, mix
from srds.coding.model.plan import Linear, Mds, Message, Spread, Term
from srds.coding.model.xor_batch import XorBatch
from srds.common.model.intervals import Range
from srds.common.store.catalogue import Stripe
from srds.common.wire.messages import Data, Item, Share, WireTerm
from srds.common.wire.packing import Buffer, pack_ranges
from srds.server.delivery.framing import Batch, Excerpt
from srds.server.library.sources import Source, SourceReader


class _Sums:
    """XOR sums, end to end. They are made all at once, when every term is known."""

    def __init__(self) -> None:
        self.terms, self.length = XorBatch(), 0

    def add(self, terms: list[tuple[Term, list[Range]]], length: int) -> None:
        """Shorter terms are padded with zeros."""
        for term, ranges in terms:
            self.terms.add(term.file, self.length, int(term.span.length), ranges)
        self.length += length


class _Frame:
    """One relay's frame, with its own small tables of stripes and users.

    Its payload is `sums` or `shares`, since a batch has plain messages or spread ones.
    """

    def __init__(self) -> None:
        self.stripes: dict[int, int] = {}
        self.users: dict[int, int] = {}
        self.items: list[Item] = []
        self.sums = _Sums()
        self.shares: list[Buffer] = []

    def term(
        self, term: Term, ranges: list[Range], users: Collection[int], sum_number: int = 0
    ) -> WireTerm:
        return WireTerm(
            self.stripes.setdefault(term.file, len(self.stripes)),
            tuple([self.users.setdefault(u, len(self.users)) for u in term.users if u in users]),
            int(term.span.length),
            pack_ranges(ranges),
            sum_number,
        )


class Encoder:
    """For one step: `stripes` gives each stripe that its terms number, with its source. Frames of
    `round_id` None are filling."""

    def __init__(
        self,
        round_id: int | None,
        stripes: Sequence[tuple[Stripe, Source]],
        node_names: Sequence[str],
        reader: SourceReader,
        share_ids: Iterator[int],
    ) -> None:
        self.stripes = stripes
        self._round, self._names = round_id, node_names
        self._reader, self._share_ids = reader, share_ids

    def frames(self, batch: Batch, present: Collection[int]) -> list[tuple[int, Data, Buffer]]:
        """(relay, header, payload), leaving out whatever only absent users would need."""
        made: list[tuple[int, Data, Buffer]] = [
            (relay, self._header(frame), b"".join(frame.shares) or self._xor(frame.sums))
            for relay, frame in self._frames(batch, present).items()
        ]
        self._reader.confirm()
        return made

    def headers(self, batch: Batch, present: Collection[int]) -> list[tuple[int, Data]]:
        """The same for plain messages whose payload a helper is to make. Nothing is read."""
        return [(relay, self._header(one)) for relay, one in self._frames(batch, present).items()]

    def _frames(self, batch: Batch, present: Collection[int]) -> dict[int, _Frame]:
        frames: dict[int, _Frame] = defaultdict(_Frame)
        for excerpt in batch.excerpts:
            if not any(
                u in present for terms in excerpt.sums for term, _ in terms for u in term.users
            ):
                continue
            if isinstance(message := excerpt.message, Message):
                self._add_message(frames[message.relay], excerpt, message.stored, present)
            else:
                self._add_spread(frames, excerpt, message, present)
        return frames

    def _header(self, frame: _Frame) -> Data:
        return Data(
            self._round or 0,
            tuple(self.stripes[place][0].id for place in frame.stripes),
            tuple(self._names[user] for user in frame.users),
            tuple(frame.items),
            fill=self._round is None,
        )

    def _add_message(
        self, frame: _Frame, excerpt: Excerpt, stored: bool, present: Collection[int]
    ) -> None:
        terms = tuple([frame.term(term, ranges, present) for term, ranges in excerpt.sums[0]])
        frame.items.append(Item(excerpt.length, terms, stored=stored))
        if not stored:
            frame.sums.add(excerpt.sums[0], excerpt.length)

    def _add_spread(
        self, frames: dict[int, _Frame], excerpt: Excerpt, spread: Spread, present: Collection[int]
    ) -> None:
        for relay, (share, data) in zip(spread.relays, self._shares(excerpt, spread), strict=True):
            frame = frames[relay]
            takers = {u for u, own in spread.takes.items() if relay in own and u in present}
            terms = tuple(
                frame.term(term, ranges, takers, sum_number)
                for sum_number, parts in enumerate(excerpt.sums)
                if any(takers.intersection(term.users) for term, _ in parts)
                for term, ranges in parts
            )
            frame.items.append(Item(len(data), terms, share))
            frame.shares.append(data)

    def _shares(self, excerpt: Excerpt, spread: Spread) -> list[tuple[Share, bytes]]:
        """One for each of the spread's relays."""
        sums = _Sums()
        for terms in excerpt.sums:
            sums.add(terms, excerpt.length)
        blocks = np.frombuffer(self._xor(sums), np.uint8).reshape(len(excerpt.sums), excerpt.length)
        code, total, number = spread.code, len(spread.relays), next(self._share_ids)
        if isinstance(code, Linear):
            matrix = np.frombuffer(b"".join(code.rows), np.uint8).reshape(-1, len(blocks))
            mixed = field.combine(matrix, blocks).reshape(total, -1)
            return [
                (
                    Share(number, index, 1, total, 0, len(blocks), rows, code.zeros),
                    mixed[index].tobytes(),
                )
                for index, rows in enumerate(code.rows)
            ]
        if isinstance(code, Mds):
            shares, needed, divisor = (
                mds_encode(blocks.tobytes(), code.needed, total),
                code.needed,
                0,
            )
        else:
            shares = mix(code.rows, [block.tobytes() for block in blocks], excerpt.length)
            needed, divisor = total // 2, code.divisor
        return [(Share(number, i, needed, total, divisor), data) for i, data in enumerate(shares)]

    def _xor(self, sums: _Sums) -> bytearray:
        """A new buffer each time, since ZeroMQ sends it in place."""
        sums.terms.apply(result := bytearray(sums.length), self._gather)
        return result

    def _gather(self, place: int, ranges: list[Range], into: memoryview) -> bool:
        stripe, source = self.stripes[place]
        self._reader.gather(source, stripe, ranges, into)
        return True
