"""Which answer a request's conditions and ranges call for: RFC 9110, sections 13 and 14."""

import calendar
import re
from collections.abc import Mapping
from datetime import datetime
from email.utils import parsedate_tz
from typing import NamedTuple

MAX_RANGES = 64
CONDITIONS = frozenset(
    ("if-match", "if-none-match", "if-modified-since", "if-unmodified-since", "range")
)
"""The headers without which the verdict is always 200."""
_TAG = re.compile(r'(?:W/)?"[^"]*"')
_RANGE = re.compile(r"([0-9]*)-([0-9]*)")
_MAX_DIGITS = 19


class Version(NamedTuple):
    """One content of a file. `modified_s` is a Unix time, or 0 if none is known."""

    etag: str
    modified_s: int
    size: int


class Verdict(NamedTuple):
    """A status, and for 206 the start and stop of each range."""

    status: int
    ranges: tuple[tuple[int, int], ...] = ()


def evaluate(method: str, headers: Mapping[str, str], version: Version) -> Verdict:
    """The steps of section 13.2.2, in its order."""
    etag, modified_s, size = version

    def date(name: str) -> int | None:
        return _parse_date(headers[name]) if modified_s and name in headers else None

    opaque = etag.removeprefix("W/")
    strong = {etag} if etag == opaque else set()  # A weak tag does not vouch for the bytes.
    if "if-match" in headers:
        if not _matches(headers["if-match"], strong):
            return Verdict(412)
    elif (since := date("if-unmodified-since")) is not None and modified_s > since:
        return Verdict(412)
    if "if-none-match" in headers:
        if _matches(headers["if-none-match"], {opaque, f"W/{opaque}"}):
            return Verdict(304)
    elif (since := date("if-modified-since")) is not None and modified_s <= since:
        return Verdict(304)
    if method != "GET" or "range" not in headers or not size:
        return Verdict(200)
    if (
        "if-range" in headers
        and headers["if-range"] not in strong
        and date("if-range") != modified_s
    ):
        return Verdict(200)
    ranges = _parse_ranges(headers["range"], size)
    if ranges is None or sum(stop - start for start, stop in ranges) > size:
        return Verdict(
            200
        )  # Section 14.2 lets a server ignore ranges that cost more than the file.
    return Verdict(206, ranges) if ranges else Verdict(416)


def _matches(header: str, tags: set[str]) -> bool:
    return header == "*" or header in tags or not tags.isdisjoint(_TAG.findall(header))


def _parse_date(header: str) -> int | None:
    """Any of the three forms of section 5.6.7. A list of dates is not a date."""
    try:
        if header.count(",") > 1 or not (fields := parsedate_tz(header)):
            return None
        return calendar.timegm(datetime(*fields[:6]).timetuple()) - (fields[9] or 0)
    except (ValueError, OverflowError, IndexError):
        return None


def _parse_ranges(header: str, size: int) -> tuple[tuple[int, int], ...] | None:
    """The ranges that touch the file, or None for a header that is to be ignored."""
    unit, _, listed = header.partition("=")
    items = [item for part in listed.split(",") if (item := part.strip(" \t"))]
    if unit.lower() != "bytes" or not 0 < len(items) <= MAX_RANGES:
        return None
    ranges = []
    for item in items:
        if item == "-" or not (match := _RANGE.fullmatch(item)):
            return None
        first, last = map(_number, match.groups())
        if not match[1]:
            ranges.append((max(0, size - last), size))
        elif not match[2]:
            ranges.append((first, size))
        elif first <= last:
            ranges.append((first, min(last + 1, size)))
        else:
            return None
    return tuple((start, stop) for start, stop in ranges if start < stop)


def _number(digits: str) -> int:
    """Any number of digits is valid, and one too long to convert is beyond every file."""
    digits = digits.lstrip("0") or "0"
    return int(digits) if len(digits) <= _MAX_DIGITS else 10**_MAX_DIGITS
