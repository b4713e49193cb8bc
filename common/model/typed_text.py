"""Read a text file that a person typed, whichever editor or spreadsheet saved it."""

import codecs
import re
from pathlib import Path

from srds.common.model.errors import InputError
from srds.common.model.text import quoted

_MAX_BYTES = 16 << 20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class TomlValueError(InputError):
    """A fault at the `place` that these keys lead to."""

    def __init__(self, place: tuple[str, ...], cause: str) -> None:
        super().__init__(cause)
        self.place = place

    def in_file(self, path: Path, text: str) -> InputError:
        """TOML parsers keep no positions, so the line is found by looking for each key in turn.
        A table's name is sought in a heading first, since a relay's list may have it too."""
        lines, line = [one.partition("#")[0] for one in text.split("\n")], 0
        words = [rf"(?<![\w-]){re.escape(key)}(?![\w-])" for key in self.place]
        heading = r"^\s*\[\s*" + r"\W+".join(words[:2])
        has_heading = any(re.search(heading, one, re.I) for one in lines)
        for pattern in (heading, *words[2:]) if has_heading else words:
            found = (n for n in range(line, len(lines)) if re.search(pattern, lines[n], re.I))
            line = next(found, line)
        where = f", line {line + 1}, at {quoted('.'.join(self.place))}" if self.place else ""
        return InputError(f"{quoted(path)}{where}: {self}")


def read_text(path: Path) -> str:
    """The text with plain newlines. A legacy code page is refused, since it cannot be known."""
    try:
        with open(path, "rb") as file:
            data = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {quoted(path)}: {error.strerror}") from None
    if len(data) > _MAX_BYTES:
        raise InputError(f"{quoted(path)} is larger than {_MAX_BYTES >> 20} MiB")
    encoding = encoding_of(path, data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{quoted(path)}, line {line}: the byte 0x{data[error.start]:02x} is not "
            f"{encoding.upper()} text; save the file as UTF-8"
        ) from None
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def toml_fault(text: str, error: Exception) -> str:
    """The parser's complaint, with the likely cause if that is hard to see in an editor."""
    cause = f"not valid TOML: {error}"
    if "\u201c" in text or "\u201d" in text:
        return f'{cause}; use straight quotes (")'
    if "\xa0" in text:
        return f"{cause}; replace its no-break spaces with plain ones"
    return cause


def encoding_of(path: Path, start: bytes) -> str:
    """The encoding that the file's byte-order mark names, or UTF-8 if it has none."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if 0 in start[:2]:  # Valid as UTF-8, so decoding would not say what is wrong.
        raise InputError(
            f"{quoted(path)} begins with a zero byte, like UTF-16 without a byte-order mark: "
            "save the file as UTF-8"
        )
    return "utf-8"
