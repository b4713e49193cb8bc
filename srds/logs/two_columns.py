"""Lists of two columns, as an editor or a spreadsheet saves them."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from srds.common.model.errors import InputError
from srds.common.model.text import quoted
from srds.logs.fields import SEPARATORS, Heading, is_blank

_NOT_UTF_8 = re.compile("[\udc80-\udcff]")


def find_columns(
    head: list[str], names: Mapping[str, Sequence[str]], users: Sequence[str] = ()
) -> tuple[Heading, int] | None:
    """The two columns, and the number of lines before the rows. The heading may be left out:
    then the first row is known by its second cell, which is one of `users`, or else a number."""
    for number, line in enumerate(head):
        if len((heading := Heading.find(line, names)).columns) == 2:
            return heading._replace(columns={n: heading.columns[n] for n in names}), number + 1
    for number, line in enumerate(head):
        for separator in SEPARATORS:
            if not (bare := Heading.of_row(line, separator, names)):
                continue
            _, second = bare.record(line).values()
            if second in users if users else second.isdigit():
                above = [row for row in head[:number] if separator in row and not is_blank(row)]
                if not above:  # Or else the heading is wrong, and what it means is not known.
                    return bare, number
    return None


def rows_of(
    path: Path, lines: Iterable[str], heading: Heading, skipped: int
) -> Iterator[tuple[str, str, str]]:
    """Where each row is, and its two cells. The second may be empty."""
    repeated, shown = None, quoted(path)
    for number, line in enumerate(lines, 1):
        if number == skipped:
            repeated = line.strip()
        if number <= skipped or is_blank(line) or line.strip() == repeated:
            continue
        where = f"{shown}, line {number}"
        if _NOT_UTF_8.search(line):
            raise InputError(f"{where}: this is not UTF-8 text; save the file as UTF-8")
        try:
            first, second = heading.record(line).values()
        except ValueError as error:
            if line.startswith("#"):
                continue
            raise InputError(f"{where}: {error}: {quoted(line[:200])}") from None
        if not first:
            raise InputError(f"{where}: a cell is empty: {quoted(line[:200])}")
        yield where, first, second
