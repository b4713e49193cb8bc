"""Read how often each file is asked for: from a list of counts, or from an access log."""

import itertools
import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import numpy as np

from srds.common.model.errors import InputError, Warn
from srds.common.model.text import quoted
from srds.logs.access_log import LogFile, LogReader
from srds.logs.fields import TITLE_LINES, is_blank, name_bytes, name_in, parse_count
from srds.logs.formats import SPELLINGS, is_server_line
from srds.logs.lines import lines_of
from srds.logs.two_columns import find_columns, rows_of

_COLUMNS = {
    "file": SPELLINGS["file"],
    "requests": ["requests", "request", "count", "hits", "downloads"],
}
_UNIQ_LINE = re.compile(r" *(\d{1,15})(?:[ \t]([^\t]*))?")


def read_popularity(path: Path, warn: Warn) -> dict[bytes, float]:
    """The requests for each name. The file is a CSV with the heading `file,requests`, the output
    of `uniq -c`, or a log."""
    rest = lines_of(path, warn)
    head = list(itertools.islice(rest, TITLE_LINES))
    lines = itertools.chain(head, rest)
    filled = [line for line in head if not is_blank(line)]
    from_server = any(map(is_server_line, filled))
    table = None if from_server else find_columns(head, _COLUMNS)
    like_uniq = filled and not from_server and all(map(_UNIQ_LINE.fullmatch, filled))
    # A row such as `2014 report.pdf,5` fits both. Only uniq pads its lines on the left.
    if like_uniq and (not table or filled[0].startswith(" ")):
        counts = _added(_uniq_rows(path, lines), warn)
    elif table:
        counts = _added(rows_of(path, lines, *table), warn)
        if _ends_in_total(counts):
            warn(f"{quoted(path)}: the row {quoted(counts.popitem()[0])} is read as a total")
    else:
        counts = _counted_in_log(path, lines, warn)
    if not any(counts.values()):
        raise InputError(f"{quoted(path)} has no requests: give a log, or rows of file,requests")
    return {name: int(count) if count % 1 == 0 else count for name, count in counts.items()}


def _added(rows: Iterable[tuple[str, str, str]], warn: Warn) -> dict[bytes, float]:
    counts: dict[bytes, float] = defaultdict(float)
    blank, first_blank = 0, ""
    for where, name, requests in rows:
        if not requests:
            blank, first_blank = blank + 1, first_blank or where
        try:
            counts[name_bytes(name.replace("\\", "/"))] += parse_count(requests or "0")
        except ValueError as error:
            raise InputError(f"{where}: {error}") from None
    if blank:
        warn(f"{blank:,} blank count(s) are read as 0. The first is in {first_blank}")
    return counts


def _uniq_rows(path: Path, lines: Iterable[str]) -> Iterator[tuple[str, str, str]]:
    """What `uniq -c` counted is a file's name, or an address as it stood in a log."""
    shown = quoted(path)
    for number, line in enumerate(lines, 1):
        where, match = f"{shown}, line {number}", _UNIQ_LINE.fullmatch(line.rstrip())
        if not match and not is_blank(line):
            raise InputError(f"{where}: expected a count and a name: {quoted(line[:200])}")
        if match and (name := (match[2] or "").strip()):
            is_address = name[0] == "/" or "://" in name
            yield where, name_in(name).partition("?")[0] if is_address else name, match[1]


def _counted_in_log(path: Path, lines: Iterable[str], warn: Warn) -> dict[bytes, float]:
    """A download of half a file counts as half a request."""
    counts: dict[bytes, float] = defaultdict(float)
    reader = LogReader()
    try:
        found = reader.read(LogFile(path), lines)
    except InputError as error:
        raise InputError(f"{error}. A list of counts has the heading file,requests") from None
    if found:
        log = reader.result(warn)
        for name, part in zip(log.file_names, np.bincount(log.files, log.parts()), strict=True):
            counts[name_bytes(name.partition("?")[0])] += round(float(part), 2)
    return counts


def _ends_in_total(counts: Mapping[bytes, float]) -> bool:
    """Whether the last row is a spreadsheet's sum of the others, by its name and its value."""
    if len(counts) < 2:
        return False
    *others, (name, count) = counts.items()
    named = name.lower().rstrip(b":") in (b"total", b"totals", b"grand total", b"sum")
    return named and math.isclose(count, sum(other for _, other in others))
