"""The formats of access logs, as two tables, and the one way from a line to a download.

A line first becomes a record: the text of each field, by the field's name. A format with fixed
places is a row of `PATTERNS`. A format that names its fields (CSV, JSON lines, W3C) needs only
its names for them in `SPELLINGS`.
"""

import functools
import json
import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from srds.logs.fields import (
    SEPARATORS,
    Heading,
    is_blank,
    letters_of,
    name_in,
    parse_count,
)
from srds.logs.times import LogTime, parse_time

Record = Mapping[str, str | None]

_QUOTED = r'(?:[^"\\]|\\.)*+'
_ADDRESS = r"(?:\d{1,3}(?:\.\d{1,3}){3}|(?=\S*::|(?:\w+:){7})[0-9a-fA-F:.]{2,45}+)"
# Nexus logs the request's own length, which is a dash or 0, before the bytes and the time taken.
_NEXUS_REQUEST_LENGTH = r'- (?=\d+(?!\S))|0 (?=\d+ \d+ ")'

PATTERNS = {
    # What stands before the time differs from server to server: `_host_and_client` reads it.
    "the common or combined format (nginx, Apache, lancache, Nexus)": re.compile(
        rf'\[(?P<time>[^][]{{15,40}})\]\s+"(?P<request>{_QUOTED})"\s+(?P<status>\d{{3}})\s+'
        rf"(?:{_NEXUS_REQUEST_LENGTH})?(?P<bytes>\d{{1,15}}|-)(?!\S)"
        rf'(?: "{_QUOTED}" "{_QUOTED}" "(?P<forwarded>{_ADDRESS})[,"])?'
    ),
    "Squid's native format": re.compile(
        r"(?<!\S)(?P<time>\d{9,10}\.\d{1,6})\s+(?P<elapsed_ms>-?\d{1,9})\s+(?P<client>\S+)\s+"
        r"\w+/(?P<status>\d{3})\s+(?P<bytes>\d{1,15})\s+(?P<method>\S+)\s+(?P<file>\S+)\s"
    ),
}

# Only letters count, and a nested key follows its parent: Caddy's `request.uri` is `requesturi`.
# Where a line has two names for a field, the earlier one here wins.
SPELLINGS = {
    field: names.split()
    for field, names in {
        "time": "time timestamp datetime timeutc timeiso timelocal ts msec startutc",
        "date": "date",
        "client": "client clients clientip ip address remoteaddr remoteip clienthost cip "
        "requestclientip requestremoteip requestremoteaddr user",
        "forwarded": "httpxforwardedfor xforwardedfor forwardedfor csxforwardedfor",
        "host": "cacheidentifier vhost virtualhost servername httphost requesthost cshost host",
        "file": "file filename files requesturi path url uri name requestpath csuristem csuri",
        "query": "csuriquery args querystring",
        "request": "request",
        "method": "method requestmethod csmethod",
        "status": "status statuscode scstatus downstreamstatus response",
        "bytes": "bytes bodybytessent bytessent size scbytes downstreamcontentsize",
    }.items()
}
NEEDED = ("time", "client", "file", "bytes")
DESCRIPTION = (
    f"{', '.join(PATTERNS)}, JSON lines (nginx, Caddy), the W3C format (IIS, CloudFront), or CSV "
    f"with the heading {','.join(NEEDED)}"
)

_STANDS_IN = {"time": "date", "client": "forwarded", "file": "request"}
_FIELD_AND_RANK = {
    name: (field, rank) for field, names in SPELLINGS.items() for rank, name in enumerate(names)
}
_W3C_HEADING = "#Fields:"
_NOTHING = (None, "", "-")
_WITH_PORT = re.compile(rf"\[?({_ADDRESS})\]?(?::\d+)?(?:[, ].*)?")
_BARE_ADDRESS = re.compile(rf"{_ADDRESS},?")
_HOST = re.compile(r"\[?([\w.-]+)\]?(?::\d+)?")
# A tag that syslog or Compose puts before each line: `nginx[12]:` or `web-1 |`.
_LOG_TAG = re.compile(r"^.*(?:[^\s:]:|\|)\s")


class HeadingError(Exception):
    """A heading under which no line can be read."""


class LoggedDownload(NamedTuple):
    time: LogTime
    client: str
    host: str  # The virtual host, if the log names one.
    file: str
    sent_bytes: int
    is_range: bool


class LineReader:
    """Reads the lines of one file in turn. `head` is its first few, which may have a heading."""

    def __init__(self, head: list[str]) -> None:
        self._heading, self.title_lines = _csv_heading(head)
        self._heading_line = head[self.title_lines - 1].strip() if self.title_lines else None

    def download(self, line: str) -> LoggedDownload | None:
        """None for a request that is no download. Raises ValueError if the line is no request."""
        if line.startswith(_W3C_HEADING):  # IIS writes a new one whenever it restarts.
            self._heading = Heading.find(line.removeprefix(_W3C_HEADING), SPELLINGS, " ")
            if missing := _missing(self._heading.columns):
                hint = ": turn on Bytes Sent (sc-bytes) in the server" * (missing[0] == "bytes")
                raise HeadingError(f"{_W3C_HEADING} has no field for the {missing[0]}{hint}")
            raise ValueError("it is a heading")
        if self._heading:
            return _download(self._heading.record(line))
        return _download(_json_record(line) if _is_json(line) else _matched_record(line))

    def is_remark(self, line: str) -> bool:
        """Whether nothing is lost if this line cannot be read."""
        return is_blank(line) or line.startswith("#") or line.strip() == self._heading_line


