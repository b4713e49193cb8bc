"""What Linux says has changed in a folder. A network mount says nothing of other hosts' writes.

inotify is called directly, since libraries hide two things that matter here: that the kernel
has dropped events, and that a folder could not be watched.
"""

import ctypes
import errno
import os
import stat
import struct
import weakref
from collections.abc import Iterator

# From sys/inotify.h.
_MODIFY, _ATTRIB, _MOVED_FROM, _MOVED_TO, _CREATE, _DELETE = 0x2, 0x4, 0x40, 0x80, 0x100, 0x200
_CLOSE_WRITE, _OVERFLOW, _WATCH_ENDED = 0x8, 0x4000, 0x8000
_ONLY_FOLDERS, _NOT_ONCE_UNLINKED = 0x1000000, 0x4000000
_BEGINS_WRITING = _MODIFY | _CREATE
_ENDS_WRITING = _CLOSE_WRITE | _MOVED_FROM | _MOVED_TO | _DELETE
_WANTED = _BEGINS_WRITING | _ENDS_WRITING | _ATTRIB | _ONLY_FOLDERS | _NOT_ONCE_UNLINKED
_EVENT = struct.Struct("iIII")  # Watch, mask, cookie, and the length of the name that follows.
_READ_BYTES = 4 << 20  # By default the kernel queues 16,384 events, which mostly fit in this.


class EventsLostError(Exception):
    """Anything may have changed, so the whole folder must be scanned."""


class FolderEvents:
    """`fault` says why some folder is not watched, if that is so."""

    def __init__(self, root: bytes) -> None:
        self.fault = ""
        self._root = root
        self._folders: dict[int, bytes] = {}  # By the number of their watch.
        self._unclosed: set[tuple[int, bytes]] = set()  # Each is a watch and a name in its folder.
        self._libc = ctypes.CDLL(None, use_errno=True)
        self._descriptor = -1
        if not hasattr(self._libc, "inotify_init1"):
            self.fault = "this system has no inotify"
            return
        self._descriptor = self._libc.inotify_init1(os.O_NONBLOCK | os.O_CLOEXEC)
        if self._descriptor < 0:
            self.fault = f"{os.strerror(ctypes.get_errno())}: raise fs.inotify.max_user_instances"
        else:
            self._release = weakref.finalize(self, os.close, self._descriptor)

    @property
    def unclosed(self) -> set[bytes]:
        """The files that were written to and not closed since, as of the last `take`."""
        return {os.path.join(self._folders[number], last) for number, last in self._unclosed}

    def watch(self, folder: bytes) -> None:
        """Hear of the names directly in this folder. Watching it again notes its new name."""
        if self._descriptor < 0:
            return
        path = os.path.join(self._root, folder)
        if (number := self._libc.inotify_add_watch(self._descriptor, path, _WANTED)) >= 0:
            self._folders[number] = folder
        elif ctypes.get_errno() == errno.ENOSPC:
            self.fault = "there are too many folders: raise fs.inotify.max_user_watches"

    def take(self) -> dict[bytes, bool]:
        """The names heard of since the last call, each with whether it was renamed into place
        and has not been written to since. Raises EventsLostError."""
        names: dict[bytes, bool] = {}
        written: dict[tuple[int, bytes], int] = {}  # Each with its last event.
        lost = False
        for number, mask, last in self._queued():
            if mask & _WATCH_ENDED:
                lost |= self._folders.pop(number, None) == b""  # The library itself was removed.
            elif mask & _OVERFLOW:
                lost = True
            elif last and number in self._folders:
                name = os.path.join(self._folders[number], last)
                same_content = mask & (_ATTRIB | _CLOSE_WRITE)
                names[name] = names.get(name, False) if same_content else bool(mask & _MOVED_TO)
                if mask & _BEGINS_WRITING:
                    written[number, last] = mask
                elif mask & _ENDS_WRITING:
                    written.pop((number, last), None)
                    self._unclosed.discard((number, last))
        if lost:
            raise EventsLostError
        self._unclosed = {file for file in self._unclosed if file[0] in self._folders}
        self._unclosed.update(file for file in written if self._was_opened(*file, written[file]))
        return names

    def _was_opened(self, number: int, last: bytes, mask: int) -> bool:
        """A new link and a new date cause the same events as a writer, but no close follows."""
        try:
            status = os.lstat(os.path.join(self._root, self._folders[number], last))
        except (KeyError, OSError):
            return False
        if mask & _CREATE:
            return stat.S_ISREG(status.st_mode) and not status.st_size and status.st_nlink == 1
        return status.st_mtime_ns == status.st_ctime_ns

    def close(self) -> None:
        if self._descriptor >= 0:
            self._release()
            self._descriptor = -1

    def _queued(self) -> Iterator[tuple[int, int, bytes]]:
        try:
            data = os.read(self._descriptor, _READ_BYTES) if self._descriptor >= 0 else b""
        except BlockingIOError:
            return
        end = 0
        while end < len(data):
            number, mask, _, length = _EVENT.unpack_from(data, end)
            end += _EVENT.size + length
            yield number, mask, data[end - length : end].rstrip(b"\0")
