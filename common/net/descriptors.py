"""The process's limit on open files, which counts its sockets too."""

import contextlib
import os
import resource

_WANTED = 65_536
_MARGIN = 4


def raise_descriptor_limit() -> int:
    """Take what the hard limit allows, and return the limit that then holds."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    for wanted in (_WANTED, hard, 10_240):  # macOS may refuse more than the last.
        if 0 <= soft < wanted <= _WANTED:
            with contextlib.suppress(ValueError, OSError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
                break
    return descriptor_limit()


def descriptor_limit() -> int:
    soft = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    return soft if soft >= 0 else _WANTED


def are_descriptors_short() -> bool:
    """A new descriptor takes the lowest free number, so a high one means that few are left."""
    try:
        os.close(lowest := os.open(os.devnull, os.O_RDONLY))
    except OSError:
        return True
    return lowest >= descriptor_limit() - _MARGIN
