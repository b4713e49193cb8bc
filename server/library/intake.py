"""Moves the library's files from state to state, and keeps the catalogue's contents in step."""

import heapq
import logging
import math
import os
from collections import OrderedDict
from collections.abc import Callable, Container, Mapping
from pathlib import Path

from msgspec import Struct

from srds.common.model.network import SERVER
from srds.common.model.patterns import Patterns, is_hidden
from srds.common.model.settings import Tuning
from srds.common.model.text import quoted
from srds.common.store.catalogue import in_order
from srds.common.store.storage import Fingerprint
from srds.server.library.contents import Contents
from srds.server.library.digests import Digested, Digests, Hashing
from srds.server.library.live_folder import Sighting
from srds.server.library.sources import Source, SourceChangedError
from srds.server.library.states import MOVES, Event, State
from srds.server.library.writers import has_writer

_TURN_BYTES = 64 << 20  # Read between two editions, so that a large file holds up no other.
_OPENING_BYTES = 16 << 10  # Opening a file takes as long as hashing this much.
_RESTLESS_SETTLINGS = 5  # A file that changes again within this many times `settle_s` is restless.

_log = logging.getLogger("srds").getChild(SERVER)


class _File(Struct, gc=False):
    fingerprint: Fingerprint
    rests_at: float  # If it does not change until then, and is closed, it is taken to be complete.
    renamed: bool = False  # Into place. Then it is complete, even if it is still open.
    state: State = State.GONE
    hashing: Hashing | None = None


