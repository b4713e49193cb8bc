"""Fill a batch's frames with bytes from the library."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence, Set

import numpy as np

from srds.coding.model import field
from srds.coding.model.codes import mds_encode, mix
from srds.coding.model.plan import Linear, Mds, Message, Spread
from srds.coding.model.xor_batch import XorBatch
from srds.common.model.intervals import Range
from srds.common.model.packing import Buffer
from srds.common.store.catalogue import Stripe
from srds.common.wire.messages import Data, Item, Share, WireTerm
from srds.server.delivery.framing import Batch, Excerpt, TermPart
from srds.server.library.sources import Source, SourceReader


class _Frame:
    """One relay's frame, with its own small tables of stripes and users.

    Its payload is `sums` or `shares`, since a batch has plain messages or spread ones.
    """

    def __init__(self) -> None:
        self.stripes: dict[int, int] = {}
        self.users: dict[int, int] = {}
        self.items: list[Item] = []
        self.sums = XorBatch()
        self.shares: list[Buffer] = []

    def term(self, part: TermPart, takers: Iterable[int], sum_number: int = 0) -> WireTerm:
        stripes, users = self.stripes, self.users
        return WireTerm(
            stripes.setdefault(part.file, len(stripes)),
            tuple([users.setdefault(user, len(users)) for user in takers]),
            part.length,
            part.packed,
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

    def frames(self, batch: Batch, present: Set[int]) -> list[tuple[int, Data, Buffer]]:
        """(relay, header, payload), leaving out whatever only absent users would need."""
        made: list[tuple[int, Data, Buffer]] = [
            (relay, self._header(frame), b"".join(frame.shares) or self._xor(frame.sums))
            for relay, frame in self._frames(batch, present).items()
        ]
        self._reader.confirm()
        return made

    def headers(self, batch: Batch, present: Set[int]) -> list[tuple[int, Data]]:
        """The same for plain messages whose payload a helper is to make. Nothing is read."""
        return [(relay, self._header(one)) for relay, one in self._frames(batch, present).items()]

    def _frames(self, batch: Batch, present: Set[int]) -> dict[int, _Frame]:
        frames: dict[int, _Frame] = defaultdict(_Frame)
        are_all_present = all(users.keys() <= present for users in batch.recipients.values())
        for excerpt in batch.excerpts:
            if not are_all_present:
                excerpt = _for_those_present(excerpt, present)
                if not any(part.users for parts in excerpt.sums for part in parts):
                    continue
            if isinstance(message := excerpt.message, Message):
                self._add_message(frames[message.relay], excerpt, message.stored)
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

    def _add_message(self, frame: _Frame, excerpt: Excerpt, stored: bool) -> None:
        terms = tuple([frame.term(part, part.users) for part in excerpt.sums[0]])
        frame.items.append(Item(excerpt.length, terms, None, stored))
        if not stored:
            frame.sums.add(excerpt.length, [part[:3] for part in excerpt.sums[0]])

    def _add_spread(
        self, frames: dict[int, _Frame], excerpt: Excerpt, spread: Spread, present: Set[int]
    ) -> None:
        for relay, (share, data) in zip(spread.relays, self._shares(excerpt, spread), strict=True):
            frame = frames[relay]
            takers = {u for u, own in spread.takes.items() if relay in own and u in present}
            terms = tuple(
                frame.term(part, [u for u in part.users if u in takers], sum_number)
                for sum_number, parts in enumerate(excerpt.sums)
                if any(takers.intersection(part.users) for part in parts)
                for part in parts
            )
            frame.items.append(Item(len(data), terms, share))
            frame.shares.append(data)

    def _shares(self, excerpt: Excerpt, spread: Spread) -> list[tuple[Share, bytes]]:
        """One for each of the spread's relays."""
        sums = XorBatch()
        for parts in excerpt.sums:
            sums.add(excerpt.length, [part[:3] for part in parts])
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

    def _xor(self, sums: XorBatch) -> memoryview:
        return sums.make(self._gather)[0]

    def _gather(self, place: int, ranges: list[Range], into: memoryview) -> bool:
        stripe, source = self.stripes[place]
        self._reader.gather(source, stripe, ranges, into)
        return True


def _for_those_present(excerpt: Excerpt, present: Set[int]) -> Excerpt:
    """The terms of absent users stay, since a sum is the same for whoever takes it."""
    sums = [
        [part._replace(users=tuple(u for u in part.users if u in present)) for part in parts]
        for parts in excerpt.sums
    ]
    return excerpt._replace(sums=sums)
