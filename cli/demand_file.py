"""Read a demand list: a user and a file on each row, as saved by an editor or a spreadsheet."""

import csv
import io
from collections.abc import Collection
from pathlib import Path

from srds.cli.scenario import Wish
from srds.common.errors import InputError
from srds.common.text import quoted, suggestion
from srds.common.typed_text import read_text

_HEADINGS = ("user", "file")
_SEPARATORS = ",;\t|"

Row = tuple[int, list[str]]


def read_demands(path: Path, users: Collection[str]) -> list[Wish]:
    """The heading row is optional. Rows of one cell above the first demand are a title."""
    text = read_text(path)
    try:
        tables = [_rows(text, separator) for separator in _SEPARATORS]
    except csv.Error as error:
        raise InputError(f"{quoted(path)} is not a CSV file: {error}") from None
    # The separator is the one under which most rows have a cell that means something.
    rows = max(tables, key=lambda rows: sum(_is_known(cells, users) for _, cells in rows))
    while rows and _is_title(rows[0][1], users) and len(rows) > 1:
        del rows[0]
    user_column, file_column, headed = _columns(path, rows, users)
    wishes = []
    for line, cells in rows[headed:]:
        where = f"{quoted(path)}, line {line}"
        filled = {column for column, cell in enumerate(cells) if cell}
        if filled != {user_column, file_column}:
            raise InputError(
                f"{where}: expected a user and a file, but found {quoted(', '.join(cells))}"
            )
        if cells != rows[0][1] or not headed:  # Pasted tables repeat their heading.
            wishes.append(Wish(cells[user_column], cells[file_column], where))
    if not wishes:
        raise InputError(f"{quoted(path)} has no demands: write a row such as user-1,film.mp4")
    return wishes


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


def _columns(path: Path, rows: list[Row], users: Collection[str]) -> tuple[int, int, bool]:
    """The user's column, the file's, and whether the first row is a heading."""
    line, cells = rows[0] if rows else (1, [])
    filled = [column for column, cell in enumerate(cells) if cell]
    names = [_heading(cell) for cell in cells]
    if not set(names) & set(_HEADINGS) or any(cell in users for cell in cells):
        first = filled[0] if filled else 0
        return first, first + 1, False
    for column in filled:
        if names[column] not in _HEADINGS:
            raise InputError(
                f"{quoted(path)}, line {line}: unknown heading {quoted(cells[column])}: "
                + suggestion(names[column], _HEADINGS)
            )
    if sorted(filter(None, names)) != sorted(_HEADINGS):
        raise InputError(
            f"{quoted(path)}, line {line}: the headings must be 'user' and 'file', once each"
        )
    return names.index("user"), names.index("file"), True
