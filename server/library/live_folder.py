"""Follows a folder that other programs write to, and tells which of its files have changed.

The kernel's events tell of most changes at once. A slow scan goes on behind them, for the rest.
"""

import contextlib
import logging
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from msgspec import Struct

from srds.common.model.network import SERVER
from srds.common.model.patterns import ancestry
from srds.common.model.settings import Tuning
from srds.common.model.text import quoted
from srds.common.store.catalogue import MAX_FILES, MAX_LOOPS
from srds.common.store.library import MOUNT_IT, Finding, Kind, LibraryUnavailableError, Walker
from srds.common.store.storage import Fingerprint
from srds.server.library.folder_events import EventsLostError, FolderEvents
from srds.server.library.symlinks import Symlinks

_NAMES_PER_LOOK = 2500  # Scanning this many each second takes a few percent of a core.
_HURRY = 8  # How much faster the scan goes if the folder cannot be watched.
_EMPTY_S = 10.0  # For this long, a folder that has gone empty is taken for a lost mount.
_MAX_LINKED_NAMES = MAX_FILES  # They do not count as files, but take as much memory.
_MAX_WARNINGS = 10_000

_log = logging.getLogger("srds").getChild(SERVER)


class Sighting(Struct, frozen=True, gc=False):
    """A file that is new or has changed. One that was renamed into place is `finished`."""

    fingerprint: Fingerprint
    finished: bool


