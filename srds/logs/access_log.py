"""Read access logs into one table of downloads. `formats.py` says what a line may look like."""

import itertools
import os
from array import array
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from srds.coding.model.arrays import Floats, Ints
from srds.common.model.errors import InputError, Warn
from srds.common.model.text import printable, quoted, suggestion
from srds.logs.fields import TITLE_LINES
from srds.logs.formats import DESCRIPTION, HeadingError, LineReader
from srds.logs.lines import lines_of
from srds.logs.ranges import offsets_of

_MANY_RANGES = 0.1  # Of all bytes. The estimate is good to about a tenth, so fewer do not matter.


class LogFile(NamedTuple):
    """A log, and the user that serves all its clients, if it is tied to one."""

    path: Path
    user: str = ""


@dataclass(frozen=True, eq=False)
class DownloadLog:
    """Downloads in the order of time. `clients` and `files` are places in the lists of names.

    `offsets` say where in its file each download starts. `client_users` has the user that each
    client's log is tied to, or "". One address in the logs of two users is two clients.
    `other_lines` were read but are not downloads, such as errors and HEAD requests.
    """

    times: Floats
    clients: Ints
    files: Ints
    sent_bytes: Ints
    offsets: Ints
    client_names: list[str]
    client_users: list[str]
    file_names: list[str]
    other_lines: int
    unread_lines: int
    first_unread: str

    def sizes(self) -> Ints:
        """A log does not give a file's size, so it is the furthest that any download reached."""
        sizes = np.zeros(len(self.file_names), np.int64)
        np.maximum.at(sizes, self.files, self.offsets + self.sent_bytes)
        return sizes

    def parts(self) -> Floats:
        """How much of its file each download took."""
        return np.asarray(self.sent_bytes / self.sizes()[self.files])


def tied_logs(arguments: Iterable[Path], users: Sequence[str]) -> list[LogFile]:
    """Each argument is LOG or USER=LOG. A file that has `=` in its own name is a LOG."""
    logs = []
    for argument in arguments:
        text = str(argument)
        user = max((u for u in users if text.startswith(f"{u}=")), key=len, default="")
        name, _, rest = text.partition("=")
        if os.path.exists(text) or not (user or os.path.exists(rest)):
            logs.append(LogFile(argument))
        elif user:
            logs.append(LogFile(Path(os.path.expanduser(text[len(user) + 1 :])), user))
        else:
            raise InputError(
                f"{quoted(text)}: there is no user {quoted(name)}: {suggestion(name, users)}"
            )
    return logs


def read_logs(
    logs: Sequence[Path | LogFile], warn: Warn, advance: Callable[[int], object] = lambda _: None
) -> DownloadLog:
    """The result does not depend on the order of the files, or of their lines."""
    distinct: dict[str, LogFile] = {}
    for given in logs:
        log = given if isinstance(given, LogFile) else LogFile(given)
        if distinct.setdefault(os.path.realpath(log.path), log).user != log.user:
            raise InputError(f"{quoted(log.path)} is given twice, and not for the same user")
    reader, empty = LogReader(), []
    for log in distinct.values():
        if not reader.read(log, lines_of(log.path, warn, advance)):
            empty.append(log.path)
    if len(empty) == len(distinct):
        raise InputError(f"{quoted(empty[0])} is empty: it has no request")
    for path in empty:  # Rotation leaves such files behind.
        warn(f"{quoted(path)} is empty")
    result = reader.result(warn)
    _warn_of_guesses(result, warn)
    return result


