"""What one user of srds keeps of its own accord, by the very rules that a user follows."""

from collections.abc import Callable, Iterable

from srds.common.store.download_room import DownloadRoom, key_of


def _name(file: int) -> str:
    return f"{file:032x}"


class SiteDisk:
    """A file is one stripe here, held from its start as far as it has been read."""

    def __init__(self, downloads_bytes: float, is_popular: Callable[[int], bool]) -> None:
        self._room = DownloadRoom(int(downloads_bytes))
        self._room.is_popular = lambda key: is_popular(int.from_bytes(key))

    @property
    def pooled_bytes(self) -> int:
        return self._room.room_bytes * self._room.is_pooled

    def held_bytes(self, file: int) -> int:
        return self._room.sizes.get(_name(file), 0)

    def resize(self, cache_bytes: float, filled_bytes: float) -> None:
        self._room.resize(int(cache_bytes), int(filled_bytes))
        self._trim()

    def on_reviewed(self, files: Iterable[int]) -> None:
        """These may have become popular, or ceased to be."""
        for key in map(key_of, map(_name, files)):
            if self._room.retains(key):
                self._room.order.keep(key, popular=self._room.is_popular(key))

    def count(self, file: int, length: int, size: int) -> None:
        self._room.order.on_requested(key_of(_name(file)), length / size, size)

    def keep(self, file: int, end: int, *, neighbours_have_it: bool = False) -> None:
        """The file has been read as far as `end`."""
        room, name = self._room, _name(file)
        if end <= room.room_bytes:
            room.note(name, max(end, room.sizes.get(name, 0)))
            if neighbours_have_it:
                room.on_neighbour_has(name)
            self._trim()

    def _trim(self) -> None:
        for name in self._room.in_excess():
            self._room.forget(name)
