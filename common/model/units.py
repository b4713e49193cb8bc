"""Cache sizes, byte counts and link rates as people type them."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from typing import Literal

from srds.common.model.errors import InputError
from srds.common.model.text import human_bytes, quoted

_QUANTITY = re.compile(r"((?:\d{1,20}\.?\d{0,20}|\.\d{1,20})(?:/[1-9]\d{0,19})?)([a-z%/]*)", re.A)
_PREFIXES = {"": 1} | {
    letter + suffix: base**power
    for power, letter in enumerate("kmgt", 1)
    for suffix, base in (("", 1000), ("i", 1024))
}
_BYTE_UNITS = {prefix + "b": factor for prefix, factor in _PREFIXES.items()}
# In nginx's configuration a bare letter is a power of 1,024, as in `max_size=500g`.
_SIZE_UNITS = _BYTE_UNITS | {letter: _PREFIXES[letter + "i"] for letter in "kmgt"}
_PLAINLY_BYTES = 10**6  # Nobody means this many megabytes or gigabytes.
_RATE_UNITS = {
    prefix + unit: factor * bits
    for prefix, factor in _PREFIXES.items()
    for unit, bits in (("bit/s", 1), ("bits/s", 1), ("bit", 1), ("bps", 1), ("byte/s", 8))
}


def _quantity(text: str) -> tuple[Fraction, str] | None:
    """The number and the lower-case unit. Spaces may stand anywhere but inside a number."""
    match = _QUANTITY.fullmatch("".join(text.split()).lower())
    if not match or re.search(r"[\d.]\s+[\d.]", text):
        return None
    numerator, _, denominator = match[1].partition("/")
    return Fraction(numerator) / int(denominator or 1), match[2]


def parse_bytes(text: str) -> int:
    quantity = _quantity(text)
    if not quantity or quantity[1] not in (*_SIZE_UNITS, ""):
        raise InputError(f"{quoted(text)} is not a size: write it like 500MB or 2GiB")
    return int(quantity[0] * _SIZE_UNITS.get(quantity[1], 1))


def ambiguous_size(text: str) -> str:
    """What is wrong with a small number of bytes that has no unit, or nothing."""
    match _quantity(text):
        case (amount, "") if 0 < amount < _PLAINLY_BYTES:
            return f"has no unit: write {text.strip()}GB, or {text.strip()}B if you mean bytes"
    return ""


def parse_rate(text: str) -> Fraction:
    """Bits a second. Units are read in any case, so `MB/s` and `Mb/s` are refused as ambiguous."""
    quantity = _quantity(text)
    if quantity and quantity[1].removesuffix("/s") in _BYTE_UNITS:
        raise InputError(f"the rate {quoted(text)} could be bits or bytes: use Mbit/s or Mbyte/s")
    if not quantity or quantity[1] not in _RATE_UNITS or not quantity[0]:
        raise InputError(f"{quoted(text)} is not a rate above zero: write it like '100 Mbit/s'")
    return quantity[0] * _RATE_UNITS[quantity[1]]


def parse_upload(text: str) -> Fraction:
    """Bits a second, as `parse_rate` reads them, or 0 for a user who uploads nothing."""
    quantity = _quantity(text)
    if quantity and not quantity[0] and quantity[1] in (*_RATE_UNITS, ""):
        return Fraction(0)
    if not quantity or not quantity[1]:
        raise InputError(f"{quoted(text)} is not an upload rate: write it like '5 Mbit/s', or 0")
    return parse_rate(text)


@dataclass(frozen=True)
class CacheSize:
    text: str
    amount: Fraction
    unit: Literal["files", "library", "bytes"]

    @classmethod
    def parse(cls, text: str) -> "CacheSize":
        match _quantity(text):
            case (amount, ""):
                return cls(text, amount, "files")
            case (amount, "%") if amount <= 100:
                return cls(text, amount / 100, "library")
            case (_, "%"):
                raise InputError(f"a cache of {text.strip()} is larger than the library")
            case (amount, unit) if unit in _SIZE_UNITS:
                return cls(text, amount * _SIZE_UNITS[unit], "bytes")
        raise InputError(
            f"{quoted(text)} is not a cache size: write files' worth (2 or 3/2), "
            "a share of the library (25%) or bytes (10GB), and nothing below zero"
        )

    def share(self, files: int, library_bytes: int | None, *, clamp: bool = False) -> Fraction:
        """The part of every file that fits. `clamp` lets a running library shrink below it."""
        if self.unit == "library":
            return self.amount
        whole = files if self.unit == "files" else library_bytes
        if whole is None:
            raise InputError(f"a cache of {self.text} needs real file sizes: give --library")
        if self.amount > whole and not clamp:
            size = f"{files} files" if self.unit == "files" else human_bytes(whole)
            raise InputError(f"a cache of {self.text} is larger than the library ({size})")
        if not self.amount:
            return Fraction(0)
        return self.amount / max(Fraction(whole), self.amount)


def cache_warnings(typed: Iterable[str | None]) -> list[str]:
    """A cache of 0.25 is a quarter of one file, but whoever types it mostly means 25%."""
    sizes = [CacheSize.parse(text) for text in dict.fromkeys(typed) if text and "." in text]
    return [
        f"a cache of {size.text.strip()} holds that part of one file: "
        f"if you mean that, write {size.amount}; "
        f"for that part of the library, write {float(size.amount * 100):g}%"
        for size in sizes
        if size.unit == "files" and 0 < size.amount < 1
    ]
