"""The library folder's part in each of the publisher's turns: look, then read."""

from collections.abc import Iterable, Mapping

from srds.common.store.catalogue import MAX_FILES
from srds.common.store.library import LibraryUnavailableError
from srds.server.library.intake import Intake
from srds.server.library.live_folder import LiveFolder, Sighting
from srds.server.library.states import State


class FolderFeed:
    """`problem` says why the folder cannot be read, while that is so. All stays as it was then.

    With `wait_for_all`, the feed is not `ready` until every file that was `found` at the start
    has been read, or has changed again.
    """

    def __init__(
        self,
        folder: LiveFolder,
        intake: Intake,
        found: Mapping[bytes, Sighting | None],
        *,
        wait_for_all: bool,
    ) -> None:
        self.folder, self.intake = folder, intake
        self.ready, self.problem = not wait_for_all, ""
        self._due: list[bytes] = []
        self._awaited = {n for n in found if wait_for_all and intake.state(n) is State.SETTLING}

    @property
    def activity(self) -> str:
        return self.intake.activity or ("waiting for files to settle" if self._awaited else "")

    @property
    def gap(self) -> str:
        """Why some of the folder's files are not served, if that is so."""
        why = f"the library has more than {MAX_FILES:,} files, so some are not served"
        return why if self.folder.too_large else ""

    @property
    def busy(self) -> bool:
        return self.intake.busy and not self.problem

    @property
    def next_look_at(self) -> float:
        return min(self.folder.scan_at, self.intake.due_at)

    def look(self, suspects: Iterable[bytes]) -> None:
        self._due += self.intake.due()
        try:
            changes = self.folder.look([*self._due, *suspects])
        except LibraryUnavailableError as error:
            if not self.ready:
                raise
            self.problem = str(error)
            return
        self.intake.on_look(changes, self._due, unclosed=self.folder.unclosed)
        self._awaited.difference_update(changes, self._due)
        self._due, self.problem = [], ""

    def read(self) -> None:
        if not self.problem:
            self.intake.read()
            self.intake.expire()
        self.ready = self.ready or not (self._awaited or self.intake.busy)
