"""A change of the catalogue, in signed pages. A whole catalogue is a change from nothing."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Annotated, Final, Literal

from msgspec import Meta, Struct
from msgspec.structs import replace

from srds.common.model.packing import Buffer, FormatError, pack, unpack
from srds.common.origin.head import Head, HeadId
from srds.common.store.catalogue import Catalogue, Entry, Scope, Site, Tier, in_order
from srds.common.wire.fields import Count, Key
from srds.common.wire.signing import SIGNATURE_BYTES, is_signed, sign
from srds.common.wire.squeezing import expand, squeeze

FORMAT: Final = 4
_PAGE_ITEMS = 1000  # A node reads a page within one step of its loop.
_MAX_PAGES = 1000


class Change(Struct, frozen=True, gc=False, omit_defaults=True):
    """What makes the catalogue `serial` of the catalogue `base`, or page `page` of that.

    A name in `unsettled` keeps its entry, and one in `settled` is unsettled no more. A key is in
    at most one of `entries`, `absent` and `dropped`. `tiers`, `sites` and `scope` are None if
    unchanged. Each of `heads` replaces any with its id, and `removed_heads` are ids. `signature` is
    that of the whole catalogue which results.

    In format 2, a name lost its entry when it became unsettled, and settled by getting one.
    """

    format: Literal[2, 3, 4]
    base: Count
    serial: Count
    numbers: Count
    stripe_bytes: Count
    tiers: tuple[Tier, ...] | None = None
    entries: tuple[Entry, ...] = ()
    unsettled: tuple[bytes, ...] = ()
    removed: tuple[bytes, ...] = ()
    absent: tuple[Entry, ...] = ()
    dropped: tuple[Key, ...] = ()
    page: Count = 0
    pages: Annotated[int, Meta(ge=1, le=_MAX_PAGES)] = 1
    settled: tuple[bytes, ...] = ()
    scope: Scope | None = None
    heads: tuple[Head, ...] = ()
    removed_heads: tuple[HeadId, ...] = ()
    signature: Annotated[bytes, Meta(max_length=SIGNATURE_BYTES)] = b""
    sites: tuple[Site, ...] | None = None

    @property
    def items(self) -> int:
        names = self.entries, self.unsettled, self.settled, self.removed
        return max(map(len, (*names, self.absent, self.dropped, self.heads, self.removed_heads)))

    def paged(self) -> Iterator["Change"]:
        for page, part in enumerate(parts := _parts(self.items)):
            yield replace(
                self,
                tiers=None if page else self.tiers,
                scope=None if page else self.scope,
                sites=None if page else self.sites,
                entries=self.entries[part],
                unsettled=self.unsettled[part],
                settled=self.settled[part],
                removed=self.removed[part],
                absent=self.absent[part],
                dropped=self.dropped[part],
                heads=self.heads[part],
                removed_heads=self.removed_heads[part],
                page=page,
                pages=len(parts),
            )

    def follows(self, previous: "Change | None") -> bool:
        """Whether this page comes next. `previous` is None if no change is under way."""
        if not previous:
            return not self.page
        here, there = (self.base, self.serial), (previous.base, previous.serial)
        return here == there and self.page == previous.page + 1

    def keys(self) -> list[bytes]:
        """The files whose caching this may alter."""
        return [*(entry.key for entry in self.entries + self.absent), *self.dropped]

    def apply(self, draft: Catalogue) -> None:
        draft.serial, draft.numbers = self.serial, self.numbers
        draft.stripe_bytes, draft.signature = self.stripe_bytes, self.signature
        if self.tiers is not None:
            draft.tiers = {tier.id: tier for tier in self.tiers}
        if self.sites is not None:
            draft.sites = {site.user: site for site in self.sites}
        draft.scope = self.scope or draft.scope
        names = [entry.name for entry in self.entries]
        keys = [entry.digest[:16] for entry in self.entries]
        if self.base:
            self._clear(draft, names, keys)
        draft.by_name.update(zip(names, self.entries, strict=True))
        draft.by_key.update(zip(keys, self.entries, strict=True))
        draft.absent.update((entry.key, entry) for entry in self.absent)
        draft.unsettled.update(self.unsettled)
        draft.total_bytes += sum([entry.size for entry in self.entries])
        for resource, variant in (*self.removed_heads, *(head.id for head in self.heads)):
            variants = draft.heads.remove(resource) or ()
            if others := tuple(head for head in variants if head.variant != variant):
                draft.heads.update([(resource, others)])
        for head in self.heads:
            draft.heads.update([(head.resource, (*(draft.heads.get(head.resource) or ()), head))])

    def _clear(self, draft: Catalogue, names: list[bytes], keys: list[bytes]) -> None:
        """Take out what this change replaces."""
        by_name = draft.by_name
        draft.total_bytes -= sum(by_name[name].size for name in names if name in by_name)
        removed, settled = self.removed, self.settled
        if self.format == 2:
            removed, settled = self.removed + self.unsettled, (*names, *self.removed)
        for name in removed:
            if old := by_name.remove(name):
                draft.total_bytes -= old.size
        draft.unsettled.difference_update(settled)
        for key in (*keys, *self.dropped):
            draft.absent.remove(key)
        for key in (*(entry.key for entry in self.absent), *self.dropped):
            draft.by_key.remove(key)


def whole_pages(catalogue: Catalogue) -> Iterator[Change]:
    """The change from nothing. Each page is made when it is taken, so no step is long.

    The order is fixed, so that pages that were signed at different times fit together.
    """
    names, keys = catalogue.names, in_order(catalogue.absent)
    unsettled = in_order(catalogue.unsettled)
    tiers = tuple(catalogue.tiers[tier] for tier in sorted(catalogue.tiers))
    heads = [head for resource in in_order(catalogue.heads) for head in catalogue.heads[resource]]
    parts = _parts(max(len(names), len(keys), len(unsettled), len(heads)))
    for page, part in enumerate(parts):
        yield Change(
            FORMAT,
            base=0,
            serial=catalogue.serial,
            numbers=catalogue.numbers,
            stripe_bytes=catalogue.stripe_bytes,
            tiers=None if page else tiers,
            scope=None if page else catalogue.scope,
            sites=None if page else tuple(catalogue.sites.values()),
            entries=tuple(catalogue.by_name[name] for name in names[part]),
            unsettled=tuple(unsettled[part]),
            absent=tuple(catalogue.absent[key] for key in keys[part]),
            heads=tuple(heads[part]),
            signature=catalogue.signature,
            page=page,
            pages=len(parts),
        )


def _parts(items: int) -> list[slice]:
    """Which items each page has. Even a change with none has a page."""
    return [slice(first, first + _PAGE_ITEMS) for first in range(0, items or 1, _PAGE_ITEMS)]


def sealed_pages(pages: Iterable[Change], signing_key: bytes | None) -> Iterator[bytes]:
    """Each is a signature, then one long page or many short ones, compressed. A neighbour has no
    key, so what it sends counts only as a part of a whole catalogue that is signed."""
    run: list[Change] = []
    items = 0
    for page in pages:
        run.append(page)
        if (items := items + page.items + 1) >= _PAGE_ITEMS:
            yield _seal(run, signing_key)
            run, items = [], 0
    if run:
        yield _seal(run, signing_key)


def as_one_run(pages: Sequence[Change]) -> list[Change]:
    """A node keeps only the last of these versions, so only that needs its own signature."""
    return [*(replace(page, signature=b"") for page in pages[:-1]), *pages[-1:]]


def _seal(run: list[Change], signing_key: bytes | None) -> bytes:
    body = squeeze(pack(as_one_run(run)))
    return sign(body, signing_key) + body


def verified(sealed: Buffer, verify_key: bytes | None) -> bytes:
    """What follows the signature."""
    signature, body = bytes(sealed[:SIGNATURE_BYTES]), bytes(sealed[SIGNATURE_BYTES:])
    if not is_signed(body, signature, verify_key):
        raise FormatError("the catalogue does not bear the server's signature")
    return body


def read_page(data: Buffer) -> Change:
    return unpack(data, Change)


def unseal(sealed: Buffer, verify_key: bytes | None) -> list[Change]:
    return unpack(expand(verified(sealed, verify_key)), list[Change])
