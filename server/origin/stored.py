"""A response as the server stores it."""

from pathlib import Path

from msgspec import Struct

from srds.common.origin.head import Head, HeadId, OriginRequest
from srds.common.store.record_log import TableLog
from srds.common.store.storage import DiskFolder


class Stored(Struct, frozen=True, array_like=True, gc=False):
    """`request` brought it, perhaps through redirects, and would bring it again. `root` is the
    origin's URL at that time. `location` is the whole URL that it redirects to.

    A response replaces any other with its id, and any other with its `lineage`. So a redirect
    that leads to a newly signed URL each time leaves only one body behind.
    """

    head: Head
    request: OriginRequest
    root: str
    lineage: bytes
    location: str = ""
    digest: bytes = b""
    size: int = 0


class Row(Struct, frozen=True, array_like=True, gc=False):
    id: HeadId
    stored: Stored | None


def responses_log(state: Path) -> TableLog[Row]:
    return TableLog(DiskFolder(state), "origin-responses", b"SRDR\1", Row)
