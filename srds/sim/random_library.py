"""A real library folder that a story edits, and every version that its files have had."""

import os
import random
from pathlib import Path

_SIZES = (0, 1, 13, 2000, 9000, 9000, 20_000)


class RandomLibrary:
    """Sizes are multiplied by `scale`. While the library is lost, its files are elsewhere."""

    def __init__(self, rng: random.Random, folder: Path) -> None:
        folder.mkdir()
        self.folder, self.scale, self.was_lost = folder, 1, False
        self.versions: dict[str, list[bytes]] = {}
        self._rng, self._files_at = rng, folder

    @property
    def lost(self) -> bool:
        return self._files_at != self.folder

    def any_name(self) -> str:
        return self._rng.choice(list(self.versions))

    def write(self, name: str, size: int | None = None) -> None:
        """A new file or a new version, of a random size unless one is given."""
        size = self._rng.choice(_SIZES) if size is None else size
        data = self._rng.randbytes(size * self.scale)
        self.versions.setdefault(name, []).append(data)
        (self._files_at / name).write_bytes(data)
        os.utime(self._files_at / name, (0, len(self.versions[name])))

    def append(self, name: str, size: int) -> None:
        more = self._rng.randbytes(size * self.scale)
        self.versions[name].append(self.versions[name][-1] + more)
        with open(self._files_at / name, "ab") as file:
            file.write(more)
        os.utime(self._files_at / name, (0, len(self.versions[name])))

    def change_metadata(self, name: str) -> None:
        """As `touch`, `chmod`, `cp -al` or rsync would, which leave the content as it is."""
        path, draft = self._files_at / name, self.folder.with_name("draft")
        before, kind = path.stat(), self._rng.choice(["touch", "chmod", "link", "rewrite"])
        # The kernel's clock is coarse, and a replay must not depend on whether it has moved.
        while path.stat().st_ctime_ns == before.st_ctime_ns:
            if kind == "touch":
                os.utime(path, (0, before.st_mtime + 1000))
            elif kind == "chmod":
                path.chmod(before.st_mode ^ 0o020)
            elif kind == "link":
                draft.hardlink_to(path)
                draft.unlink()
            else:
                draft.write_bytes(self.versions[name][-1])
                os.utime(draft, ns=(0, before.st_mtime_ns))
                draft.replace(path)

    def lose(self) -> None:
        self._files_at = self.folder.rename(self.folder.with_name("away"))
        self.was_lost = True

    def restore(self) -> None:
        self._files_at = self._files_at.replace(self.folder)
