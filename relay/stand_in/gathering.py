"""Answers asks for bytes with uploads of the helpers, and from the relay's own cache.

As at the server, nothing is repaired: if a helper fails, the ask ends, and its user asks again.
"""

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field

from srds.common.model.packing import pack_ranges, unpack_ranges
from srds.common.net.node import Node
from srds.common.store.catalogue import Entry
from srds.common.store.coverage import Coverage
from srds.common.wire.fill_messages import Held
from srds.common.wire.messages import Ask, AskUpload, Data, Item, Over, WireTerm
from srds.common.wire.upload_messages import Upload, upload_frame_bytes
from srds.relay.stand_in.sharing import Candidates, Order, orders_for
from srds.relay.uploads import OpenUploads

# A helper's own asks wait behind its uploads, so it owes only a few frames, and short ones.
_OWED_FRAMES, MOST_FRAME_BYTES = 4, 64 << 10
_AVOIDED_S = 600.0  # After wrong bytes, or after a silence.


@dataclass(eq=False)
class _Job:
    """`next_order` waits for its holder to have room. `owed` counts the frames on their way."""

    ask: Ask
    orders: Iterator[Order]
    next_order: Order | None
    owed: int = 0


@dataclass
class _Uplink:
    """`owed` has the job and the bytes of each open upload, by its ticket."""

    bytes_per_s: float
    owed: dict[int, tuple[_Job, int]] = field(default_factory=dict)
    heard_at: float = 0.0
    avoided_until: float = -math.inf


class Gathering:
    """`rates` has the bytes a second that each helper may upload. `room` says how many more frames
    a user can be sent, and `forward` sends one."""

    def __init__(
        self,
        node: Node,
        rates: Mapping[str, float],
        tickets: Iterator[int],
        room: Callable[[str], int],
        forward: Callable[[Data, memoryview], None],
        on_failed: Callable[[str], None],
    ) -> None:
        self._node, self._tickets, self._room = node, tickets, room
        self._forward, self._on_failed = forward, on_failed
        self._uplinks = {name: _Uplink(rate) for name, rate in rates.items()}
        self._uplinks[node.name] = _Uplink(math.inf)
        self._uploads = OpenUploads()
        self._jobs: list[_Job] = []  # In the order of their turns.

    def ids_of(self, user: str) -> set[int]:
        return {job.ask.id for job in self._jobs if job.ask.node == user}

    def begin(self, ask: Ask, entry: Entry, held: Mapping[str, Held]) -> None:
        uplinks, now = self._uplinks, self._node.now
        holders = Candidates(
            {name: Coverage(entry, [one]) for name, one in held.items() if name != ask.node},
            {ask.avoid, *(name for name, one in uplinks.items() if now < one.avoided_until)},
            self._frame_bytes,
            self._busy_s,
        )
        blocks = range(ask.first_block, ask.stop_block)
        orders = orders_for(entry, blocks, unpack_ranges(ask.received), holders)
        self._jobs.append(_Job(ask, orders, next(orders, None)))

    def keep_only(self, user: str, ids: Collection[int]) -> None:
        self._jobs = [job for job in self._jobs if job.ask.node != user or job.ask.id in ids]

    def avoid(self, holder: str) -> None:
        if holder in self._uplinks:
            self._uplinks[holder].avoided_until = self._node.now + _AVOIDED_S

    def lose(self, helper: str) -> None:
        """The asks that count on it end."""
        self._uploads.on_helper_lost(helper)
        owed = self._uplinks[helper].owed if helper in self._uplinks else {}
        while owed:
            self._end(owed.popitem()[1][0], served=False)

    def on_upload(self, helper: str, upload: Upload, payload: memoryview) -> None:
        if not (uplink := self._uplinks.get(helper)) or upload.ticket not in uplink.owed:
            return
        job, size = uplink.owed.pop(upload.ticket)
        job.owed, uplink.heard_at = job.owed - 1, self._node.now
        if len(payload) != size:
            self._on_failed(helper)
            self._end(job, served=False)
        if (frame := self._uploads.on_upload(helper, upload)) and job in self._jobs:
            self._forward(frame, payload)

    def work(self) -> bool:
        """Give each download a turn, with its earliest ask. Says whether any could use it."""
        self._uploads.news()
        for name, uplink in self._uplinks.items():
            if uplink.owed and self._node.now - uplink.heard_at > self._node.tuning.link_timeout_s:
                self.avoid(name)
                self.lose(name)
        earliest: dict[tuple[str, int], _Job] = {}
        for job in list(self._jobs):
            if job.next_order:
                other = earliest.setdefault((job.ask.node, job.ask.flow), job)
                if job.ask.first_block < other.ask.first_block:
                    earliest[job.ask.node, job.ask.flow] = job
            elif not job.owed:
                self._end(job, served=True)
        return sum(map(self._advance, earliest.values())) > 0

    def _advance(self, job: _Job) -> bool:
        order, user = job.next_order, job.ask.node
        assert order
        uplink = self._uplinks[order.holder]
        owed_to_user = sum(one.owed for one in self._jobs if one.ask.node == user)
        if len(uplink.owed) >= _OWED_FRAMES or self._room(user) <= owed_to_user:
            return False
        size, is_own = sum(length for _, length in order.ranges), order.holder == self._node.name
        item = Item(size, (WireTerm(0, (0,), size, pack_ranges(order.ranges)),), stored=is_own)
        frame = Data(job.ask.id, (order.stripe.id,), (user,), (item,), helper=order.holder)
        ask = AskUpload(order.holder, next(self._tickets), frame)
        if is_own:
            self._forward(frame, memoryview(b""))
        elif self._uploads.on_asked(ask, reachable=self._node.links[order.holder].up):
            uplink.heard_at = uplink.heard_at if uplink.owed else self._node.now
            uplink.owed[ask.ticket], job.owed = (job, size), job.owed + 1
            self._node.send(order.holder, ask)
        else:
            self._end(job, served=False)
            return True
        job.next_order = next(job.orders, None)
        self._jobs.remove(job)
        self._jobs.append(job)
        return True

    def _end(self, job: _Job, *, served: bool) -> None:
        if job in self._jobs:
            self._jobs.remove(job)
            user = job.ask.node
            self._node.send(user, Over(user, job.ask.id, (self._node.name,), "", served))

    def _frame_bytes(self, holder: str) -> int:
        brief = upload_frame_bytes(self._uplinks[holder].bytes_per_s)
        return int(min(brief, MOST_FRAME_BYTES, self._node.tuning.frame_bytes))

    def _busy_s(self, holder: str, more_bytes: int) -> float:
        uplink = self._uplinks[holder]
        return (sum(size for _, size in uplink.owed.values()) + more_bytes) / uplink.bytes_per_s
