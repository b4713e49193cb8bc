"""Answers users' asks about names at origins: from the store, or after one shared fetch."""

import functools
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from dataclasses import dataclass, field

from srds.common.model.lru import Lru
from srds.common.model.origins import parse_origins
from srds.common.model.text import quoted
from srds.common.net.node import Node
from srds.common.wire.origin_messages import (
    AskName,
    NameAnswer,
    OriginRequest,
    Outcome,
    Reading,
    listed_name,
)
from srds.server.delivery.threads import Spawn
from srds.server.origin.fetcher import Fetcher, IsFolderError
from srds.server.origin.freshness import Reuse
from srds.server.origin.store import OriginStore, Stored, StoreError
from srds.server.origin.upstream import MAX_FETCHES, OriginError

_NOT_FOUND_S = 5.0  # Enough for a crowd to share one 404, and too short to hide a new file.
_MAX_NOT_FOUND = 10_000
_MAX_WAITING = 10_000


@dataclass
class _Waiter:
    """`since_s` is when its client asked, by the server's clock."""

    relay: str
    ask: AskName
    since_s: float

    def takes(self, made_s: float) -> bool:
        """Whether the client takes what the origin said at that time."""
        return self.ask.max_age_s is None or made_s >= self.since_s - self.ask.max_age_s


@dataclass
class _Fetch:
    """It has no `result` until its turn comes. `waiters` are by user and ask."""

    waiters: dict[tuple[str, int], _Waiter] = field(default_factory=dict)
    result: Future[Stored | None] | None = None
    began_s: float = 0.0


