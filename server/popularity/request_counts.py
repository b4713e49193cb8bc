"""What the server has learnt of demand, by file name, and the file that keeps it over a restart."""

import contextlib
import heapq
import itertools
import logging
import math
import threading
from collections.abc import Callable, Sequence
from typing import Annotated, Literal

import numpy as np
from blake3 import blake3
from msgspec import Meta, Struct
from msgspec.structs import replace

from srds.coding.model.arrays import Ints
from srds.coding.tiers.counts import REVIEW_S, Counts, Crowd
from srds.common.model.network import SERVER
from srds.common.model.packing import FormatError, pack, unpack
from srds.common.store.catalogue import MAX_FILES
from srds.common.store.storage import Folder, load
from srds.server.popularity.start_counts import by_library_name, unpack_counts

_FILE = "popularity"
_TOP_FILES = 100  # As many as the status lists.
_SAVED_FILES_PER_S = 2000  # So that saving a large library's counts takes little of the time.

_Amount = Annotated[float, Meta(ge=0, le=1e19)]
_Row = tuple[_Amount, _Amount, _Amount]  # A file's long count, its short one, and all its requests.


class _StoredCounts(Struct):
    """docs/formats.md describes the fields."""

    format: Literal[1]
    start: bytes = b""
    reviewed_ns: int = 0
    surprise: _Amount = 0.0
    periods: list[tuple[_Amount, Annotated[float, Meta(gt=0, le=1e19)]]] = []
    files: list[tuple[bytes, _Row]] = []
    fresh: list[tuple[bytes, _Amount]] = []


