"""Errors that reach a person. Each carries the exit status that it ends a command with."""

import errno
from collections.abc import Callable

Warn = Callable[[str], object]
"""Tells a person of something that does not stop the work."""

MORE_DESCRIPTORS = "raise the hard limit (`ulimit -Hn`, LimitNOFILE, Docker's ulimits) and restart"


def with_cure(error: OSError, sizes: str = "--cache or --downloads") -> str:
    """What the system said, and what an operator can do about it if that is known. `sizes` are
    the options that decide how much of its disk this node takes."""
    more_room = f"free some room on that disk, or lower {sizes}"
    cures = {errno.ENOSPC: more_room, errno.EDQUOT: more_room, errno.EMFILE: MORE_DESCRIPTORS}
    cure = cures.get(error.errno or 0)
    return f"{error.strerror}: {cure}" if cure else str(error.strerror or error)


class SrdsError(Exception):
    """A delivery or a verification failed."""

    exit_status = 1


class InputError(SrdsError, ValueError):
    """An argument, a file or a setting cannot be used."""

    exit_status = 2