class LiveFolder:
    """`files` is what the folder held at the last look. `loops` has the links that lead back to
    a folder above them, with that folder. `too_large` says that some names were left out.
    With no `library`, it is a folder that stays empty."""

    def __init__(self, library: Path | None, tuning: Tuning, clock: Callable[[], float]) -> None:
        self.files: dict[bytes, Fingerprint] = {}
        self.loops: dict[bytes, bytes] = {}
        self.too_large = False
        self.scan_at = 0.0
        self._library, self._tuning, self._clock = library, tuning, clock
        self._folders: set[bytes] = set()
        self._links = Symlinks()
        self._changed: set[bytes] = set()
        self._warned: set[str] = set()
        self._identity: object = None
        self._scan: Iterator[bool] = iter(())
        self._left_out_in_scan = False
        self._empty_at: float | None = None
        self._events: FolderEvents | None = None

    @property
    def unclosed(self) -> set[bytes]:
        """The files that were heard being written to, and not heard being closed."""
        return self._spellings(self._events.unclosed) if self._events else set()

    def look(self, suspects: Iterable[bytes] = ()) -> dict[bytes, Sighting | None]:
        """What has changed since the last look, with None for a file that has gone. `suspects`
        are looked at even if nothing was heard of them. Raises LibraryUnavailableError."""
        if not self._library:
            self.scan_at = self._clock() + self._tuning.scan_s
            return {}
        walker, heard = self._open(self._library), None
        if self._events and walker.identity == self._identity:
            with contextlib.suppress(EventsLostError):
                heard = self._events.take()
        if heard is None:
            self._start_afresh(walker)
        else:
            self._look_at(walker, self._spellings((*suspects, *heard)))
            if self._clock() >= self.scan_at:
                self._scan_on(walker)
        finished = self._spellings(name for name, renamed in (heard or {}).items() if renamed)
        changed, self._changed = self._changed, set()
        return {
            name: Sighting(self.files[name], name in finished) if name in self.files else None
            for name in changed
        }

    def close(self) -> None:
        if self._events:
            self._events.close()
        self._events, self._scan = None, iter(())

    def _walker(self, library: Path) -> Walker:
        return Walker(library, self._tuning.exclude, self._tuning.include)

    def _open(self, library: Path) -> Walker:
        try:
            walker, now = self._walker(library), self._clock()
            if not walker.empty:
                self._empty_at = None
            elif self.files:
                self._empty_at = now if self._empty_at is None else self._empty_at
                if now < self._empty_at + min(_EMPTY_S, self._tuning.absent_s):
                    raise LibraryUnavailableError(
                        f"the library {quoted(library)} has gone empty: {MOUNT_IT}"
                    )
        except LibraryUnavailableError:
            self._identity = None
            raise
        return walker

    def _start_afresh(self, walker: Walker) -> None:
        """Watch and scan the whole folder: it is another one, or events were lost."""
        self.close()
        self._events = FolderEvents(walker.root)
        for _ in self._scanning(walker):
            pass
        self._identity, self.scan_at = walker.identity, self._clock() + self._tuning.scan_s

    def _spellings(self, names: Iterable[bytes]) -> set[bytes]:
        if not self._links:
            return set(names)
        return {other for name in names for other in self._links.spellings(name)}

    def _look_at(self, walker: Walker, names: set[bytes]) -> None:
        """Walk these names, and forget whatever is no longer at or below them."""
        unseen = set(names)
        if folders := names & self._folders:
            inside = {one for one in self._folders if not folders.isdisjoint(ancestry(one))}
            unseen.update(name for name in self._names() if name.rpartition(b"/")[0] in inside)
        for name in names:
            for found in walker.walk(name):
                self._see(found, unseen)
        for name in unseen:
            self._forget(name)

    def _scan_on(self, walker: Walker) -> None:
        """Changes do not count against the limit: where there is one, there may be many."""
        self.scan_at = self._clock() + self._tuning.scan_s
        left, before = _NAMES_PER_LOOK, set(self._changed)
        if self._events and self._events.fault and len(self.files) > left:
            fault, left = self._events.fault, left * _HURRY
            self._warn(f"cannot watch the library, so changes will be found by scans: {fault}")
        if next(self._scan, None) is None:
            self._scan = self._scanning(walker)
        for changed in self._scan:
            if not (left := left - (not changed)):
                break
        self._look_at(walker, self._spellings(self._changed - before) - self._changed)

    def _scanning(self, walker: Walker) -> Iterator[bool]:
        """Yields for each name whether it has changed."""
        unseen, self._left_out_in_scan = set(self._names()), False
        for found in walker.walk():
            yield self._see(found, unseen)
        # A scan takes long, so a name that it missed may be there now.
        self._look_at(self._walker(walker.library), unseen)
        self.too_large = self._left_out_in_scan

    def _names(self) -> tuple[bytes, ...]:
        return (*self.files, *self._folders, *self.loops)

    def _see(self, found: Finding, unseen: set[bytes]) -> bool:
        """Take note of what a name is now, and say whether a file has changed."""
        name = found.name
        if found.kind is Kind.SKIPPED:
            self._warn(found.warning)
            return False
        if self._kind_of(name) is not found.kind:
            self._forget(name)  # It may have been of another kind.
            if not self._has_room_for(found):
                self.too_large = self._left_out_in_scan = True
                return False
        unseen.discard(name)
        if found.kind is Kind.LOOP:
            self.loops[name] = found.real
            return False
        self._links.note(name, found.real, is_file=found.kind is Kind.FILE)
        if not found.fingerprint:
            self._folders.add(name)
            if self._events:
                self._events.watch(found.real)
        elif self.files.get(name) != found.fingerprint:
            self.files[name] = found.fingerprint
            self._changed.add(name)
            return True
        return False

    def _kind_of(self, name: bytes) -> Kind | None:
        if name in self.files:
            return Kind.FILE
        return Kind.FOLDER if name in self._folders else Kind.LOOP if name in self.loops else None

    def _has_room_for(self, found: Finding) -> bool:
        if found.kind is Kind.TOO_MANY:
            return False
        if found.kind is Kind.LOOP:
            return len(self.loops) < MAX_LOOPS
        if found.real != found.name:
            return len(self._links) < _MAX_LINKED_NAMES
        return found.kind is Kind.FOLDER or len(self.files) - self._links.files < MAX_FILES

    def _forget(self, name: bytes) -> None:
        self._folders.discard(name)
        self.loops.pop(name, None)
        self._links.note(name, name, is_file=name in self.files)
        if self.files.pop(name, None):
            self._changed.add(name)

    def _warn(self, warning: str) -> None:
        if warning not in self._warned and len(self._warned) < _MAX_WARNINGS:
            self._warned.add(warning)
            _log.warning("%s", warning)
