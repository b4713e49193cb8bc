"""Looks up names at origins: by a recent answer of the server's, or else by asking it."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from srds.common.model.lru import Lru
from srds.common.model.text import printable, quoted
from srds.common.net.node import Node
from srds.common.store.catalogue import Entry
from srds.common.sync.node_sync import NodeSync
from srds.common.wire.origin_messages import (
    MAX_NAME_BYTES,
    MAX_READING,
    AskName,
    NameAnswer,
    Outcome,
    Reading,
    listed_name,
)
from srds.user.errors import FetchError, FolderError, NoSuchFileError, OriginFailedError

_ASK_AGAIN_S = 1.0  # This makes good any lost message, and shows that the server is at work.
_LINKING_S = 2.0  # For this long after a start or a lost link, the server may be about to appear.
_MAX_ANSWERS = 50_000  # Some tens of megabytes. A name whose answer has gone is asked for again.
_ERROR_OF = {Outcome.NOT_FOUND: NoSuchFileError, Outcome.FOLDER: FolderError}


@dataclass
class LookUp:
    """`max_age_s` is the age of the oldest copy from an origin that the client takes.
    `on_check` is called if the server has to be asked whether a copy still holds."""

    name: bytes
    callback: Callable[[Entry | FetchError], None]
    since: float
    max_age_s: float | None = None
    on_check: Callable[[], None] | None = None


@dataclass
class _Asking:
    """`key` is what the server answered, while the catalogue does not have it yet."""

    look_up: LookUp
    progress_at: float
    ask_at: float = 0.0
    key: bytes = b""


class _Answered(NamedTuple):
    answer: NameAnswer
    at: float


class OriginNames:
    def __init__(
        self, node: Node, sync: NodeSync, first_id: int, why_no_path: Callable[[], str]
    ) -> None:
        self._node, self._sync, self._why_no_path = node, sync, why_no_path
        self._ids = itertools.count(first_id)
        self._asking: dict[int, _Asking] = {}
        self._answers = Lru[bytes, _Answered](_MAX_ANSWERS)
        self._epochs: dict[bytes, float] = {}  # By origin.
        self._hits: dict[object, bytes] = {}  # The key that each is reading.
        self._linked_at: float | None = None

    def look_up(self, look_up: LookUp) -> None:
        if len(look_up.name) > MAX_NAME_BYTES:
            look_up.callback(NoSuchFileError(f"a name has at most {MAX_NAME_BYTES:,} bytes"))
        elif entry := self._fresh_entry(look_up):
            look_up.callback(entry)
        else:
            if look_up.on_check:
                look_up.on_check()
            self._asking[next(self._ids)] = _Asking(look_up, self._node.now)

    def on_answer(self, answer: NameAnswer) -> None:
        if not (asking := self._asking.get(answer.id)):
            return
        name, now = asking.look_up.name, self._node.now
        if answer.outcome is Outcome.FETCHING:
            asking.progress_at = now
        elif answer.outcome is Outcome.STORED:
            asking.key = answer.key
            self._answers.put(name, _Answered(answer, now))
            self._epochs[name.partition(b"/")[0]] = answer.epoch
        else:
            self._answers.discard(name)
            kind = _ERROR_OF.get(answer.outcome, OriginFailedError)
            self._asking.pop(answer.id).look_up.callback(kind(printable(answer.reason)))

    def work(self) -> float:
        """Returns the seconds until more is due."""
        now, path = self._node.now, next(iter(self._sync.paths), None)
        if path or self._linked_at is None:
            self._linked_at = now
        server_is_down = now > self._linked_at + _LINKING_S
        for number, asking in list(self._asking.items()):
            look_up = asking.look_up
            if result := self._result(asking, server_is_down=server_is_down):
                del self._asking[number]
                look_up.callback(result)
            elif now >= asking.ask_at and path:
                asking.ask_at, waited_s = now + _ASK_AGAIN_S, now - look_up.since
                ask = AskName(self._node.name, number, look_up.name, waited_s, look_up.max_age_s)
                self._node.send(path, ask)
        return _ASK_AGAIN_S / 4 if self._asking else math.inf

    @contextlib.contextmanager
    def reading(self, key: bytes) -> Iterator[None]:
        """For the gateway's thread, while it serves this file from the disk with no transfer."""
        self._hits[token := object()] = key
        try:
            yield
        finally:
            del self._hits[token]

    def tell_reading(self, transfers: Iterable[bytes]) -> None:
        """Keep the server from evicting what this user's clients are in the middle of."""
        path = next(iter(self._sync.paths), None)
        some = tuple({*transfers, *self._hits.copy().values()})[:MAX_READING]
        if path and some and self._sync.catalogue.scope.origins:
            self._node.send(path, Reading(self._node.name, some))

    def _fresh_entry(self, look_up: LookUp) -> Entry | None:
        entry, answered = self._entry(look_up), self._answers.get(look_up.name)
        if not entry or not answered or look_up.max_age_s == 0:
            return None
        answer, since_s = answered.answer, self._node.now - answered.at
        same = (answer.key, answer.epoch) == (
            entry.key,
            self._epochs[entry.name.partition(b"/")[0]],
        )
        young = look_up.max_age_s is None or answer.age_s + since_s <= look_up.max_age_s
        return entry if same and young and since_s < answer.fresh_s else None

    def _result(self, asking: _Asking, *, server_is_down: bool) -> Entry | FetchError | None:
        look_up, entry = asking.look_up, self._entry(asking.look_up)
        if entry and entry.key == asking.key:
            return entry
        if entry and server_is_down:
            answered = self._answers.get(look_up.name)
            if not (answered and answered.answer.strict):
                return entry
        if self._node.now - asking.progress_at <= self._node.tuning.request_timeout_s:
            return None
        why = "the server does not answer" if self._sync.paths else self._why_no_path()
        return FetchError(f"cannot get {quoted(look_up.name)}: {why}")

    def _entry(self, look_up: LookUp) -> Entry | None:
        return self._sync.catalogue.by_name.get(listed_name(look_up.name))
