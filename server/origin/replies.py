"""What the server needs of an HTTP client. The simulation has one with no sockets."""

from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass
from typing import Protocol

from srds.common.model.errors import SrdsError
from srds.common.origin.fields import Fields


class OriginError(SrdsError):
    """The origin gave no usable answer. The text continues "the origin NAME". It holds no URL,
    since a URL may be a secret."""


class RefusalError(SrdsError):
    """The client gets this status and this text, from srds and not from the origin."""

    def __init__(self, status: int, reason: str, retry_after_s: int = 0) -> None:
        super().__init__(reason)
        self.status, self.retry_after_s = status, retry_after_s


@dataclass
class Reply:
    """A response whose body is still to be read. `chunks` raises OriginError if that is cut,
    except that a body which `ends_by_closing` ends alike whether it is whole or not."""

    status: int
    fields: dict[str, str]
    length: int | None
    chunks: AsyncIterator[bytes]
    close: Callable[[], object]
    ends_by_closing: bool = False


class Client(Protocol):
    async def get(self, url: str, fields: Fields, *, led_from: str = "") -> Reply:
        """Raises OriginError. `led_from` is the URL of the origin that has redirected here, if
        this URL is no origin's: a public one may not lead to a private address."""
