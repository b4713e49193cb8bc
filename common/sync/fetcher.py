"""The life of every ask of a node: when it is sent, when it is over, and when it may be repeated.

Readers, filling and the catalogue only state what they want. Nothing is repaired in place: when an
ask ends, its owner looks at what is still lacking, and wants that.
"""

import itertools
import math
from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass, field
from enum import IntEnum, auto

from srds.common.model.packing import FormatError
from srds.common.net.node import Node
from srds.common.wire.fill_messages import Pages
from srds.common.wire.messages import MAX_OPEN_ASKS, Over, WireMessage
from srds.common.wire.pages import PageReader

_RETRY_S = 0.5  # So that a refusal is not answered by a flood of asks.
_SILENT_NEIGHBOUR_S = 15.0  # Then its pages are not waited for, though its link lives.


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

    A source must have a catalogue of at least this `serial`, and be among `via` if that has any.
    A want that `needs_server` waits out an outage. `id` is that of its ask, once that is sent.
    """

    ask: Callable[[int], WireMessage]
    on_end: Callable[["Want"], None]
    priority: Priority
    subject: Hashable
    on_pages: Callable[[list[bytes]], bool] | None = None
    serial: int = 1
    via: Collection[str] = ()
    needs_server: bool = False
    id: int = -1
    fruitful: bool = False
    ending: Ending = Ending.SERVED
    reason: str = ""


@dataclass
class _OpenAsk:
    """It went through `paths`. `Over` has come on those that are `heard`, and the first `Over` has
    told on which it is `awaited`."""

    want: Want
    paths: set[str]
    heard_at: float
    heard: set[str] = field(default_factory=set)
    awaited: set[str] | None = None
    pages: PageReader = field(default_factory=PageReader)


class Fetcher:
    """`sources` has the neighbours that answer asks, each with the serial of its catalogue.
    Unless the answers are `from_server`, each ask goes to one of them. `ids` numbers all of this
    node's asks."""

    def __init__(self, node: Node, first_id: int) -> None:
        self.sources: dict[str, int] = {}
        self.from_server = True
        self.ids = itertools.count(first_id)
        self._node = node
        self._unsent: dict[Priority, dict[Want, None]] = {priority: {} for priority in Priority}
        self._open: dict[int, _OpenAsk] = {}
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
        if want.id in self._open:
            self._node.beat_soon()  # The source stops sending once it hears.
        self._close(want)

    def is_paused(self, subject: Hashable) -> bool:
        return subject in self._paused_until

    @property
    def is_about_to_ask(self) -> bool:
        """For a client."""
        return bool(self._unsent[Priority.WAITING] or self._unsent[Priority.AHEAD])

    def expects_more(self, path: str) -> bool:
        return any(path not in ask.heard for ask in self._open.values())

    def open_ids(self, path: str) -> tuple[int, ...]:
        """For a `Report` on this path. The server may answer an ask for data on any."""
        asks = self._open.items()
        return tuple(n for n, ask in asks if path in ask.paths or self._takes_all_paths(ask.want))

    def set_sources(self, sources: Mapping[str, int], *, from_server: bool) -> None:
        """An ask ends with the last of its paths."""
        lost = {
            path for path in self.sources if path not in sources or from_server != self.from_server
        }
        # Those that stay keep their order, by which they take turns.
        self.sources = {path: 0 for path in self.sources if path not in lost} | dict(sources)
        self.from_server = from_server
        for number, ask in list(self._open.items()) if lost else ():
            ask.paths -= lost
            if number in self._open and not ask.paths:
                self._end(ask.want, max(ask.want.ending, Ending.INTERRUPTED))
            elif number in self._open:
                self._end_if_over(ask)

    def on_over(self, path: str, over: Over) -> None:
        if not (ask := self._open.get(over.ask)):
            return
        want = ask.want
        want.ending, want.reason = max(want.ending, Ending.of(over)), over.reason or want.reason
        ask.heard.add(path)
        ask.awaited = set(over.relays) if self._takes_all_paths(want) else ask.paths
        self._end_if_over(ask)

    def on_pages(self, path: str, frame: Pages, payload: memoryview) -> None:
        ask = self._open.get(frame.ask)
        if not (ask and ask.want.on_pages and path in ask.paths):
            return
        ask.heard_at = self._node.now
        try:
            ask.want.fruitful |= ask.want.on_pages(ask.pages.read(frame, payload))
        except FormatError as error:
            ask.want.reason = str(error)
            self._end(ask.want, Ending.REFUSED)
            raise
        if frame.last and frame.ask in self._open:
            ask.heard, ask.awaited = {path}, {path}
            self._end_if_over(ask)

    def work(self) -> float:
        """Send what there is room for. Returns the seconds until a pause ends."""
        if self.from_server and not self._paused_until and not any(self._unsent.values()):
            return math.inf
        now = self._node.now
        if self._paused_until:
            self._paused_until = {one: at for one, at in self._paused_until.items() if at > now}
        for ask in () if self.from_server else list(self._open.values()):
            if ask.want.on_pages and now - ask.heard_at > _SILENT_NEIGHBOUR_S:
                ask.want.reason = "a neighbour does not answer"
                self._end(ask.want, Ending.REFUSED)
        for priority, unsent in self._unsent.items():
            most = _MOST_OPEN.get(priority, math.inf)
            for want in list(unsent) if self._for_clients < most else ():
                if want in unsent and self._for_clients < most and not self.is_paused(want.subject):
                    self._send(want)
        return min(self._paused_until.values(), default=math.inf) - now

    def _takes_all_paths(self, want: Want) -> bool:
        return self.from_server and not want.on_pages

    def _send(self, want: Want) -> None:
        paths = [path for path, serial in self.sources.items() if serial >= want.serial]
        if want.via and (self.from_server or not (paths := [p for p in paths if p in want.via])):
            want.reason = "the neighbours who held it have gone"
            self._end(want, Ending.REFUSED)
            return
        if not paths or (want.needs_server and not self.from_server):
            return
        if not self._takes_all_paths(want):  # It goes to the back, so that another is tried next.
            paths = paths[:1]
            self.sources[paths[0]] = self.sources.pop(paths[0])
        del self._unsent[want.priority][want]
        want.id = next(self.ids)
        self._open[want.id] = _OpenAsk(want, set(paths), self._node.now)
        self._for_clients += want.priority in _MOST_OPEN
        message = want.ask(want.id)
        for path in paths:
            self._node.send(path, message)

    def _end_if_over(self, ask: _OpenAsk) -> None:
        """`Over` follows the data on each path, so it must have come on all that still live."""
        if ask.awaited is None or not (ask.awaited - ask.heard).isdisjoint(self.sources):
            return
        want = ask.want
        if want.ending < Ending.DELAYED and not want.fruitful:
            want.ending, want.reason = Ending.REFUSED, "the answers do not complete the file"
        self._end(want, want.ending)

    def _end(self, want: Want, ending: Ending) -> None:
        self._close(want)
        want.ending = ending
        if ending >= Ending.DELAYED:
            self._paused_until[want.subject] = self._node.now + _RETRY_S
        want.on_end(want)

    def _close(self, want: Want) -> None:
        self._unsent[want.priority].pop(want, None)
        if self._open.pop(want.id, None):
            self._for_clients -= want.priority in _MOST_OPEN
