"""Flow control: how much more a relay, and each user behind it, has room for."""

from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from srds.common.model.settings import Tuning
from srds.server.links.last_hop import LastHop
from srds.server.links.pace import Pace

_LINK_SLACK_S, _USER_SLACK_S = 0.08, 0.3  # A user's path includes the link's queue.
# A frame is short in time, so that turns are short. But each costs processor time for each user,
# and if that is what limits the rate, shrinking frames would only lower it further.
_FRAME_S, _FRAME_BYTES_PER_USER = 0.04, 20 << 10
_SLOWEST_BYTES_PER_S = 64_000  # The slowest link that a measured round assumes.
_RELAY_FRAMES = 128  # A relay holds its users' backlogs, so many users share this many frames.


class FrameLimit(NamedTuple):
    """The most payload for a frame: in all, and for any one of its users."""

    total: int
    for_a_user: int


class _Forwarded(NamedTuple):
    """A user's part of a frame that the relay has taken."""

    size: int
    at: float
    queued_s: float  # On the server's link.


class Window:
    """One relay's credit, for one session of its link. Users are numbers.

    `link` is the pace of the server's link, and `paths` that from the server to each user. A
    user's backlog is what the relay holds for it, or may soon get from a helper; `allowance`
    limits that. The window is `deep` while only parties download: a long queue then
    delays nobody, and keeps the link busy while the server computes.
    """

    def __init__(self, tuning: Tuning, users: Mapping[int, LastHop]) -> None:
        frame = tuning.frame_bytes
        most = 8 * tuning.window_frames * frame
        self.link = Pace(_LINK_SLACK_S, most)
        self.paths = {user: Pace(_USER_SLACK_S, most) for user in users}
        self.allowance = frame * min(4 * tuning.window_frames, max(2, _RELAY_FRAMES // len(users)))
        self.deep = False
        self.ordered = Counter[int]()  # By user: bytes that helpers have been asked to send it.
        self._tuning, self._last_hops = tuning, users
        self._deep_frame_bytes = min(int(_SLOWEST_BYTES_PER_S * tuning.link_timeout_s / 3), frame)
        self._seen = 0
        self._unseen: deque[Mapping[int, int]] = deque()  # Each frame's bytes for each user.
        self._forwarded: dict[int, deque[_Forwarded]] = {}  # Not yet taken by the user.
        self._backlog = defaultdict[int, int](int)

    def has_room(self, *, overdrawn: bool = False) -> bool:
        spare_bytes = self._tuning.window_frames * self._deep_frame_bytes * self.deep
        return self.link.has_room(spare_bytes + self.link.window * overdrawn)

    def frame_limit(self, users: Iterable[int], now: float, *, filling: bool = False) -> FrameLimit:
        """A heartbeat waits behind a frame, so on every path one must cross well in time. A user's
        path carries only that user's part of it."""
        paths = [self.paths[user] for user in users if user in self.paths]
        limit_s, most = self._tuning.link_timeout_s / 5, self._tuning.frame_bytes
        total = min(self.link.bytes_in(limit_s, now, filling=filling), most)
        own = min((path.bytes_in(limit_s, now, filling=filling) for path in paths), default=most)
        if self.deep:
            return FrameLimit(max(total, self._deep_frame_bytes), max(own, self._deep_frame_bytes))
        brief = self.link.bytes_in(_FRAME_S, now, filling=filling)
        return FrameLimit(min(total, max(brief, len(paths) * _FRAME_BYTES_PER_USER)), own)

    def fill_frame_bytes(self, users: Iterable[int], *, is_owed: bool) -> float:
        """The longest frame of filling for these users that keeps no client waiting, or 0."""
        limited = [u for u in users if u in self.paths and self._last_hops[u].limit_bytes_per_s]
        paces = (self.link, *(self.paths[user] for user in limited))
        return min(pace.fill_frame_bytes(is_owed=is_owed) for pace in paces)

    def carries_mostly(self, users: Iterable[int]) -> bool:
        """Whether frames for these users take half of the link's window."""
        own = (self.paths[u].in_flight - self._backlog[u] for u in users if u in self.paths)
        return 2 * sum(own) >= self.link.window

    def backlog(self, user: int) -> int:
        return self._backlog[user]

    def lag(self, user: int) -> int:
        """By how many bytes the user is too far behind to be given another stripe."""
        return max(0, self._backlog[user] - min(self.paths[user].window, self.allowance // 2))

    def is_full(self, user: int, *, alone: bool) -> bool:
        """The relay buffers for a user only so that others need not wait for it."""
        if self._backlog[user] + self.ordered.get(user, 0) >= self.allowance:
            return True
        return alone and user in self.paths and not self.paths[user].has_room()

    def on_sent(self, size: int, users: Mapping[int, int], now: float) -> None:
        self.link.on_sent(size, now)
        self._unseen.append(own := {u: part for u, part in users.items() if u in self.paths})
        for user, part in own.items():
            self.paths[user].on_sent(part, now)

    def on_uploaded(self, users: Mapping[int, int], ordered_at: float, now: float) -> None:
        """The relay has forwarded a helper's frame, with these bytes for each user."""
        own = {user: part for user, part in users.items() if user in self.paths}
        for user, part in own.items():
            self.paths[user].on_sent(part, ordered_at)
        self._on_forwarded(own, now, 0.0)

    def on_credit(
        self, seen: int, frames_behind: Mapping[int, int], now: float, *, read_late: bool
    ) -> None:
        count = min(max(0, seen - self._seen), len(self._unseen))
        self._seen += count
        self.link.on_taken(count, now, read_late=read_late)
        for _ in range(count):
            self._on_forwarded(self._unseen.popleft(), now, self.link.queued_s)
        for user, sizes in list(self._forwarded.items()):
            if (taken := len(sizes) - frames_behind.get(user, 0)) <= 0:
                continue
            self.paths[user].on_taken(taken, now, read_late=read_late)
            for _ in range(taken):
                frame = sizes.popleft()
                self._backlog[user] -= frame.size
                self._last_hops[user].on_taken(*frame, now)
            if not sizes:
                del self._forwarded[user]

    def _on_forwarded(self, users: Mapping[int, int], now: float, queued_s: float) -> None:
        for user, size in users.items():
            self._forwarded.setdefault(user, deque()).append(_Forwarded(size, now, queued_s))
            self._backlog[user] += size
