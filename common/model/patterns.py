"""Shell patterns for the names of files, as `--exclude` and `--include` take them."""

import fnmatch
import itertools
import os
import re
from collections.abc import Iterable, Iterator


def ancestry(name: bytes) -> Iterator[bytes]:
    """The folders above a name, from the top, and then the name itself."""
    return itertools.accumulate(name.split(b"/"), lambda folder, part: folder + b"/" + part)


class Patterns:
    """Each pattern is for the last part of a name, or for all of it. One that starts with a slash
    is only for all of it."""

    def __init__(self, globs: Iterable[str]) -> None:
        choices = [fnmatch.translate(glob.removeprefix("./").rstrip("/")) for glob in globs]
        self._regex = re.compile(os.fsencode("|".join(choices))) if choices else None

    def match(self, name: bytes) -> bool:
        """Whether this very name matches."""
        if not self._regex:
            return False
        return any(map(self._regex.match, (name, b"/" + name, name.rpartition(b"/")[2])))

    def cover(self, name: bytes) -> bool:
        """Whether the name matches, or any folder above it."""
        return self._regex is not None and any(map(self.match, ancestry(name)))


def is_hidden(name: bytes, include: Patterns) -> bool:
    """Whether the name or a folder above it begins with a dot, and was not asked for. As on any
    web server, `.well-known` is meant to be served (RFC 8615)."""
    if b"/." not in b"/" + name:  # Nearly all names, and far quicker to tell.
        return False
    for path in ancestry(name):
        last = path.rpartition(b"/")[2]
        if last.startswith(b".") and last != b".well-known" and not include.match(path):
            return True
    return False
