"""The cells of logs and of lists: headings, numbers and addresses, as they get written."""

import csv
import functools
import re
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple
from urllib.parse import unquote

SEPARATORS = ",;\t|"
TITLE_LINES = 20  # How far down a heading is looked for.
_GROUPED = re.compile(
    r"\d{1,3}(?:([,.' \xa0\u202f\u2019])\d\d\d?)(?:\1\d\d\d?)*(?<=\d{3})([.,]\d+)?"
)
DECIMAL = re.compile(r"\+?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d\d?)?", re.I | re.A)


@functools.lru_cache(4096)
def letters_of(label: str) -> str:
    """A heading or a key in the form in which it is looked up: `Client IP` is `clientip`."""
    return re.sub(r"[^a-z]", "", label.lower())


def cells_of(line: str, separator: str) -> list[str]:
    if separator == " ":
        return line.split()
    if '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    try:
        rows = csv.reader([line], delimiter=separator, skipinitialspace=separator != "\t")
        return [cell.strip() for cell in next(rows)]
    except csv.Error:
        return [line]


class Heading(NamedTuple):
    """How the rows of a table are cut in cells, and which cell holds what.

    `spares` are further columns for the same things, under spellings that are less preferred.
    """

    separator: str
    columns: dict[str, int]
    width: int
    spares: tuple[tuple[str, int], ...] = ()

    @classmethod
    def find(
        cls, line: str, names: Mapping[str, Sequence[str]], separators: str = SEPARATORS
    ) -> "Heading":
        """The columns that this line names, under the separator that gives most of them.
        `names` has each column's spellings, the preferred one first."""
        found = []
        for separator in separators:
            cells = list(map(letters_of, cells_of(line, separator)))
            named = [
                (column, cells.index(spelling))
                for column, spellings in names.items()
                for spelling in spellings
                if spelling in cells
            ]
            columns = dict(reversed(named))
            spares = tuple((column, at) for column, at in named if at != columns[column])
            found.append(cls(separator, columns, len(cells), spares))
        return max(found, key=lambda heading: len(heading.columns))

    @classmethod
    def of_row(cls, line: str, separator: str, names: Collection[str]) -> "Heading | None":
        """For a table with no heading: the cells that are not empty, if each name has one."""
        cells = cells_of(line, separator)
        filled = [at for at, cell in enumerate(cells) if cell]
        if len(filled) != len(names):
            return None
        return cls(separator, dict(zip(names, filled, strict=True)), len(cells))

    def record(self, line: str) -> dict[str, str]:
        """Each column's text. Where a cell is empty, a spare column stands in for it."""
        cells = self.cells(line)
        record = {column: cells[at] for column, at in self.columns.items()}
        for column, at in self.spares:
            if not record[column] and at < len(cells):
                record[column] = cells[at]
        return record

    def cells(self, line: str) -> list[str]:
        """Raises ValueError unless the line has a cell for each column, and no stray one."""
        cells = cells_of(line, self.separator)
        if len(cells) != self.width and (
            len(cells) <= max(self.columns.values()) or any(cells[self.width :])
        ):
            raise ValueError(f"expected {self.width} cells, but found {len(cells)}")
        return cells


def is_blank(line: str) -> bool:
    return not line.strip(SEPARATORS + ' "\xa0\r')


def parse_count(text: str) -> float:
    """A number of bytes or requests. They are whole, so 1.234 and 1,234 are over a thousand."""
    if text.isascii() and text.isdigit() and len(text) < 16:
        return int(text)
    if (grouped := _GROUPED.fullmatch(text)) and text[0] != "0":
        text = text.removesuffix(grouped[2] or "").replace(grouped[1], "") + (grouped[2] or "")
    if not DECIMAL.fullmatch(text) or (number := float(text.replace(",", "."))) >= 1e15:
        raise ValueError(f"{text[:40]!r} is not a number from 0 to 10^15")
    return number


def name_in(address: str) -> str:
    """What an address asks for, with a proxy's host as its first folder. A query is kept."""
    if "\\x" in address:  # How nginx and Apache log bytes that are not ASCII.
        address = re.sub(r"\\x([0-9a-fA-F]{2})", r"%\1", address)
    if address[0] != "/":
        address = address.partition("://")[2] or address
    path, mark, query = address.partition("?")
    path = re.sub(r"/(\.?/)+", "/", unquote(path, errors="surrogateescape"))
    return (path.removeprefix("/") or "/") + mark + query


def name_bytes(name: str) -> bytes:
    """The bytes that were in the file, whatever this machine's locale."""
    return name.encode("utf-8", "surrogateescape")
