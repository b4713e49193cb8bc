"""The messages by which a user gets an origin's response from the server.

No field here has a limit that a client's or an origin's value could exceed.
"""

from enum import Enum
from typing import Annotated

from blake3 import blake3
from msgspec import Meta

from srds.common.model.packing import Buffer, pack
from srds.common.origin.head import Head, OriginRequest
from srds.common.wire.fields import Count, Key, Name, Record, Tagged

MAX_READING = 4096
FIRST_PASSING_BYTES = 64 << 10
"""How much of a passing body the server sends before it is asked for more."""
MAX_PASSING_BYTES = 2 << 20
"""How much of it may be on its way."""


class AskOrigin(Tagged, frozen=True):
    """A client has waited `waited_s` for a response. The user repeats this until it is answered.
    `catalogue` is the serial of its own."""

    node: Name
    id: Count
    request: OriginRequest
    waited_s: Annotated[float, Meta(ge=0)]
    catalogue: Count = 0


class AskPassing(Tagged, frozen=True):
    """The user has `received` so many bytes of a passing body, and has room for those up to
    `stop`. A new `attempt` asks for all after `received` again."""

    node: Name
    id: Count
    received: Count
    stop: Count
    attempt: Count


class EndAsk(Tagged, frozen=True):
    """The client has left, or has all of a passing body."""

    node: Name
    id: Count


class Reading(Tagged, frozen=True):
    """What a user's clients are reading now. The server keeps those files."""

    node: Name
    keys: Annotated[tuple[Key, ...], Meta(max_length=MAX_READING)]


class Use(Enum):
    STORED = 0  # The origin was not asked, or gave no answer.
    CHECKED = 1  # The origin gave or confirmed it for this request.
    PASSING = 2  # It is for this client alone, and its body follows as `Passing`.


class Resolution(Record, frozen=True):
    """The last response after any redirects, which came from `path`. `moved_s` is the latest
    `modified_s` among those redirects, and None if there were none."""

    head: Head
    use: Use
    path: str
    moved_s: int | None = None
    length: int | None = None  # Of a passing body, if the origin has stated it.


class Answer(Tagged, frozen=True):
    """A `Resolution` and a list of the catalogue's changes, packed together and compressed. It
    holds once the user has the catalogue `serial`, or a later. The changes may save it asking for
    that."""

    node: Name
    id: Count
    resolution: bytes
    serial: Count
    signature: bytes = b""

    def signed_part(self, request: OriginRequest) -> bytes:
        return pack(("answer", self.node, self.id, request, self.resolution, self.serial))


class NoAnswer(Tagged, frozen=True):
    """With no `status`, the server is still at work. Otherwise the ask has failed, and the client
    is to get that status and the `reason`."""

    node: Name
    id: Count
    status: Annotated[int, Meta(ge=0, le=599)] = 0
    reason: str = ""
    retry_after_s: Count = 0


class Passing(Tagged, frozen=True):
    """Part of a passing body, as the payload. It needs credit."""

    node: Name
    id: Count
    offset: Count
    payload_bytes: Count
    last: bool
    signature: bytes = b""

    def signed_part(self, payload: Buffer) -> bytes:
        return pack(
            ("passing", self.node, self.id, self.offset, self.last, blake3(payload).digest())
        )


OriginAsk = AskOrigin | AskPassing | EndAsk | Reading
OriginReply = Answer | NoAnswer | Passing
