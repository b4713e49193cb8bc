"""The list of the library's files, and of how each is cached."""

import functools
import itertools
from collections.abc import Iterable
from typing import Annotated

from blake3 import blake3
from msgspec import Meta, Struct

from srds.common.model.packing import pack
from srds.common.model.settings import TierName
from srds.common.origin.head import Head
from srds.common.origin.urls import is_unlisted
from srds.common.store.digest import BLOCK_BYTES, block_count
from srds.common.store.layered import Layered
from srds.common.store.precode import Precode
from srds.common.wire.fields import Count, Name, StripeId, Text

MAX_FILES = 250_000
MAX_LOOPS = 10_000
_RUN_NAMES = 32_768  # Sorting this many takes some tens of milliseconds.
_NOT_A_NAME = frozenset((b"", b".", b".."))


def in_order(names: Iterable[bytes]) -> list[bytes]:
    """Sorted in runs first, since one long sort would hold up every other thread."""
    runs, rest = [], iter(names)
    while run := sorted(itertools.islice(rest, _RUN_NAMES)):
        runs += run
    return sorted(runs)


class Stripe(Struct, frozen=True, gc=False):
    """Whole blocks of a file that are placed together. Its addresses start at 0 with its data,
    and go on with its parity. `parity_offset` is the parity of the stripes before it."""

    id: StripeId
    offset: int
    size: int
    codes: tuple[Precode, ...]
    parity_offset: int = 0

    @property
    def address_space(self) -> int:
        return self.size + _parity_bytes(self.codes)

    @property
    def blocks(self) -> range:
        """Their numbers in the file."""
        return range(self.offset // BLOCK_BYTES, block_count(self.offset + self.size))


class Entry(Struct, frozen=True, array_like=True, gc=False):
    """A file. `codes` are those of its last stripe, and `stripe_codes` those of each other.

    `tier` names its placement. `number` is new whenever its content or layout is, so nodes say
    by number what they hold. Caches take files of a higher `rank` first.
    """

    name: bytes
    size: Count
    digest: Annotated[bytes, Meta(min_length=32, max_length=32)]
    codes: tuple[Precode, ...] = ()
    stripe_bytes: Annotated[int, Meta(ge=0, multiple_of=BLOCK_BYTES)] = 0
    stripe_codes: tuple[Precode, ...] = ()
    modified_s: Count = 0
    tier: Count = 0
    number: Count = 0
    rank: int = 0

    def __post_init__(self) -> None:
        if b"\0" in self.name or not _NOT_A_NAME.isdisjoint(self.name.split(b"/")):
            raise ValueError("a file's name could escape a folder")

    @property
    def key(self) -> bytes:
        return self.digest[:16]

    @property
    def fill_order(self) -> tuple[int, int]:
        """All caches fill in this one order, so that the server can send each piece once."""
        return -self.rank, self.number

    @property
    def address_space(self) -> int:
        """The file's bytes and the parity symbols of all its stripes."""
        before = (self.stripe_count - 1) * _parity_bytes(self.stripe_codes)
        return self.size + before + _parity_bytes(self.codes)

    @property
    def stripe_count(self) -> int:
        return max(1, -(-self.size // self.stripe_bytes)) if self.stripe_bytes else 1

    @property
    def layout_id(self) -> bytes:
        """Eight bytes that change whenever the stripes or their codes do."""
        return _layout_id(self.stripe_bytes, self.stripe_codes, self.codes)

    def stamped(self, stamp: bytes) -> bytes:
        """A tier's stamp, made to change with the stripes too."""
        if stamp and self.stripe_bytes:
            return blake3(b"%s%d" % (stamp, self.stripe_bytes)).digest(8)
        return stamp

    def stripe_at(self, position: int) -> Stripe:
        """The stripe that holds this byte, or the last if the file is shorter."""
        return self.stripe(self.stripe_id_at(position).index)

    def stripe_id_at(self, position: int) -> StripeId:
        """Only its id, which is far quicker to make."""
        index = (
            min(position // self.stripe_bytes, self.stripe_count - 1) if self.stripe_bytes else 0
        )
        return StripeId(self.digest[:16], self.stripe_bytes, index)

    def stripe(self, index: int) -> Stripe:
        if not 0 <= index < (count := self.stripe_count):
            raise IndexError("the file has no such stripe")
        offset, last = index * self.stripe_bytes, index == count - 1
        return Stripe(
            StripeId(self.key, self.stripe_bytes, index),
            offset,
            self.size - offset if last else self.stripe_bytes,
            self.codes if last else self.stripe_codes,
            index * _parity_bytes(self.stripe_codes),
        )


@functools.lru_cache(maxsize=64)  # Most files have one of a few layouts.
def _layout_id(
    stripe_bytes: int, stripe_codes: tuple[Precode, ...], codes: tuple[Precode, ...]
) -> bytes:
    return blake3(pack((stripe_bytes, stripe_codes, codes))).digest(8)


def _parity_bytes(codes: tuple[Precode, ...]) -> int:
    return sum(code.parity_bytes for code in codes) if codes else 0


class Tier(Struct, frozen=True, array_like=True):
    """One placement. `shares` gives every node's share of a file, as a fraction. `stamps` gives
    each node that caches anything a digest that changes when its holdings do."""

    id: Count
    shares: dict[Name, str]
    stamps: dict[Name, Annotated[bytes, Meta(max_length=16)]]
    name: TierName = "coded"


class Site(Struct, frozen=True, array_like=True):
    """A user who chooses some of what it caches. It holds the files of its `pin` whole.

    A `lone` one gains nothing from coding, so it holds whole files of its own choice, and takes the
    tiers only as advice. It was `measured` to be so, unless that follows from the configuration.
    """

    user: Name
    pin: tuple[str, ...] = ()
    lone: bool = False
    measured: bool = False


class Origin(Struct, frozen=True):
    """`root` is its URL. A `guarded` one has credentials, so it is not for just anyone to read.
    `changed_s` is when the server last saw anything there change."""

    name: bytes
    root: str = ""
    guarded: bool = False
    changed_s: float = 0.0


class Scope(Struct, frozen=True):
    """What the catalogue says of the names that it does not list.

    `loops` are links back to a folder above them, each with that folder's name. `gap` says why
    some of the library's files are missing from the catalogue, if any are. In the folders of
    `origins`, the server fetches any name that it is asked for. Format 3 has only their names.
    """

    loops: tuple[tuple[bytes, bytes], ...] = ()
    gap: Text = ""
    origins: tuple[Origin | bytes, ...] = ()


class Catalogue:
    """One version of the library. It never changes once it is in use, so any thread may read it.

    `by_key` has an entry for each key. `absent` has those of files that left the library lately,
    which caches keep in case they return. `unsettled` names have new content that is still being
    written or read; meanwhile they stay in `by_name` with their old content, if they had any.
    Every entry's number is below `numbers`. `stripe_bytes` is 0 if no file is striped anew.

    `heads` has the stored responses of origins, by resource. A file of an origin is served only
    as the body of one of those. `signature` is the server's, of all that (catalogue_sum.py).
    """

    def __init__(
        self, serial: int = 0, entries: Iterable[Entry] = (), unsettled: Iterable[bytes] = ()
    ) -> None:
        self.serial, self.numbers, self.stripe_bytes = serial, 0, 0
        self.tiers: dict[int, Tier] = {}
        self.sites: dict[str, Site] = {}
        self.scope, self.signature = Scope(), b""
        self.by_name = Layered((entry.name, entry) for entry in entries)
        self.by_key = Layered((entry.key, entry) for entry in self.by_name.values())
        self.absent = Layered[Entry]()
        self.heads = Layered[tuple[Head, ...]]()
        self.unsettled = set(unsettled)
        self.total_bytes = sum(entry.size for entry in self.by_name.values())

    @functools.cached_property
    def names(self) -> list[bytes]:
        return in_order(self.by_name)

    @functools.cached_property
    def entries(self) -> tuple[Entry, ...]:
        """What listings show, in the order of their names."""
        hidden = {name for name in filter(is_unlisted, self.names) if self.origin_of(name)}
        return tuple(self.by_name[name] for name in self.names if name not in hidden)

    @functools.cached_property
    def origins(self) -> dict[bytes, Origin]:
        origins = (one if isinstance(one, Origin) else Origin(one) for one in self.scope.origins)
        return {origin.name: origin for origin in origins}

    def entry(self, key: bytes) -> Entry:
        return self.by_key[key]

    def numbered(self, key: bytes, number: int) -> Entry | None:
        """The entry that a node asks for, unless it has left or been placed anew since."""
        entry = self.by_key.get(key)
        return entry if entry and entry.number == number else None

    def current(self, name: bytes) -> Entry | None:
        """The name's content, unless it has none or new content is on its way."""
        return None if name in self.unsettled else self.by_name.get(name)

    def origin_of(self, name: bytes) -> Origin | None:
        """None for a name of the library folder."""
        origin, slash, _ = name.partition(b"/")
        return self.origins.get(origin) if slash else None

    def body_of(self, head: Head) -> Entry | None:
        """A body that has been replaced goes by another name while clients are reading it."""
        entry = self.by_name.get(head.name)
        return entry if entry and entry.key == head.key else self.by_key.get(head.key)

    def resolve(self, name: bytes) -> bytes:
        """The listed spelling of a name that may lead through loops, as `updates -> .` is."""
        if not self.scope.loops:
            return name
        folder, (*parts, last) = b"", name.split(b"/")
        for part in parts:
            target = self.loops.get(folder + part)
            folder = folder + part + b"/" if target is None else target and target + b"/"
        return folder + last

    @functools.cached_property
    def loops(self) -> dict[bytes, bytes]:
        return dict(self.scope.loops)

    def tier_name(self, entry: Entry) -> TierName:
        return self.tiers[entry.tier].name if entry.tier in self.tiers else "none"

    def is_lone(self, node: str) -> bool:
        return node in self.sites and self.sites[node].lone

    def stamp(self, node: str, entry: Entry) -> bytes:
        """What names the node's part of this file. It is empty if its tier gives the node none."""
        tier = self.tiers.get(entry.tier)
        return entry.stamped(tier.stamps.get(node, b"") if tier else b"")

    def copy(self) -> "Catalogue":
        """A draft of the next version. It shares the entries, so it is cheap at any size."""
        new = Catalogue(self.serial, (), self.unsettled)
        new.numbers, new.stripe_bytes, new.tiers = self.numbers, self.stripe_bytes, self.tiers
        new.by_name, new.by_key = self.by_name.copy(), self.by_key.copy()
        new.absent, new.total_bytes = self.absent.copy(), self.total_bytes
        new.scope, new.sites, new.heads = self.scope, self.sites, self.heads.copy()
        return new
