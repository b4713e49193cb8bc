"""A response without its body, and a client's request as the server gets it."""

from msgspec import Struct

from srds.common.origin.fields import Fields

HeadId = tuple[bytes, bytes]


class OriginRequest(Struct, frozen=True, array_like=True):
    """`target` is the path and query below the origin's URL, as the client spelt them."""

    origin: bytes
    target: str
    fields: dict[str, str]


class Head(Struct, frozen=True, array_like=True, gc=False):
    """Times are by the server's clock. Every node gets these, so they hold no query, and no
    value that a client sent: those are only in the two hashes."""

    resource: bytes  # A hash of its URL.
    variant: bytes  # A hash of the request's values of the fields in `vary`.
    vary: tuple[str, ...]
    status: int
    lines: str  # Its fields. One text takes far less memory than a table.
    asked_s: float  # When the origin was asked for it, or last confirmed it.
    made_s: float  # When its age was 0.
    lifetime_s: float
    guessed: bool  # The origin stated no lifetime.
    grace_s: float  # For how long after its lifetime it may stand in for an origin that fails.
    name: bytes = b""  # Its body's name in the catalogue, if it has a body.
    key: bytes = b""
    modified_s: int = 0  # Rises whenever the body changes, or the place that it redirects to.
    location: str = ""  # Where it redirects to, without the query.
    next_resource: bytes = b""
    reuses_tags: bool = False  # Its origin has given one ETag to different bodies.

    @property
    def id(self) -> HeadId:
        return self.resource, self.variant

    @property
    def fields(self) -> dict[str, str]:
        return dict(line.split(":", 1) for line in self.lines.split("\n") if line)


def as_lines(fields: Fields) -> str:
    return "\n".join(f"{name}:{value}" for name, value in fields.items())
