"""Names and sizes as people read them."""

import difflib
import os
import time
from collections.abc import Iterable


def printable(name: str | bytes) -> str:
    """The name with control characters and undecodable bytes written as escapes."""
    text = name.decode("utf-8", "surrogateescape") if isinstance(name, bytes) else name
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else _escape(c) for c in text)


def _escape(character: str) -> str:
    if 0xDC80 <= ord(character) <= 0xDCFF:
        return f"\\x{ord(character) - 0xDC00:02x}"
    return character.encode("unicode_escape").decode()


def quoted(name: str | bytes | os.PathLike[str]) -> str:
    return f"'{printable(name if isinstance(name, bytes) else os.fspath(name))}'"


def suggestion(word: str, known: Iterable[str], most: int = 8) -> str:
    """The end of a message about an unknown word: the nearest known one, or the first few."""
    options = list(known)
    if close := difflib.get_close_matches(word, options, n=1):
        return f"did you mean {quoted(close[0])}?"
    more = ", ..." if len(options) > most else ""
    return f"choose from {', '.join(map(quoted, options[:most]))}{more}"


def human_rate(bytes_per_s: float) -> str:
    return f"{bytes_per_s * 8 / 1e6:,.2f}".rstrip("0").rstrip(".") + " Mbit/s"


def natural_order(names: Iterable[str]) -> list[str]:
    """Sorted so that `user-2` comes before `user-10`."""
    from natsort import natsorted  # Imported late: relays and users never sort names.

    return natsorted(sorted(names))


def human_duration(seconds: float) -> str:
    """To the nearest of the largest unit that it has two of."""
    for unit, length_s in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length_s:
            return f"{seconds / length_s:,.0f} {unit}"
    return f"{seconds:.0f} s"


def human_bytes(count: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB"):
        if count < 1024:
            return f"{count:.0f} B" if unit == "B" else f"{count:.1f} {unit}"
        count /= 1024
    return f"{count:.1f} TiB"


def utc_time(unix_s: float) -> str:
    return time.strftime("%Y-%m-%d %H:%M:%S UTC", time.gmtime(unix_s))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
