"""The messages that keep catalogues current and caches full. Relays pass them on unread.

The bytes of a cache come as `Data`, like those of a download.
"""

from typing import Annotated

from msgspec import Meta

from srds.common.model.packing import unpack_ranges
from srds.common.wire.fields import Count, Key, Name, Record, Tagged

MAX_FILL_ENTRIES = 256
MAX_PARTS = 1024
MAX_COUNTED = 64
MAX_HELD_KEYS = 64
MAX_EDGES = 16_384

_Numbers = Annotated[frozenset[Count], Meta(max_length=MAX_FILL_ENTRIES)]


class AskCatalogue(Tagged, frozen=True):
    """A node wants the changes since the catalogue that it has."""

    node: Name
    id: Count
    catalogue: Count


class AskHashes(Tagged, frozen=True):
    """A node wants the hashes of a file's blocks, from this one on."""

    node: Name
    id: Count
    key: Key
    first_block: Count


class AskHeld(Tagged, frozen=True):
    """While the server is away: what is held of these files? A user asks its relay, which may tell
    what it has heard within `max_age_s`. The relay asks its helpers."""

    node: Name
    id: Count
    keys: Annotated[tuple[Key, ...], Meta(max_length=MAX_HELD_KEYS)]
    max_age_s: float = 0.0


class Held(Record, frozen=True):
    """A page of the answer to `AskHeld`. `last` has the addresses that are held of the last stripe
    and `each` those of every other, if the file is cut as `layout` says. `plain` has ranges of the
    file itself."""

    key: Key
    layout: bytes
    has_hashes: bool
    each: bytes
    last: bytes
    plain: bytes

    def __post_init__(self) -> None:
        for ranges in (self.each, self.last, self.plain):
            unpack_ranges(ranges)  # So that a fault shows when the page is read.


class AskIndexes(Tagged, frozen=True):
    """A node wants the `Index` of these entries: each is a key, and its number in the catalogue.
    A user wants all of those whose numbers are in `whole`, whatever their tier gives it."""

    node: Name
    id: Count
    catalogue: Count
    entries: Annotated[tuple[tuple[Key, Count], ...], Meta(max_length=MAX_FILL_ENTRIES)]
    whole: _Numbers = frozenset()


class AskRemainders(Tagged, frozen=True):
    """A node wants the `Remainder` of these entries, which are named as in `AskIndexes`."""

    node: Name
    id: Count
    catalogue: Count
    entries: Annotated[tuple[tuple[Key, Count], ...], Meta(max_length=MAX_FILL_ENTRIES)]


class Index(Record, frozen=True):
    """A page of the answer to `AskIndexes`. `head` begins the node's cache entry, and says which
    ranges follow. `digest` is the BLAKE3 hash of the head and those ranges."""

    key: Key
    number: Count
    head: bytes
    digest: bytes


class AskParts(Tagged, frozen=True):
    """A node wants what it is to cache of some files: if `unaided`, from no helper.

    Each of `parts` is a key, its number in the catalogue, a first stripe, the stripe to stop at,
    and the ranges that the node has already of each of those stripes. Like `Ask`, this goes through
    all of the node's relays, and ends with `Over`. `whole` is as in `AskIndexes`.
    """

    node: Name
    id: Count
    catalogue: Count
    parts: Annotated[tuple[tuple[Key, Count, Count, Count, bytes], ...], Meta(max_length=MAX_PARTS)]
    unaided: bool = False
    whole: _Numbers = frozenset()


class Holdings(Tagged, frozen=True):
    """What a node's cache holds, by the numbers of the catalogue's entries.

    `edges` rise. The node has its part of every entry below the first, lacks those from there to
    the second, has those from there to the third, and so on. It has none from the last on.
    """

    node: Name
    catalogue: Count
    edges: Annotated[tuple[Count, ...], Meta(max_length=MAX_EDGES)]
    missing_bytes: Count


class Requested(Tagged, frozen=True):
    """Since a user's last such message: requests by file name, and the bytes given to clients."""

    node: Name
    counts: Annotated[
        tuple[tuple[bytes, Annotated[float, Meta(ge=0, le=1e6)]], ...], Meta(max_length=MAX_COUNTED)
    ]
    handed_bytes: Count


class PagePart(Record, frozen=True):
    """The next `length` bytes of a page that has `total`."""

    length: Count
    total: Count


class Pages(Tagged, frozen=True):
    """Part of the answer to a `PagedAsk`, with `fill` if that is `AskIndexes`. It needs credit."""

    node: Name
    ask: Count
    parts: tuple[PagePart, ...]
    last: bool
    fill: bool = False

    @property
    def payload_bytes(self) -> int:
        return sum(part.length for part in self.parts)


NeighbourAsk = AskCatalogue | AskHashes | AskHeld
"""What relays and helpers answer with `Pages` while the server is away."""

LibraryAsk = AskCatalogue | AskHashes | AskIndexes | AskRemainders
"""What the server answers with `Pages`."""

PagedAsk = NeighbourAsk | LibraryAsk

FillRequest = PagedAsk | AskParts | Holdings | Requested
"""All that goes up, from `node`."""