class LogReader:
    """Collects the downloads of any number of logs, as compactly as a long log needs."""

    def __init__(self) -> None:
        self._times, self._numbers = array("d"), array("q")  # Two and four for each download.
        self._clients: dict[tuple[str, str], int] = {}  # By name and user.
        self._files: dict[tuple[str, str], int] = {}  # By virtual host and name.
        self._other = self._unread = 0
        self._first_unread = self._first_in_doubt = ""

    def read(self, log: LogFile, lines: Iterable[str]) -> bool:
        """Whether the file has any request. Raises InputError if no line of it can be read."""
        try:
            return self._read(log, iter(lines))
        except HeadingError as error:
            raise InputError(f"{quoted(log.path)}: {error}") from None

    def _read(self, log: LogFile, lines: Iterable[str]) -> bool:
        head = list(itertools.islice(lines, TITLE_LINES))
        reader = LineReader(head)
        rows = itertools.chain(head[reader.title_lines :], lines)
        read, unread, first_unread = 0, 0, ""
        clients, files = self._clients, self._files

        def located(number: int, problem: object, line: str) -> str:
            return f"{quoted(log.path)}, line {number}: {problem}: {printable(line[:200])}"

        for number, line in enumerate(rows, reader.title_lines + 1):
            try:
                download = reader.download(line)
            except ValueError as error:
                if not reader.is_remark(line):
                    unread += 1
                    first_unread = first_unread or located(number, error, line)
                continue
            read += 1
            if not download:
                self._other += 1
                continue
            time, client, host, file, sent, is_range = download
            if not self._first_in_doubt and abs(time.day_first - time.month_first) > 0:
                self._first_in_doubt = located(number, "the day could be first or the month", line)
            self._times.extend(time)
            client_number = clients.setdefault((client, log.user), len(clients))
            file_number = files.setdefault((host, file), len(files))
            self._numbers.extend((client_number, file_number, sent, is_range))
        if unread and not read:
            raise InputError(f"no line can be read. {first_unread}\nA log must have {DESCRIPTION}")
        self._unread += unread
        self._first_unread = self._first_unread or first_unread
        return bool(read)

    def result(self, warn: Warn) -> DownloadLog:
        if not self._times:
            raise InputError(
                f"none of the {self._other:,} requests is a download: a GET that was answered "
                "with 200 or 206, and with some bytes"
            )
        if self._unread:
            warn(f"{self._unread:,} line(s) cannot be read. The first is {self._first_unread}")
        times = self._settled_times()
        clients, files, sent, is_range = np.frombuffer(self._numbers, np.int64).reshape(-1, 4).T
        if sent.sum(dtype=float) > 1e18:
            raise InputError("the downloads add up to over an exabyte: is that column in bytes?")
        named_clients, file_names = sorted(self._clients), self._file_names()
        clients = np.argsort([self._clients[client] for client in named_clients])[clients]
        places = {name: place for place, name in enumerate(sorted(set(file_names)))}
        files = np.array([places[name] for name in file_names])[files]
        order = np.lexsort((sent, is_range, files, clients, times))
        columns = times[order], clients[order], files[order], sent[order]
        return DownloadLog(
            *columns,
            offsets_of(*columns, is_range[order] > 0),
            [name for name, _ in named_clients],
            [user for _, user in named_clients],
            list(places),
            self._other,
            self._unread,
            self._first_unread,
        )

    def _settled_times(self) -> Floats:
        """A date such as 13/12/2026 shows how 01/12/2026 beside it is meant."""
        day_first, month_first = np.frombuffer(self._times).reshape(-1, 2).T
        if self._first_in_doubt and np.isnan(day_first).any() == np.isnan(month_first).any():
            raise InputError(
                f"{self._first_in_doubt}\nNo other date settles it: write them as 2014-05-06"
            )
        times = np.where(np.isnan(month_first), day_first, month_first)
        if not np.isnan(day_first).any():
            times = day_first
        # Read as days since 1900, these are the years 1982 to 2064, and span about a year at most.
        if times.min() > 30_000 and times.max() < min(60_000, times.min() + 400):
            raise InputError(
                f"times such as {times[0]:g} look like a spreadsheet's day numbers: "
                "write them as 2014-05-06 13:00:00"
            )
        return times

    def _file_names(self) -> list[str]:
        """If any path is on two virtual hosts, each file has its host as its first folder."""
        hosts_of_path = Counter(name for host, name in self._files if host)
        apart = max(hosts_of_path.values(), default=0) > 1
        return [f"{host}/{name}" if host and apart else name for host, name in self._files]


def _warn_of_guesses(log: DownloadLog, warn: Warn) -> None:
    """Say where the log leaves open which bytes were asked for."""
    if stripped := [name for name in log.file_names if name.endswith("?")]:
        warn(
            f"{len(stripped):,} address(es), such as {quoted(stripped[0])}, have lost their query, "
            "so different files may count as one. In Squid, set strip_query_terms off"
        )
    if (share := log.sent_bytes[log.offsets > 0].sum() / log.sent_bytes.sum()) > _MANY_RANGES:
        warn(
            f"{share:.0%} of the bytes are ranges, and a log does not say of which part: a "
            "client's ranges of one file are taken to follow one another"
        )
