"""What every role does alike: sessions on its links, heartbeats, counters and background work.

A node has no socket and no clock. It is handed frames and the time, and sends through `Wires`.
Within a session a link loses and reorders nothing: the first gap ends the session.
"""

import logging
import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, field
from typing import Protocol

from srds.common.model.packing import Buffer, FormatError
from srds.common.model.settings import Tuning
from srds.common.net.liveness import Liveness
from srds.common.wire.envelope import WireVersionError, decode, encode
from srds.common.wire.fill_messages import Pages
from srds.common.wire.messages import (
    Alive,
    AskUpload,
    ByteCounts,
    Credit,
    Credited,
    Data,
    Hello,
    Offer,
    Over,
    Report,
    Reset,
    WireMessage,
)
from srds.common.wire.origin_messages import Passing
from srds.common.wire.status import LinkEnd, NodeStatus, OwnStatus
from srds.common.wire.upload_messages import Upload

Chore = Iterator[None]
"""Long work that yields every few milliseconds, so that heartbeats go on."""

_PROBLEM_SHOWN_S = 60.0
_DROPS_LOGGED = 10
_MAY_BE_FILLING, _OF_DOWNLOADS = (Data, Upload, Over, Pages), (Data, Upload, Over, Passing)
_HEARTBEATS = (Offer, Report, Alive)
_TIMEOUTS_PER_FRAME = 12
_RETELL_S = 600.0  # Even an idle link then carries a whole heartbeat, with the server's time.
_PROBE_BEATS = 2
_CREDIT_DELAY_S, _SMALL_BYTES = 0.03, 48 << 10
_CREDIT_BYTES, _CREDIT_BYTES_PER_S = 1 << 20, 1e7


class Wires(Protocol):
    @property
    def is_authenticated(self) -> bool:
        """Whether a frame that was changed on its way never arrives."""

    def dial(self, peer: str) -> bytes:
        """Replace the connection to a node above, and return its route."""

    def send(self, route: bytes, frames: Sequence[Buffer]) -> bool:
        """Never blocks. False if the route is gone or full."""

    def quiet_s(self, route: bytes) -> float:
        """Seconds since any byte came from a node above, or infinity if that is unknown."""


@dataclass
class Link:
    """`route` and everything below it last for one session, and the rest for the node's life.
    A session that has ended is `in_doubt_until` this time: the other end may only be restarting."""

    peer: str
    dialled: bool
    sent: ByteCounts = field(default_factory=ByteCounts)
    received: ByteCounts = field(default_factory=ByteCounts)
    in_doubt_until: float = 0.0
    route: bytes | None = None
    up: bool = False
    liveness: Liveness = field(default_factory=Liveness)
    told: object = None  # What the last heartbeat said.
    next_out: int = 0
    next_in: int = 0
    frames_out: int = 0  # Those that need credit.
    frames_in: int = 0
    uncredited: int = 0  # Bytes that the next credit will make room for.
    credit_at: float = math.inf

    def owe_credit(self, size: int, now: float) -> None:
        """A message for every frame would cost more than the frame, so large ones wait for
        company. Small ones do not, since the sender is timing the link with them."""
        self.uncredited += size
        waits = size > _SMALL_BYTES and self.uncredited < _CREDIT_BYTES
        delay_s = min(size / _CREDIT_BYTES_PER_S, _CREDIT_DELAY_S) if waits else 0.0
        self.credit_at = min(self.credit_at, now + delay_s)


