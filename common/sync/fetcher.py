"""The life of every ask of a node: when it is sent, when it is over, and when it may be repeated.

Readers, filling and the catalogue only state what they want. Nothing is repaired in place: when an
ask ends, its owner looks at what is still lacking, and wants that.
"""

import itertools
import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from enum import IntEnum, auto

from srds.common.net.node import Node
from srds.common.wire.fill_messages import Pages
from srds.common.wire.messages import MAX_OPEN_ASKS, Over, WireMessage
from srds.common.wire.packing import FormatError
from srds.common.wire.pages import PageReader

_RETRY_S = 0.5  # So that a refusal is not answered by a flood of asks.


class Priority(IntEnum):
    WAITING = auto()  # A client is waiting for it.
    AHEAD = auto()  # A client will soon want it.
    BACKGROUND = auto()  # Its owner has only a few wants at a time, so it needs no limit.


# Reading ahead leaves half of the asks to clients who are waiting.
_MOST_OPEN = {Priority.WAITING: MAX_OPEN_ASKS, Priority.AHEAD: MAX_OPEN_ASKS // 2}


class Ending(IntEnum):
    """How an ask ended. If its relays tell it differently, the last of these counts."""

    SERVED = auto()  # All of it was sent.
    INTERRUPTED = auto()  # A link failed. Ask again at once.
    DELAYED = auto()  # The server is fetching the file again. Ask again after a pause.
    REFUSED = auto()  # It cannot be served now. Ask again after a pause.
    HOPELESS = auto()  # Waiting would not help.

    @staticmethod
    def of(over: Over) -> "Ending":
        if over.final:
            return Ending.HOPELESS
        if over.reason:
            return Ending.DELAYED if over.coming else Ending.REFUSED
        return Ending.SERVED if over.served else Ending.INTERRUPTED


@dataclass(eq=False)
class Want:
    """`ask` makes the message, given its id. `on_end` is called once, unless the want is withdrawn;
    `ending` and `reason` then say how it went. After a refusal, all wants of its `subject` pause.

    The answer is data, which comes by every path, and of which the owner says whether it was
    `fruitful`. Or it is pages, which come by one path: `on_pages` takes them, and says the same.
    A source must have a catalogue of at least this `serial`.
    """

    ask: Callable[[int], WireMessage]
    on_end: Callable[["Want"], None]
    priority: Priority
    subject: Hashable
    on_pages: Callable[[list[bytes]], bool] | None = None
    serial: int = 1
    fruitful: bool = False
    ending: Ending = Ending.SERVED
    reason: str = ""


@dataclass
class _OpenAsk:
    """It went through `paths`. `Over` has come on those that are `heard`, and the first `Over` has
    told on which it is `awaited`."""

    id: int
    want: Want
    paths: set[str]
    heard: set[str] = field(default_factory=set)
    awaited: set[str] | None = None
    pages: PageReader = field(default_factory=PageReader)


class Fetcher:
    """`sources` has the neighbours that answer asks, each with the serial of its catalogue.
    `ids` numbers all of this node's asks."""

    def __init__(self, node: Node, first_id: int) -> None:
        self.sources: dict[str, int] = {}
        self.ids = itertools.count(first_id)
        self._node = node
        self._unsent: dict[Priority, dict[Want, None]] = {priority: {} for priority in Priority}
        self._open: dict[int, _OpenAsk] = {}
        self._ids: dict[Want, int] = {}
        self._for_clients = 0  # Of the open asks.
        self._paused_until: dict[Hashable, float] = {}

    def add(self, want: Want) -> Want:
        self._unsent[want.priority][want] = None
        return want

    def hurry(self, want: Want) -> None:
        """A client has come to wait for it."""
        if want.priority is not Priority.WAITING and want in self._unsent[want.priority]:
            self.withdraw(want)
            want.priority = Priority.WAITING
            self.add(want)

    def withdraw(self, want: Want) -> None:
        self._unsent[want.priority].pop(want, None)
        if want in self._ids:
            self._close(self._open[self._ids[want]])
            self._node.beat_soon()  # The source stops sending once it hears.

    def is_paused(self, subject: Hashable) -> bool:
        return subject in self._paused_until

    def open_ids(self, path: str) -> tuple[int, ...]:
        """For a `Report` on this path. An ask for data may be answered on any."""
        asks = self._open.values()
        return tuple(ask.id for ask in asks if path in ask.paths or not ask.want.on_pages)

    def lose(self, path: str) -> None:
        self.sources.pop(path, None)
        for ask in list(self._open.values()):
            ask.paths.discard(path)
            if not ask.paths and ask.id in self._open:
                self._end(ask, max(ask.want.ending, Ending.INTERRUPTED))
            elif ask.id in self._open:
                self._end_if_over(ask)

    def on_over(self, path: str, over: Over) -> None:
        if not (ask := self._open.get(over.ask)):
            return
        want = ask.want
        want.ending, want.reason = max(want.ending, Ending.of(over)), over.reason or want.reason
        ask.heard.add(path)
        ask.awaited = ask.paths if want.on_pages else set(over.relays)
        self._end_if_over(ask)

    def on_pages(self, path: str, frame: Pages, payload: memoryview) -> None:
        ask = self._open.get(frame.ask)
        if not (ask and ask.want.on_pages and path in ask.paths):
            return
        try:
            ask.want.fruitful |= ask.want.on_pages(ask.pages.read(frame, payload))
        except FormatError as error:
            ask.want.reason = str(error)
            self._end(ask, Ending.REFUSED)
            raise
        if frame.last and ask.id in self._open:
            ask.heard, ask.awaited = {path}, {path}
            self._end_if_over(ask)

    def work(self) -> float:
        """Send what there is room for. Returns the seconds until a pause ends."""
        now = self._node.now
        if self._paused_until:
            self._paused_until = {one: at for one, at in self._paused_until.items() if at > now}
        for priority, unsent in self._unsent.items() if self.sources else ():
            most = _MOST_OPEN.get(priority, math.inf)
            for want in list(unsent) if self._for_clients < most else ():
                if self._for_clients < most and not self.is_paused(want.subject):
                    self._send(want)
        return min(self._paused_until.values(), default=math.inf) - now

    def _send(self, want: Want) -> None:
        if not (paths := [path for path, serial in self.sources.items() if serial >= want.serial]):
            return
        if want.on_pages:  # It goes to the back, so that a bad path is not tried for ever.
            paths = paths[:1]
            self.sources[paths[0]] = self.sources.pop(paths[0])
        del self._unsent[want.priority][want]
        self._ids[want] = number = next(self.ids)
        self._open[number] = _OpenAsk(number, want, set(paths))
        self._for_clients += want.priority in _MOST_OPEN
        message = want.ask(number)
        for path in paths:
            self._node.send(path, message)

    def _end_if_over(self, ask: _OpenAsk) -> None:
        """`Over` follows the data on each path, so it must have come on all that still live."""
        if ask.awaited is None or not (ask.awaited - ask.heard).isdisjoint(self.sources):
            return
        want = ask.want
        if want.ending < Ending.DELAYED and not want.fruitful:
            want.ending, want.reason = Ending.REFUSED, "the answers do not complete the file"
        self._end(ask, want.ending)

    def _end(self, ask: _OpenAsk, ending: Ending) -> None:
        self._close(ask)
        ask.want.ending = ending
        if ending >= Ending.DELAYED:
            self._paused_until[ask.want.subject] = self._node.now + _RETRY_S
        ask.want.on_end(ask.want)

    def _close(self, ask: _OpenAsk) -> None:
        del self._open[ask.id], self._ids[ask.want]
        self._for_clients -= ask.want.priority in _MOST_OPEN
