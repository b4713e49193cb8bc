"""Find the files of a library folder."""

import os
import stat
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from pathlib import Path

from msgspec import Struct

from srds.common.model.errors import InputError, with_cure
from srds.common.model.patterns import Patterns, ancestry, is_hidden
from srds.common.model.text import quoted
from srds.common.store.catalogue import MAX_FILES
from srds.common.store.storage import Fingerprint, fingerprint_of

# Links can multiply a few folders without limit, so a walk ends after this many names.
_MAX_WALKED = 6 * MAX_FILES
MOUNT_IT = "mount it, and if the server runs in a container, restart that"
_READABLE_BY_ALL = 0o444

_Trail = tuple[bytes, ...]
"""The real paths of the folders that led to a name, by which a loop of links is caught."""


class Kind(Enum):
    FILE = auto()
    FOLDER = auto()
    LOOP = auto()  # A link back to a folder above it. What is below it is not walked again.
    SKIPPED = auto()
    TOO_MANY = auto()  # The walk ends here, unfinished.


class Finding(Struct, frozen=True, gc=False):
    """`real` is the name once links are followed. A file has a `fingerprint`, and a name that
    is skipped has a `warning`."""

    kind: Kind
    name: bytes
    real: bytes = b""
    fingerprint: Fingerprint | None = None
    warning: str = ""


class LibraryUnavailableError(InputError):
    """The folder itself cannot be used, as when its mount is lost."""


@dataclass
class Listing:
    """`files` is by name: the path below the library, in bytes, since any bytes may occur."""

    files: dict[bytes, Fingerprint] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def scan_library(
    library: Path, exclude: Sequence[str] = (), include: Sequence[str] = ()
) -> Listing:
    listing, real_files = Listing(), 0
    for found in Walker(library, exclude, include).walk():
        if found.fingerprint:
            listing.files[found.name] = found.fingerprint
            real_files += found.real == found.name
        elif found.kind is Kind.SKIPPED:
            listing.warnings.append(found.warning)
        if real_files > MAX_FILES or found.kind is Kind.TOO_MANY:
            raise InputError(
                f"the library {quoted(library)} has more than {MAX_FILES:,} files, "
                f"or {_MAX_WALKED:,} names with its folders and links"
            )
    return listing


class Walker:
    """Reads the folder that the library's path leads to now. It leaves out what matches a
    pattern of `exclude`, and what begins with a dot and matches none of `include`, with all that
    is below either."""

    def __init__(self, library: Path, exclude: Sequence[str], include: Sequence[str]) -> None:
        self.library, self.root = library, os.fsencode(os.path.realpath(library))
        try:
            with os.scandir(self.root) as entries:
                self.empty = next(entries, None) is None
            status = os.stat(self.root)
        except OSError as error:
            raise LibraryUnavailableError(
                f"cannot read the library {quoted(library)}: {with_cure(error)}"
                + f": correct its path, or {MOUNT_IT}" * isinstance(error, FileNotFoundError)
            ) from None
        self.identity = (self.root, status.st_dev, status.st_ino)
        self._exclude, self._include = Patterns(exclude), Patterns(include)
        self._prefix = os.path.join(self.root, b"")
        self._trails: dict[bytes, _Trail] = {b"": (self.root,)}

    def walk(self, name: bytes = b"") -> Iterator[Finding]:
        """All that is at or below this name. A folder is yielded before it is read."""
        pending = [self._start_at(name)] if name else [(name, self.root, False, ())]
        if name and not self._may_be_listed(name, pending[0][1]):
            return
        for _ in range(_MAX_WALKED):
            if not pending:
                return
            name, path, is_link, trail = pending.pop()
            path = os.path.realpath(path) if is_link else path
            if not (found := self._inspect(name, path, is_link, trail)):
                continue
            yield found
            if found.kind is Kind.FOLDER:
                try:
                    pending += self._children(name, (*trail, path))
                except OSError as error:
                    yield _skipped(name, with_cure(error))
        yield Finding(Kind.TOO_MANY, name)

    def _start_at(self, name: bytes) -> tuple[bytes, bytes, bool, _Trail]:
        folder, _, last = name.rpartition(b"/")
        if folder not in self._trails:
            above = (os.path.realpath(self._prefix + one) for one in ancestry(folder))
            self._trails[folder] = (self.root, *above)
        trail = self._trails[folder]
        path = os.path.join(trail[-1], last)
        return name, path, os.path.islink(path), trail

    def _may_be_listed(self, name: bytes, path: bytes) -> bool:
        if self._exclude.cover(name) or is_hidden(name, self._include):
            return False
        return path.startswith(self._prefix) and os.path.lexists(path)

    def _children(self, folder: bytes, trail: _Trail) -> list[tuple[bytes, bytes, bool, _Trail]]:
        prefix = folder and folder + b"/"
        with os.scandir(trail[-1]) as entries:
            return [
                (prefix + entry.name, entry.path, entry.is_symlink(), trail)
                for entry in entries
                if not self._exclude.match(prefix + entry.name)
                and not is_hidden(prefix + entry.name, self._include)
            ]

    def _inspect(self, name: bytes, path: bytes, is_link: bool, trail: _Trail) -> Finding | None:
        """None if it has just gone."""
        if is_link and not _is_within(path, self.root):
            return _skipped(name, "the link leaves the library")
        try:
            status = os.stat(path)
        except OSError as error:
            if is_link:
                return _skipped(name, "the link dangles")
            gone = isinstance(error, FileNotFoundError)
            return None if gone else _skipped(name, with_cure(error))
        real = path[len(self._prefix) :]
        if real != name and is_hidden(real, self._include):
            return _skipped(name, f"the link leads to the hidden {quoted(real)}: see --include")
        if stat.S_ISDIR(status.st_mode):
            loops = is_link and any(_is_within(above, path) for above in trail)
            return Finding(Kind.LOOP if loops else Kind.FOLDER, name, real)
        if not stat.S_ISREG(status.st_mode):
            return _skipped(name, "it is not a regular file")
        if ~status.st_mode & _READABLE_BY_ALL and not os.access(path, os.R_OK):
            return _skipped(name, "it cannot be read")
        return Finding(Kind.FILE, name, real, fingerprint_of(status))


def _skipped(name: bytes, why: str) -> Finding:
    return Finding(Kind.SKIPPED, name, warning=f"skipping {quoted(name)}: {why}")


def _is_within(path: bytes, folder: bytes) -> bool:
    return os.path.commonpath([path, folder]) == folder