class Node(ABC):
    def __init__(
        self, name: str, above: Iterable[str], below: Iterable[str], wires: Wires, tuning: Tuning
    ) -> None:
        self.name = name
        self.tuning = tuning
        self.log = logging.getLogger("srds").getChild(name)
        self.links = {peer: Link(peer, dialled=True) for peer in above}
        self.links |= {peer: Link(peer, dialled=False) for peer in below}
        self.now = 0.0
        self.dropped_frames = 0
        self.chores: deque[Chore] = deque()
        self._wires, self._needs_checksums = wires, not wires.is_authenticated
        self._problems: dict[str, tuple[str, float]] = {}
        self._beat_at = self._tend_at = 0.0
        self._must_dial, self._probes_left = False, 0
        self._broken: set[str] = set()

    @abstractmethod
    def on_message(self, peer: str, message: WireMessage, payload: memoryview) -> None:
        """Raises FormatError for a message that this peer should not have sent."""

    @abstractmethod
    def on_link(self, peer: str, up: bool) -> None: ...

    @abstractmethod
    def heartbeat(self) -> None: ...

    @abstractmethod
    def work(self) -> float:
        """Do what is due, and return the seconds until something else may be."""

    @abstractmethod
    def summary(self) -> NodeStatus: ...

    def own_status(self) -> OwnStatus:
        ends = [LinkEnd(e.peer, e.up, copy(e.sent), copy(e.received)) for e in self.links.values()]
        return OwnStatus(self.summary(), ends)

    @property
    def problem(self) -> str:
        """What went wrong here of late: the node's own trouble, or else one with a link."""
        return next(iter(self.problems(sorted(self._problems, key=self.links.__contains__))), "")

    def problems(self, subjects: Iterable[str]) -> list[str]:
        found = (self._problems[subject] for subject in subjects if subject in self._problems)
        return [text for text, at in found if self.now - at < _PROBLEM_SHOWN_S]

    def complain(self, text: str, subject: str = "") -> None:
        """Log a problem once, however often it recurs, and show it in the status.

        It replaces the last one on its subject: a neighbour's name, or a word after a slash.
        """
        if [text := text[:1000]] != self.problems([subject]):
            self.log.warning("%s", text)
        self._problems[subject] = (text, self.now)

    def withdraw_complaint(self, subject: str) -> None:
        self._problems.pop(subject, None)

    def beat_soon(self) -> None:
        self._beat_at = -math.inf

    def step(self, now: float) -> float:
        """Run timers and a slice of work. Returns how long the node can sleep."""
        self.now = now
        if self._broken or now >= self._tend_at:
            self._tend_links()
        if self.chores:
            chore = self.chores.popleft()
            for _ in chore:
                self.chores.append(chore)
                break
        pause = self.work()
        if now >= self._beat_at:
            self._beat_at = now + self.tuning.beat_s
            self.heartbeat()
            self._keep_links_alive()
        if self._must_dial:
            pause = min(pause, self._tend_at - now)
        return 0.0 if self.chores or self._broken else max(0.0, min(pause, self._beat_at - now))

    def receive(self, peer: str, route: bytes, frames: Sequence[Buffer], now: float) -> None:
        self.now = now
        try:
            if peer not in self.links:
                raise FormatError("it is not a neighbour")
            link = self.links[peer]
            envelope, payload = decode(frames, checked=self._needs_checksums)
            message = envelope.message
            if self._in_session(link, route, envelope.sequence, message):
                _count(link.received, message, frames)
                if isinstance(message, Credited):
                    link.frames_in += 1
                    link.owe_credit(len(payload), now)
                if not isinstance(message, (Hello, Alive)):
                    self.on_message(peer, message, payload)
        except WireVersionError as error:
            self.dropped_frames += 1
            self.complain(f"{peer} speaks {error}", peer)
            if not self.links[peer].dialled:  # So that the other end can say so too.
                self._wires.send(route, encode(0, Reset()))
        except FormatError as error:
            self.dropped_frames += 1
            if self.dropped_frames <= _DROPS_LOGGED or self.dropped_frames.bit_count() == 1:
                self.log.warning("dropped frame %d, from %r: %s", self.dropped_frames, peer, error)

    def send(self, peer: str, message: WireMessage, payload: Buffer = b"") -> None:
        """A message for a link that is down is lost; the protocol asks again."""
        if (link := self.links.get(peer)) and link.up:
            self._transmit(link, message, payload)

    def send_heartbeat(self, peer: str, message: Offer | Report, gist: object = None) -> None:
        """On an idle link, only if it has changed, or there is trouble between the two ends. Give
        its `gist` if it has counters or times whose change is no news."""
        if (link := self.links[peer]).up:
            told = (gist or message, self.now // _RETELL_S)
            is_busy = link.liveness.is_busy(self.now, self.tuning.link_timeout_s)
            is_trouble = message.problem if isinstance(message, Offer) else self.problems([peer])
            if is_busy or told != link.told or is_trouble:
                link.told = told
                self._transmit(link, message, b"")

    def on_hung_up(self) -> None:
        """A node below has closed its connection. Only a message to each can show which."""
        self._probes_left = _PROBE_BEATS

    def on_unreachable(self, route: bytes) -> None:
        """What was sent on this route could not leave."""
        self._broken.update(link.peer for link in self.links.values() if link.route == route)

    def add_link_above(self, peer: str) -> None:
        self.links.setdefault(peer, Link(peer, dialled=True))
        self._must_dial = True

    def remove_link(self, peer: str) -> None:
        self._end_session(self.links[peer], "the configuration has changed")
        self.withdraw_complaint(peer)
        del self.links[peer]

    def begin_chore(self, chore: Chore) -> None:
        """Take its first step now, so that little work is simply done at once."""
        for _ in chore:
            self.chores.append(chore)
            break

    def grant_credit(
        self, peer: str, credit: Callable[[int], Credit] = Credit, *, expects_more: bool = True
    ) -> float:
        """Tell the node above what has been taken, if that is due. Returns how long to sleep.
        If nothing more is expected, a small credit waits a little, to go with the next ask."""
        link = self.links[peer]
        may_wait = not expects_more and link.uncredited <= _SMALL_BYTES
        if self.now < (due_at := link.credit_at + _CREDIT_DELAY_S * may_wait):
            return due_at - self.now
        link.uncredited, link.credit_at = 0, math.inf
        self.send(peer, credit(link.frames_in))
        return math.inf

    def _keep_links_alive(self) -> None:
        probing, self._probes_left = self._probes_left > 0, max(0, self._probes_left - 1)
        for link in self.links.values():
            must_probe = probing and link.liveness.sent_at < self.now
            if link.up and (
                must_probe or link.liveness.must_speak(self.now, self.tuning.link_timeout_s)
            ):
                self._transmit(link, Alive(), b"")

    def _tend_links(self) -> None:
        """End the sessions that have failed. Four times in a heartbeat, dial for new ones."""
        for link in self.links.values():
            if self._is_silent(link):
                self._end_session(link, "it is silent", may_be_restarting=False)
            elif link.peer in self._broken:
                self._end_session(link, "it cannot be reached")
        if self.now >= self._tend_at:
            self._tend_at, self._must_dial = self.now + self.tuning.beat_s / 4, False
            for link in self.links.values():
                if link.dialled and not link.route:
                    link.route, link.liveness = self._wires.dial(link.peer), Liveness(self.now)
                    self._transmit(link, Hello(), b"")

    def _is_silent(self, link: Link) -> bool:
        """On a link that has suddenly become slow, one frame can take longer than the timeout, and
        the heartbeats wait behind it. The link lives on for a while if its bytes keep coming."""
        timeout_s = self.tuning.link_timeout_s
        unheard_s = link.liveness.overdue_s(self.now, timeout_s)
        if not link.route or unheard_s <= timeout_s:
            return False
        patient = link.up and unheard_s <= _TIMEOUTS_PER_FRAME * timeout_s
        return not patient or self._wires.quiet_s(link.route) > timeout_s

    def _transmit(self, link: Link, message: WireMessage, payload: Buffer) -> None:
        frames = encode(link.next_out, message, payload, checked=self._needs_checksums)
        link.next_out += 1
        link.frames_out += isinstance(message, Credited)
        link.liveness.sent_at = self.now
        if not isinstance(message, _HEARTBEATS):
            link.liveness.on_used(self.now, self.tuning.link_timeout_s)
        if link.route and self._wires.send(link.route, frames):
            _count(link.sent, message, frames)
        else:
            self._broken.add(link.peer)  # Ended in `step`, so that no caller sees links change.

    def _in_session(self, link: Link, route: bytes, sequence: int, message: WireMessage) -> bool:
        if route != link.route and not link.dialled:
            if not isinstance(message, Hello):
                self._wires.send(route, encode(0, Reset()))
                return False
            self._end_session(link, "it connected again")
            link.route, link.liveness = route, Liveness(self.now)
        if route != link.route:
            return False
        if sequence != link.next_in or isinstance(message, Reset):
            self._end_session(link, "a frame was lost, or the other end restarted")
            if not link.dialled:
                self._wires.send(route, encode(0, Reset()))
            return False
        if not isinstance(message, _HEARTBEATS):
            link.liveness.on_used(self.now, self.tuning.link_timeout_s)
        link.next_in, link.liveness.heard_at = sequence + 1, self.now
        if not link.up:
            link.up = True
            self.withdraw_complaint(link.peer)
            self.log.info("the link to %s is up", link.peer)
            self.on_link(link.peer, True)
            self.beat_soon()
        return True

    def _end_session(self, link: Link, why: str, *, may_be_restarting: bool = True) -> None:
        was_up = link.up
        link.route, link.up, link.told = None, False, None
        link.next_in = link.next_out = link.frames_in = link.frames_out = link.uncredited = 0
        self._broken.discard(link.peer)
        self._must_dial |= link.dialled
        if was_up:
            link.in_doubt_until = self.now + self.tuning.link_timeout_s * may_be_restarting
            self.log.warning("the link to %s is down: %s", link.peer, why)
            self.on_link(link.peer, False)
            self.beat_soon()


def _count(counts: ByteCounts, message: WireMessage, frames: Sequence[Buffer]) -> None:
    size = sum(map(len, frames))
    if isinstance(message, AskUpload):
        message = message.frame
    if isinstance(message, _MAY_BE_FILLING) and message.fill:
        counts.placement += size
    elif isinstance(message, _OF_DOWNLOADS):
        counts.wire += size
        counts.payload += size - len(frames[0])
    else:
        counts.control += size
