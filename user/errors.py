"""Why a file could not be had."""

import errno

from srds.common.model.errors import SrdsError, with_cure


class FetchError(SrdsError):
    """The file exists, but could not be had."""


class NoSuchFileError(FetchError):
    exit_status = 2


class FolderError(NoSuchFileError):
    """An origin has a folder of this name."""


class DiskFullError(FetchError):
    pass


class OriginFailedError(FetchError):
    """The server could not get the file from its origin."""


class FileChangedError(FetchError):
    """The version that was asked for has left the library."""


def disk_error(error: OSError) -> FetchError:
    kind = DiskFullError if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG) else FetchError
    return kind(f"cannot write the download: {with_cure(error)}")