class Intake:
    """`restless` files have changed again and again: they are served, but not cached until they
    are calm. Rest is timed on the server's own clock, which the file system's need not match."""

    def __init__(
        self,
        library: Path | None,
        digests: Digests,
        contents: Contents,
        tuning: Tuning,
        clock: Callable[[], float],
    ) -> None:
        self.restless: set[bytes] = set()
        self.activity = ""
        self._open: set[bytes] = set()  # They have rested, but their writers have not closed them.
        self._unclosed: Container[bytes] = ()
        self._root = os.path.join(os.fsencode(library or ""), b"")
        self._digests, self._contents, self._tuning, self._clock = digests, contents, tuning, clock
        self._files: dict[bytes, _File] = {}
        # Two heaps of work to do. An item is void if its file has moved on since.
        self._to_rest: list[tuple[float, bytes]] = []
        self._to_hash: list[tuple[bool, Fingerprint, bytes]] = []
        self._failed: list[bytes] = []
        self._replaced_at = OrderedDict[bytes, float]()
        self._gone_at = OrderedDict((name, clock()) for name in digests.by_name)

    @property
    def busy(self) -> bool:
        return bool(self._to_hash)

    @property
    def due_at(self) -> float:
        """When `due` will next have a name."""
        return 0.0 if self._failed else self._to_rest[0][0] if self._to_rest else math.inf

    def state(self, name: bytes) -> State:
        return self._files[name].state if name in self._files else State.GONE

    def source(self, file: Digested) -> Source:
        path, hashes = self._root + file.name, self._digests.hashes
        return Source(file.name, path, file.fingerprint, None, file.digest, hashes)

    def due(self) -> list[bytes]:
        """The names that the next look must include: they may have rested, or failed to open."""
        now, names = self._clock(), list(self._failed)
        while self._to_rest and self._to_rest[0][0] <= now:
            names.append(heapq.heappop(self._to_rest)[1])
        return names

    def on_look(
        self,
        changes: Mapping[bytes, Sighting | None],
        due: list[bytes],
        start_ns: int = 0,
        unclosed: Container[bytes] = (),
    ) -> None:
        """At the server's start, `start_ns` is the date: a file's age then counts as rest.
        `unclosed` is what the folder's events say is still open for writing."""
        now, listed, self._unclosed = self._clock(), self._contents.files, unclosed
        # A rename changes only the ctime, so the new name can take over what is known.
        before = {_without_ctime(listed[n].fingerprint): listed[n] for n in changes if n in listed}
        gone = 0
        for name in in_order(changes):
            if not (seen := changes[name]):
                gone += name in listed
                self._move(name, Event.REMOVED)
                continue
            age_s = max(0, start_ns - seen.fingerprint[2]) / 1e9 if start_ns else 0.0
            rests_at = now if seen.finished else now + self._tuning.settle_s - age_s
            self._on_seen(name, seen, rests_at, before.get(_without_ctime(seen.fingerprint)))
        for name in self._failed:
            if name not in changes:
                self.on_unreadable(name)
        self._failed.clear()
        for name in due:
            if self.state(name) is State.SETTLING and self._files[name].rests_at <= now:
                self._on_rested(name, self._files[name])
        self.warn_of_loss(gone, len(listed))
        if start_ns:
            self._drop_hidden()

    def _drop_hidden(self) -> None:
        """Hidden files that were published before may be secrets, so caches do not keep them."""
        include = Patterns(self._tuning.include)
        keys = {
            file.key for name, file in self._digests.by_name.items() if is_hidden(name, include)
        }
        if keys := keys.intersection(self._contents.absent_since):
            text = "withdrew %d files with a name or folder that begins with a dot: see --include"
            _log.warning(text, len(keys))
        for key in keys:
            self._contents.drop(key)

    def warn_of_loss(self, gone: int, left: int) -> None:
        if gone > left:
            text = "%d of %d files have left the library; caches keep them for %.0f s"
            _log.warning(text, gone, gone + left, self._tuning.absent_s)

    def doubt(self, name: bytes) -> None:
        self._move(name, Event.DOUBTED)

    def on_unreadable(self, name: bytes) -> None:
        if file := self._files.get(name):
            file.rests_at = self._clock() + max(self._tuning.settle_s, self._tuning.scan_s)
            self._move(name, Event.UNREADABLE)

    def read(self) -> None:
        """Hash files for one turn, the smallest first. All names of one file end together."""
        left, last = _TURN_BYTES, None
        while self._to_hash:
            _, fingerprint, name = self._to_hash[0]
            file = self._files.get(name)
            if not file or file.fingerprint != fingerprint or file.state not in _HASHED_IN:
                heapq.heappop(self._to_hash)
            elif last and last.done and last.source.fingerprint == fingerprint:
                self._on_hashed(name, file, last)
            elif left <= 0:
                return
            else:
                source = Source(name, self._root + name, fingerprint)
                last = file.hashing = file.hashing or self._digests.begin(source)
                self.activity = f"reading {quoted(name)}: {last.position >> 20} MiB"
                try:
                    left -= last.step() + _OPENING_BYTES
                except SourceChangedError:
                    self._failed.append(heapq.heappop(self._to_hash)[2])
                else:
                    self._on_hashed(name, file, last)
        self.activity = (
            f"waiting for a program to close {quoted(min(self._open))}" if self._open else ""
        )
        self._digests.discard_progress()

    def expire(self) -> None:
        now = self._clock()
        calm_before = now - _RESTLESS_SETTLINGS * self._tuning.settle_s
        while self._replaced_at and next(iter(self._replaced_at.values())) <= calm_before:
            if (name := self._replaced_at.popitem(last=False)[0]) in self.restless:
                self.restless.remove(name)
                self._contents.news = True
        while self._gone_at and next(iter(self._gone_at.values())) <= now - self._tuning.absent_s:
            self._digests.by_name.pop(self._gone_at.popitem(last=False)[0], None)

    def _on_seen(self, name: bytes, seen: Sighting, rests_at: float, was: Digested | None) -> None:
        """`was` is what was listed for the same inode, perhaps under another name."""
        known = self._digests.by_name.get(name)
        if was and not (known and known.fingerprint == was.fingerprint):
            self._forget_hashing(self._files.pop(name, None))
            self._digests.remember(name, was.fingerprint, was.digest)
        file = self._files.setdefault(name, _File(seen.fingerprint, rests_at))
        self._forget_hashing(file)
        file.fingerprint, file.rests_at, file.renamed = seen.fingerprint, rests_at, seen.finished
        self._gone_at.pop(name, None)
        known = self._digests.by_name.get(name)
        if known and known.fingerprint == seen.fingerprint:
            self._move(name, Event.RECOGNISED)
        elif known and known.key in self._contents.layouts:
            self._contents.add(known, self._clock())
            same_size = known.fingerprint[0] == seen.fingerprint[0]
            self._move(name, Event.TOUCHED if same_size else Event.WRITTEN)
        else:
            self._move(name, Event.WRITTEN)

    def _on_rested(self, name: bytes, file: _File) -> None:
        """A copy may only have paused, so a file that is still open is looked at again later."""
        is_open = False if file.renamed else has_writer(self._root + name)
        if is_open is None:
            is_open = name in self._unclosed
        if is_open:
            self._open.add(name)
            file.rests_at = self._clock() + self._tuning.scan_s
            heapq.heappush(self._to_rest, (file.rests_at, name))
        else:
            self._move(name, Event.RESTED)

    def _on_hashed(self, name: bytes, file: _File, hashing: Hashing) -> None:
        """Some more of the file has been hashed, or all of it."""
        known = self._digests.by_name.get(name)
        if file.state is State.CHECKING and known and self._digests.differs(hashing, known):
            self._move(name, Event.DIFFERS)
        if hashing.done and file.state in _HASHED_IN:
            digest = self._digests.finish(name, hashing)
            if not known or known.digest != digest:
                if self._replaced_at.pop(name, None) is not None:
                    self.restless.add(name)
                if self._contents.published:
                    self._replaced_at[name] = self._clock()
            self._move(name, Event.HASHED)

    def _move(self, name: bytes, event: Event) -> None:
        """The only place where a state changes. It does what entering the new state takes."""
        if not (file := self._files.get(name)) or not (state := MOVES[file.state].get(event)):
            return
        _log.debug("%r: %s in %s gives %s", name, event, file.state, state)
        file.state, now = state, self._clock()
        self._open.discard(name)
        self._contents.set_unsettled(name, state in (State.SETTLING, State.READING))
        if state is State.GONE:
            self._forget_hashing(self._files.pop(name))
            self._contents.withdraw(name, now)
            self._gone_at[name] = now
        elif state is State.SERVED:
            file.hashing = None
            self._contents.add(self._digests.by_name[name], now)
        elif state is State.SETTLING and file.rests_at <= now:
            self._on_rested(name, file)
        elif state is State.SETTLING:
            heapq.heappush(self._to_rest, (file.rests_at, name))
        else:
            # A snapshot or a chmod changes only the ctime, of every file at once. Those come last.
            known = self._digests.by_name.get(name) if event is Event.TOUCHED else None
            alike = known and _without_ctime(known.fingerprint) == _without_ctime(file.fingerprint)
            heapq.heappush(self._to_hash, (bool(alike), file.fingerprint, name))

    def _forget_hashing(self, file: _File | None) -> None:
        if file and file.hashing:
            file.hashing.discard()
            file.hashing = None


_HASHED_IN = (State.READING, State.CHECKING)


def _without_ctime(fingerprint: Fingerprint) -> tuple[int, int, int]:
    size, mtime_ns, _, inode = fingerprint
    return size, mtime_ns, inode
