"""Why a file could not be had."""

import errno

from srds.common.model.errors import SrdsError, with_cure


class FetchError(SrdsError):
    """The file exists, but could not be had. `status` is what a gateway answers."""

    status, retry_after_s = 503, 0


class NoSuchFileError(FetchError):
    exit_status, status = 2, 404


class DiskFullError(FetchError):
    status = 507


class OriginFailedError(FetchError):
    """There is no response of the origin's to give."""

    def __init__(self, reason: str, status: int, retry_after_s: int = 0) -> None:
        super().__init__(reason)
        self.status, self.retry_after_s = status, retry_after_s


class FileChangedError(FetchError):
    """The version that was asked for has left the library."""


def disk_error(error: OSError) -> FetchError:
    kind = DiskFullError if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG) else FetchError
    return kind(f"cannot write the download: {with_cure(error)}")
