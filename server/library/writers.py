"""Asks Linux whether any program has a file open for writing.

The kernel refuses a read lease on such a file (fcntl(2), "Leases"). Unlike inotify, that also
tells of a writer that began before its folder was watched.
"""

import ctypes
import fcntl
import os
import signal
import sys

# From linux/magic.h: NFS, CIFS and SMB2. These also refuse a lease that their server has not given.
_NETWORK_FILE_SYSTEMS = (0x6969, 0xFF534D42, 0xFE534D42)
_libc = ctypes.CDLL(None)


def has_writer(path: bytes) -> bool | None:
    """None if the system does not say. It answers only the file's owner, and root."""
    if sys.platform != "linux":
        return None
    try:
        descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    except OSError:
        return None
    try:
        # A writer that comes during the lease raises a signal. The default one would end us.
        fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_RDLCK)
    except BlockingIOError:
        return None if _file_system(descriptor) in _NETWORK_FILE_SYSTEMS else True
    except OSError:
        return None
    finally:
        os.close(descriptor)  # That ends the lease.
    return False


def _file_system(descriptor: int) -> int:
    status = (ctypes.c_ulong * 32)()  # Room for a `struct statfs`, which starts with the type.
    _libc.fstatfs(descriptor, status)
    return int(status[0])
