"""Who may send next on each link. Every frame with a payload leaves the server through here.

Control comes first. Then users take fair turns, counted in bytes. Filling gets what is left,
and a trickle of a link that downloads keep full: the caches are what would relieve it.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Sequence
from enum import IntEnum
from typing import NamedTuple, Protocol

from srds.coding.tiers.sources import FILL_SHARE

# One who was idle may send this much before those who were not. It is about a frame, so the first
# bytes of a download go ahead, and a stream of small files still gets no more than its share.
_HEAD_START_BYTES = 64 << 10


class Urgency(IntEnum):
    CONTROL = 0  # The catalogue, block hashes and indexes: short, and something waits for them.
    DOWNLOAD = 1
    FILL = 2


class Turns:
    """Fair shares of one link: whoever has been charged the fewest bytes is next."""

    def __init__(self) -> None:
        self._charged: dict[Hashable, int] = {}
        self._least = 0  # Nobody counts as charged less, so idle time cannot be saved up.

    def charged(self, who: Hashable) -> int:
        return max(self._charged.get(who, 0), self._least)

    def charge(self, who: Hashable, size: int) -> None:
        before = self.charged(who)
        self._charged[who] = before + size
        self._least = max(self._least, before - _HEAD_START_BYTES)


class Sent(NamedTuple):
    """`size` is the frame's bytes on each of its links. `effort` is the work that it took the
    server, also in bytes."""

    size: int
    effort: int


class FrameSender(Protocol):
    """Something that has frames for a link, or for several at once."""

    @property
    def priority(self) -> Urgency: ...

    @property
    def queues(self) -> Sequence["LinkQueue"]:
        """Those of the links that its next frame needs."""

    @property
    def nodes(self) -> Collection[int]:
        """Whom it serves. It may go in the turn of any of them."""

    @property
    def size_class(self) -> int:
        """A user's share is parted evenly between its small and its large files."""

    def send(self, now: float) -> Sent | None:
        """Send one frame, unless there is none, or its recipients have no room for it."""


class LinkWindow(Protocol):
    def has_room(self, *, overdrawn: bool = False) -> bool:
        """Whether the link can take a frame: within its window, or within twice that."""


class LinkQueue:
    """The turns on one link: from the server to a relay, or from a helper to its relays."""

    def __init__(self, window: LinkWindow) -> None:
        self.window = window
        self._users = Turns()
        self._classes: dict[int, Turns] = defaultdict(Turns)  # By user.
        self._fill_debt = 0.0  # Bytes by which filling is beyond its trickle.

    @property
    def owes_filling(self) -> bool:
        return self._fill_debt < 0

    def send_next(self, senders: Sequence[FrameSender], now: float) -> int:
        """Give the link to the first sender in turn that can use it. Returns the effort."""
        if not self.window.has_room():
            return 0
        awaited: set[int] = set()  # Nodes that have no room for an answer, and so get no filling.
        for sender in sorted(senders, key=self._place) if senders[1:] else senders:
            if awaited and sender.priority is Urgency.FILL and not awaited.isdisjoint(sender.nodes):
                continue
            # Links seldom have room at the same moment, so a frame for several overdraws the rest.
            queues = sender.queues
            if all(queue.window.has_room(overdrawn=True) for queue in queues) and (
                sent := sender.send(now)
            ):
                for queue in queues:
                    queue._charge(sender, sent.size)
                return max(sent.effort, 1)
            if sender.priority is Urgency.CONTROL:
                awaited.update(sender.nodes)
        return 0

    def _next_user(self, sender: FrameSender) -> int:
        return min(sender.nodes, key=self._users.charged, default=-1)

    def _place(self, sender: FrameSender) -> tuple[int, float, int, int]:
        if sender.priority is not Urgency.DOWNLOAD:
            owed = sender.priority is Urgency.FILL and self.owes_filling
            charged = self._classes[-1].charged(sender.size_class)
            return Urgency.DOWNLOAD if owed else sender.priority, -math.inf, 0, charged
        user = self._next_user(sender)
        own = self._classes[user].charged(sender.size_class)
        return sender.priority, self._users.charged(user), user, own

    def _charge(self, sender: FrameSender, size: int) -> None:
        """Only the user whose turn it was pays. The others in a coded frame pay nothing."""
        user = self._next_user(sender) if sender.priority is Urgency.DOWNLOAD else -1
        self._classes[user].charge(sender.size_class, size)
        if user >= 0:
            self._users.charge(user, size)
            self._fill_debt = max(self._fill_debt - FILL_SHARE * size, -1.0)
        elif sender.priority is Urgency.FILL:
            self._fill_debt = size


def take_turns(senders: Iterable[FrameSender], effort_limit: int, now: float, first: int) -> bool:
    """Send a frame on each link that has room, until the effort is enough for one turn of the
    loop. Links are taken in rotation from the `first`. Says whether anything was sent."""
    waiting: dict[LinkQueue, list[FrameSender]] = defaultdict(list)
    for sender in senders:
        for queue in sender.queues:
            waiting[queue].append(sender)
    queues, effort = list(waiting), 0
    for place in range(len(queues)):
        queue = queues[(first + place) % len(queues)]
        effort += queue.send_next(waiting[queue], now)
        if effort >= effort_limit:
            break
    return effort > 0