def is_server_line(line: str) -> bool:
    """Whether a web server or a proxy wrote this line, and not a spreadsheet."""
    return (
        line.startswith(_W3C_HEADING)
        or _is_json(line)
        or any(pattern.search(line) for pattern in PATTERNS.values())
    )


def _missing(fields: Mapping[str, object]) -> list[str]:
    return [need for need in NEEDED if need not in fields and _STANDS_IN.get(need) not in fields]


def _csv_heading(head: list[str]) -> tuple[Heading | None, int]:
    """The columns, if this is a CSV file, and the number of lines before its rows."""
    for number, line in enumerate(head, 1):
        if is_server_line(line):
            break
        heading = Heading.find(line, SPELLINGS)
        if not (missing := _missing(heading.columns)):
            return heading, number
        if len(missing) <= 2:
            raise HeadingError(
                f"the heading has no column '{missing[0]}': it must have {', '.join(NEEDED)}"
            )
        for separator in SEPARATORS:
            bare = Heading.of_row(line, separator, NEEDED)
            if bare and bare.record(line)["time"][0].isdigit():
                return bare, number - 1
    return None, 0


def _matched_record(line: str) -> Record:
    for pattern in PATTERNS.values():
        if match := pattern.search(line):
            record = match.groupdict()
            if "client" not in record:
                record["host"], record["client"] = _host_and_client(line[: match.start()])
            return record
    raise ValueError("it is in no known format")


@functools.lru_cache(1 << 16)
def _host_and_client(before_time: str) -> tuple[str, str]:
    """The client is the first address, since a forwarded-for list starts with it. Failing that,
    it is the word before the two that give a login. One word before it is a virtual host."""
    words = _LOG_TAG.sub("", before_time).replace('"', "").split()
    addresses = (at for at, word in enumerate(words) if _BARE_ADDRESS.fullmatch(word))
    at = next(addresses, None)
    if at is None:
        at = max(0, len(words) - 3)
        while at and words[at] in ("-", "/"):
            at -= 1
    host = words[0] if at == 1 else ""
    # lancache writes the peer, a slash, and then the forwarded-for list or a dash.
    if len(words) > at + 2 and words[at + 1] == "/" and _BARE_ADDRESS.fullmatch(words[at + 2]):
        at += 2
    return host, (words[at] if words else "")


def _is_json(line: str) -> bool:
    start = line.find("{")
    return start >= 0 and line.rstrip().endswith("}") and '"' not in line[:start]


def _json_record(line: str) -> Record:
    text = line[line.index("{") :]
    if "\\x" in text:  # Unless it is told to escape for JSON, nginx writes a byte as \xC3.
        text = re.sub(r"(\\\\)|\\x", lambda match: match[1] or "%", text)
    try:
        values = list(_flattened(json.loads(text, strict=False)))
    except (ValueError, RecursionError):
        raise ValueError("it is not valid JSON") from None
    known = [(_FIELD_AND_RANK[key], value) for key, value in values if key in _FIELD_AND_RANK]
    record = {field: str(value) for (field, _), value in sorted(known, key=lambda k: -k[0][1])}
    if missing := _missing(record):
        raise ValueError(f"it has no key for the {missing[0]}")
    return record


def _flattened(values: dict[str, object], parent: str = "") -> Iterator[tuple[str, object]]:
    for key, value in values.items():
        if isinstance(value, dict):
            yield from _flattened(value, parent + letters_of(key))
        elif value is not None:
            yield parent + letters_of(key), value


def _download(record: Record) -> LoggedDownload | None:
    field = record.get
    date, clock = field("date"), field("time")
    time = parse_time(f"{date} {clock}" if date and clock else clock or date or "")
    if elapsed_ms := field("elapsed_ms"):  # Squid gives the end of a request.
        time = LogTime(*(seconds - int(elapsed_ms) / 1000 for seconds in time))
    method, address = field("method"), field("file")
    if request := field("request"):  # Such as `GET /a.deb HTTP/1.1`.
        verb, _, rest = request.partition(" ")
        if not address or (rest and verb.isupper()):
            method, address = verb if rest else "-", (rest.rpartition(" HTTP/")[0] or rest).strip()
    status, sent = _status(field("status") or "200"), field("bytes") or ""
    if status not in (200, 206) or (method or "GET").upper() != "GET":
        return None
    client = _client(field("forwarded"), field("client"))
    if not (address and client and sent):
        empty = "file" if not address else "client" if not client else "bytes"
        raise ValueError(f"its field for the {empty} is empty")
    if sent == "-" or not (sent_bytes := int(parse_count(sent))):
        return None
    if (query := field("query")) not in _NOTHING and "?" not in address:
        address = f"{address}?{query}"
    # An address with a host of its own needs no virtual host. Anything else is a file's name.
    host = _host(field("host")) if address[0] == "/" else ""
    name = name_in(address) if address[0] == "/" or "://" in address else address
    return LoggedDownload(time, client, host, name, sent_bytes, status == 206)


@functools.lru_cache(256)
def _status(text: str) -> float:
    return 0 if text == "-" else parse_count(text)


@functools.lru_cache(1 << 16)
def _client(forwarded: str | None, peer: str | None) -> str:
    """Behind a proxy, the first address that it was forwarded for. A port is left out."""
    for text in (forwarded, peer):
        if text and (match := _WITH_PORT.fullmatch(text)):
            return match[1]
    return peer or ""


@functools.lru_cache(4096)
def _host(text: str | None) -> str:
    match = None if text in _NOTHING else _HOST.fullmatch(text or "")
    return match[1].lower() if match else ""
