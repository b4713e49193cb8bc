"""Read a demand list: a user and a file on each row, as saved by an editor or a spreadsheet."""

import csv
import io
from collections.abc import Collection
from pathlib import Path

from srds.common.model.errors import InputError, Warn
from srds.common.model.text import quoted, suggestion
from srds.common.model.typed_text import read_text
from srds.logs.fields import SEPARATORS
from srds.scenarios.scenario import NamedRequest

_HEADINGS = ("user", "file")

Row = tuple[int, list[str]]


def read_demands(path: Path, users: Collection[str], warn: Warn) -> list[NamedRequest]:
    """The heading row is optional. A title or a column of remarks gets a warning."""
    text = read_text(path)
    try:
        tables = [_rows(text, separator) for separator in SEPARATORS]
    except csv.Error as error:
        raise InputError(f"{quoted(path)} is not a CSV file: {error}") from None
    # The separator is the one under which most rows have a cell that means something.
    rows = max(tables, key=lambda rows: sum(_is_known(cells, users) for _, cells in rows))
    while len(rows) > 1 and _is_title(rows[0][1], users):
        warn(f"{quoted(path)}, line {rows.pop(0)[0]}: read as a title")
    first_line, first = rows[0] if rows else (1, [""])
    heading = first if _is_heading(first, users) else []
    if heading:
        user_column, file_column = _columns(f"{quoted(path)}, line {first_line}", heading, warn)
    else:
        user_column = min(_filled(first), default=0)
        file_column = min(_filled(first) - {user_column}, default=user_column + 1)
    requests = []
    for line, cells in rows:
        if cells == heading:  # Pasted tables repeat it.
            continue
        where, needed = f"{quoted(path)}, line {line}", {user_column, file_column}
        if not needed <= _filled(cells) <= needed | _filled(heading):
            found = quoted(", ".join(cells))
            raise InputError(f"{where}: expected a user and a file, but found {found}")
        requests.append(NamedRequest(cells[user_column], cells[file_column], where))
    if not requests:
        raise InputError(f"{quoted(path)} has no demands: write a row such as user-1,film.mp4")
    return requests


def _filled(cells: list[str]) -> set[int]:
    return {column for column, cell in enumerate(cells) if cell}


def _rows(text: str, separator: str) -> list[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=separator != "\t")
    rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    return [(line, cells) for line, cells in rows if any(cells)]


def _heading(cell: str) -> str:
    return cell.lower().removesuffix("s").removesuffix("name").rstrip(" _-")


def _is_known(cells: list[str], users: Collection[str]) -> bool:
    return any(cell in users or _heading(cell) in _HEADINGS for cell in cells)


def _is_title(cells: list[str], users: Collection[str]) -> bool:
    """One cell, which does not look like a demand that lost its separator."""
    filled = [cell for cell in cells if cell]
    words = filled[0].replace("=", " ").replace(",", " ").replace(";", " ").split()
    return filled[0].startswith("#") or (len(filled) == 1 and not (words and words[0] in users))


def _is_heading(cells: list[str], users: Collection[str]) -> bool:
    return _is_known(cells, ()) and not any(cell in users for cell in cells)


def _columns(where: str, heading: list[str], warn: Warn) -> tuple[int, int]:
    """The user's column and the file's."""
    names = [_heading(cell) for cell in heading]
    others = [cell for cell in heading if cell and _heading(cell) not in _HEADINGS]
    if names.count("user") != 1 or names.count("file") != 1:
        cause = "the headings must be 'user' and 'file', once each"
        if others:
            cause = f"unknown heading {quoted(others[0])}: {suggestion(others[0], _HEADINGS)}"
        raise InputError(f"{where}: {cause}")
    for other in others:
        warn(f"{where}: the column {quoted(other)} is not used")
    return names.index("user"), names.index("file")