class Origins:
    """A fetch goes on even if all who asked for it have left."""

    def __init__(
        self,
        node: Node,
        store: OriginStore,
        credentials: Mapping[str, str],
        spawn: Spawn,
        wall_ns: Callable[[], int],
    ) -> None:
        origins = parse_origins(node.tuning.origins)
        self._node, self._store, self._spawn, self._wall_ns = node, store, spawn, wall_ns
        self._fetcher = Fetcher(origins, credentials, store)
        # By origin, then by name. Those that run come first.
        self._fetches: dict[bytes, dict[bytes, _Fetch]] = {name.encode(): {} for name in origins}
        self._waiting = 0
        self._not_found_s = Lru[bytes, float](_MAX_NOT_FOUND)

    def on_message(self, relay: str, message: OriginRequest) -> None:
        if isinstance(message, Reading):
            self._store.hold(message.keys)
            return
        waiter = _Waiter(relay, message, self._now_s() - message.waited_s)
        if not self._fetcher.serves(message.name):
            self._send_copy(waiter, None)
            return
        fetch = self._fetches[_origin(message.name)].get(message.name)
        if fetch and (known := fetch.waiters.get((message.node, message.id))):
            known.relay = relay
            self._send(known, Outcome.FETCHING)
        else:
            self._answer_or_fetch(waiter)

    def work(self) -> bool:
        """Returns whether a fetch has ended, so that the store may have news."""
        ended = False
        for fetches in self._fetches.values():
            while done := self._advance(fetches):
                ended = True
                for name, result in done:
                    self._on_fetched(name, fetches.pop(name), result)
        return ended

    def _advance(self, fetches: dict[bytes, _Fetch]) -> list[tuple[bytes, Future[Stored | None]]]:
        """Start the fetches whose turn has come, and return those that have ended."""
        done = []
        for _, (name, fetch) in zip(range(MAX_FETCHES), fetches.items(), strict=False):
            if not fetch.result:
                fetch.began_s = self._now_s()
                insists = any(one.ask.max_age_s is not None for one in fetch.waiters.values())
                job = functools.partial(
                    self._fetcher.fetch, name, fetch.began_s, end_to_end=insists
                )
                fetch.result = self._spawn(job)
            if fetch.result.done():
                done.append((name, fetch.result))
        return done

    def _answer_or_fetch(self, waiter: _Waiter) -> None:
        ask, now_s = waiter.ask, self._now_s()
        copy, missed_s = self._fetcher.copy_of(ask.name), self._not_found_s.get(ask.name) or 0.0
        just_missed = 0 <= now_s - missed_s < _NOT_FOUND_S and waiter.takes(missed_s)
        if just_missed or (copy and self._will_do(copy, waiter)):
            self._send_copy(waiter, copy)
        elif self._waiting >= _MAX_WAITING:
            self._send(waiter, Outcome.FAILED, "too many requests are waiting for origins")
        else:
            fetch = self._fetches[_origin(ask.name)].setdefault(ask.name, _Fetch())
            fetch.waiters[ask.node, ask.id] = waiter
            self._waiting += 1

    def _will_do(self, copy: Stored, waiter: _Waiter) -> bool:
        if waiter.since_s < copy.freshness.asked_s <= self._now_s():
            return True  # It was checked after the client asked: an earlier answer was lost.
        return self._fresh_s(copy) > 0 and waiter.takes(copy.freshness.made_s)

    def _fresh_s(self, copy: Stored) -> float:
        """An index is never older than the file that names it. So once a file has changed, all
        in and below its folder are checked again before they are served."""
        if copy.freshness.asked_s < self._store.changed_above_s(copy.file.name):
            return 0.0
        return copy.freshness.left_s(self._now_s())

    def _on_fetched(self, name: bytes, fetch: _Fetch, result: Future[Stored | None]) -> None:
        self._waiting -= len(fetch.waiters)
        subject = f"/origin/{_origin(name).decode()}"
        try:
            copy = result.result()
        except IsFolderError:
            self._node.withdraw_complaint(subject)
            self._not_found_s.discard(name)
            if self._fetcher.copy_of(name):
                self._store.remove(listed_name(name))
            for waiter in fetch.waiters.values():
                self._send(waiter, Outcome.FOLDER, f"{quoted(name)} is a folder")
            return
        except Exception as error:  # Nothing that an origin sends may stop the server.
            self._on_failure(name, fetch, error, subject)
            return
        self._node.withdraw_complaint(subject)
        if copy:
            self._not_found_s.discard(name)
        else:
            # One 404 may be a mirror in the middle of an update. The second is believed.
            copy = self._fetcher.copy_of(name)
            if copy and (name in self._not_found_s or copy.freshness.reuse is not Reuse.FREE):
                self._store.remove(listed_name(name))
                copy = None
            self._not_found_s.put(name, fetch.began_s)
        for waiter in fetch.waiters.values():
            if not waiter.takes(fetch.began_s):
                # It asked after the fetch began, and the origin may have changed in between.
                waiter.since_s = min(waiter.since_s, self._now_s())
                self._answer_or_fetch(waiter)
            else:
                self._send_copy(waiter, copy)

    def _on_failure(self, name: bytes, fetch: _Fetch, error: Exception, subject: str) -> None:
        copy, last_word_stands = None, False
        reason = str(error) if isinstance(error, StoreError) else repr(error)
        if isinstance(error, OriginError):
            reason = f"the origin {quoted(_origin(name))} {error}"
            if copy := self._fetcher.copy_of(name):
                last_word_stands = copy.freshness.reuse is Reuse.FREE
            else:  # Only after a 404 does apt go on from InRelease to the Release that is stored.
                last_word_stands = name in self._not_found_s
        self._node.complain(reason, subject)
        for waiter in fetch.waiters.values():
            if last_word_stands:
                self._send_copy(waiter, copy)
            else:
                self._send(waiter, Outcome.FAILED, reason)

    def _send_copy(self, waiter: _Waiter, copy: Stored | None) -> None:
        if not copy:
            self._send(waiter, Outcome.NOT_FOUND, f"the origin has no {quoted(waiter.ask.name)}")
            return
        self._store.hold([copy.file.key])
        answer = NameAnswer(
            waiter.ask.node,
            waiter.ask.id,
            Outcome.STORED,
            key=copy.file.key,
            age_s=max(0.0, self._now_s() - copy.freshness.made_s),
            fresh_s=self._fresh_s(copy),
            strict=copy.freshness.reuse is not Reuse.FREE,
            epoch=self._store.epochs.get(_origin(copy.file.name), 0.0),
        )
        self._node.send(waiter.relay, answer)

    def _send(self, waiter: _Waiter, outcome: Outcome, reason: str = "") -> None:
        answer = NameAnswer(waiter.ask.node, waiter.ask.id, outcome, reason[:1000])
        self._node.send(waiter.relay, answer)

    def _now_s(self) -> float:
        return self._wall_ns() / 1e9


def _origin(name: bytes) -> bytes:
    return name.partition(b"/")[0]