class RequestCounts:
    """The methods down to `busy_users` are for the server's loop, and the rest for the
    publisher's thread. With no `folder`, nothing is stored."""

    def __init__(
        self,
        folder: Folder | None,
        start: str,
        wall_ns: Callable[[], int],
        warn: Callable[[str], object],
    ) -> None:
        self._folder, self._wall_ns, self._warn = folder, wall_ns, warn
        self._log, self._lock = logging.getLogger("srds").getChild(SERVER), threading.Lock()
        stored = self._load()
        self._stored = replace(stored, files=[], fresh=[])
        self._places: dict[bytes, int] = {}
        self._rows = np.zeros((0, 3))
        self._absent = dict(stored.files)  # A file may come back, as when a mount does.
        self._fresh = dict(stored.fresh)  # Requests since the last review.
        self._fresh_total, self._unsaved, self._saved_ns = sum(self._fresh.values()), False, 0
        self._batch = Counts(np.zeros(0), np.zeros(0)).batch()
        self._crowd = Crowd(stored.periods)
        self._start_label = blake3(start.encode()).digest(8)
        self._start = unpack_counts(start) if start and stored.start != self._start_label else None
        self._warned = False
        self._top: list[bytes] = []

    def count(self, name: bytes, requests: float) -> None:
        """Only for names in the catalogue, which bounds what is kept."""
        with self._lock:
            self._fresh[name] = self._fresh.get(name, 0) + requests
            self._fresh_total += requests
            self._unsaved = True

    def saw_step(self, users: int, delivered_bytes: float) -> None:
        with self._lock:
            self._crowd.saw(users, delivered_bytes)

    def requests(self, names: Sequence[bytes]) -> list[int]:
        """All that each file has had, with nothing forgotten. A part of one counts as one."""
        with self._lock:
            places, totals, fresh = self._places, self._rows[:, 2], self._fresh
        counts = [
            fresh.get(name, 0) + (totals[places[name]] if name in places else 0) for name in names
        ]
        return [math.ceil(count - 1e-6) for count in counts]

    def most_requested(self) -> list[tuple[bytes, int]]:
        with self._lock:
            rising = heapq.nlargest(_TOP_FILES, self._fresh, key=self._fresh.__getitem__)
        names = sorted({*self._top, *rising})
        counted = zip(names, self.requests(names), strict=True)
        return sorted(counted, key=lambda pair: -pair[1])[:_TOP_FILES]

    @property
    def busy_users(self) -> float:
        with self._lock:
            return self._crowd.busy_users

    @property
    def start_is_new(self) -> bool:
        """Whether the counts to start from have yet to be taken."""
        return self._start is not None

    def has_news(self) -> bool:
        """Whether enough has been counted for a review."""
        return self._fresh_total >= self._batch or (
            self._fresh_total > 0
            and abs(self._wall_ns() - self._stored.reviewed_ns) >= REVIEW_S * 10**9
        )

    def follow(self, names: Sequence[bytes]) -> Ints:
        """Keep a row for each of these files. Returns the place that each had before, or -1."""
        # Loops, since one call of a built-in on every name would hold up the server's own thread.
        places = {name: place for place, name in enumerate(names)}
        for name, place in self._places.items():
            if name not in places and (row := self._rows[place]).any():
                self._absent[name] = tuple(row.tolist())
        old = np.array([self._places.get(name, -1) for name in names], np.int64)
        rows = np.vstack([self._rows, np.zeros(3)])[old]
        for place in np.flatnonzero(old < 0).tolist() if self._absent else ():
            rows[place] = self._absent.pop(names[place], 0)
        for name in list(itertools.islice(self._absent, max(0, len(self._absent) - MAX_FILES))):
            del self._absent[name]
        with self._lock:
            self._places, self._rows = places, rows
        self._take_start()
        return old

    def review(self) -> Counts:
        """The counts of the files that are followed, with the new requests added."""
        stored, now_ns = self._stored, self._wall_ns()
        counts = Counts(self._rows[:, 0], self._rows[:, 1], stored.surprise)
        if self.has_news() or not stored.reviewed_ns:
            requests = np.zeros(len(self._places))
            with self._lock:
                fresh, self._fresh, self._fresh_total = self._fresh, {}, 0
                self._crowd.end_period()
            for name in fresh.keys() & self._places.keys():
                requests[self._places[name]] = fresh[name]
            if requests.any():
                counts.add(requests, (now_ns - stored.reviewed_ns) / 1e9)
                totals = self._rows[:, 2] + requests
                self._rows = np.column_stack([counts.long, counts.short, totals])
                self._unsaved = True
            stored.reviewed_ns, stored.surprise = now_ns, counts.surprise
        names, top = list(self._places), np.argsort(-self._rows[:, 2], kind="stable")[:_TOP_FILES]
        self._top, self._batch = [names[place] for place in top], counts.batch()
        return counts

    def save_soon(self) -> None:
        """Store what is new, unless the last time was too recent for a library of this size."""
        if self._unsaved and self._folder:
            pause_ns = len(self._places) * 10**9 // _SAVED_FILES_PER_S
            if abs(self._wall_ns() - self._saved_ns) >= pause_ns:
                self._save()

    def _take_start(self) -> None:
        """Once for each set of counts, as soon as the library has a file that they name."""
        if not self._start or not self._places:
            return
        if not (named := by_library_name(self._start, self._places)):
            if not self._warned:
                self._warn("the counts of --popularity name no file of the library")
            self._warned = True
            return
        absent = [name for name in named if name not in self._places]
        if missed := len(self._start.names) - len(named) + len(absent):
            self._log.info("%d names of --popularity are not in the library", missed)
        requests = np.array([named.get(name, np.nan) for name in (*self._places, *absent)], float)
        unnamed = np.isnan(requests)
        requests[unnamed] = min(self._start.other / max(unnamed.sum(), 1), *named.values())
        counts = Counts.starting_from(requests, len(self._places))
        rows = np.column_stack([counts.long, counts.short, requests])
        rest = map(tuple, rows[len(self._places) :].tolist())
        self._absent, self._rows = dict(zip(absent, rest, strict=True)), rows[: len(self._places)]
        self._start, self._stored.start, self._stored.surprise = None, self._start_label, 0.0
        self._stored.reviewed_ns = self._wall_ns()
        self._save()

    def _load(self) -> _StoredCounts:
        if self._folder and (data := load(self._folder, _FILE)):
            try:
                return unpack(data, _StoredCounts)
            except FormatError as error:
                self._log.warning("counting requests from zero: %s", error)
                with contextlib.suppress(OSError):
                    self._folder.rename(_FILE, f"{_FILE}.unread")
        return _StoredCounts(1)

    def _save(self) -> None:
        if not self._folder:
            return
        with self._lock:
            fresh, periods = list(self._fresh.items()), list(self._crowd.periods)
            self._unsaved, self._saved_ns = False, self._wall_ns()
        known = self._rows[:, 2] > 0
        names = itertools.compress(self._places, known.tolist())
        rows = zip(names, map(tuple, self._rows[known].tolist()), strict=True)
        files = [*self._absent.items(), *rows]
        try:
            self._folder.save(
                _FILE, pack(replace(self._stored, periods=periods, files=files, fresh=fresh))
            )
        except OSError as error:
            self._log.warning("cannot store the request counts: %s", error.strerror)
