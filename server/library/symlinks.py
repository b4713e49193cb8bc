"""The names that symbolic links add to a library, so that all names of a file change together."""

import os
from collections.abc import Iterator


class Symlinks:
    """Has every name that leads through a link, be it of a file or of a folder. `files` counts
    the former."""

    def __init__(self) -> None:
        self.files = 0
        self._real: dict[bytes, bytes] = {}
        self._aliases: dict[bytes, set[bytes]] = {}  # By real name.

    def __len__(self) -> int:
        return len(self._real)

    def note(self, name: bytes, real: bytes, *, is_file: bool) -> None:
        """This name leads to that one. A name that has gone is noted as leading to itself."""
        if (before := self._real.get(name, name)) == real:
            return
        self.files += is_file * ((real != name) - (before != name))
        if before != name:
            del self._real[name]
            self._aliases[before].remove(name)
            if not self._aliases[before]:
                del self._aliases[before]
        if real != name:
            self._real[name] = real
            self._aliases.setdefault(real, set()).add(name)

    def spellings(self, name: bytes) -> Iterator[bytes]:
        """All names of this file or folder. It may be new, and so be known only by its folder."""
        folder, _, last = name.rpartition(b"/")
        yield from self._known_spellings(name)
        for other in self._known_spellings(folder):
            yield os.path.join(other, last)

    def _known_spellings(self, name: bytes) -> tuple[bytes, ...]:
        real = self._real.get(name, name)
        return real, *self._aliases.get(real, ())
