"""One version of the library as it is served, and the signed pages that bring a node to it."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property

from msgspec.structs import replace

from srds.coding.model.layout import Layout
from srds.coding.model.placement import Budget, Placement
from srds.common.model.lru import Lru
from srds.common.store.catalogue import Catalogue, Entry
from srds.common.store.changes import Change, as_one_run, sealed_pages, whole_pages
from srds.common.store.layered import Layered
from srds.server.library.sources import Source

_REMEMBERED_ANSWERS = 4
_FEW = 16


class _SealedPages:
    """Each is signed when a node first asks for it."""

    def __init__(self, pages: Iterable[Change], signing_key: bytes | None) -> None:
        self._unsigned = sealed_pages(pages, signing_key)
        self._signed: list[bytes] = []

    def __iter__(self) -> Iterator[bytes]:
        for place in itertools.count():
            self._signed += itertools.islice(self._unsigned, place == len(self._signed))
            if place == len(self._signed):
                return
            yield self._signed[place]


@dataclass(frozen=True, eq=False)
class Edition:
    """`placement` is what planners are given, and `placements` has that of each tier. `history`
    has the latest changes, oldest first."""

    catalogue: Catalogue
    placement: Placement
    placements: Mapping[int, Placement]
    sources: Layered[Source]  # By key.
    history: tuple[Change, ...] = ()
    signing_key: bytes | None = field(default=None, repr=False)

    @property
    def stripe_bytes(self) -> int:
        """The stripe of long coded files, or 0 in a measured round of whole files."""
        return self.catalogue.stripe_bytes

    def layout(self, key: bytes, index: int) -> Layout:
        """One object for all stripes that are alike."""
        entry = self.catalogue.entry(key)
        return self.placements[entry.tier].layout(entry.stripe(index).size)

    def budget(self, key: bytes) -> Budget:
        return self.placements[self.catalogue.entry(key).tier].budget

    def caches(self, entry: Entry) -> bool:
        """Whether any node is to hold a part of this file."""
        return bool(self.catalogue.tiers[entry.tier].stamps)

    def descends_from(self, serial: int) -> bool:
        """Whether an entry's number means the same here as in that catalogue."""
        return serial == self.catalogue.serial or serial in self._bases

    def pages_since(self, serial: int) -> Iterable[bytes]:
        """Most nodes ask from one of a few serials, so the latest answers are remembered."""
        if serial >= self.catalogue.serial:
            return ()
        base = serial if serial in self._bases else 0
        if not (sealed := self._answers.get(base)):
            changes = self.history[self._bases[base] :] if base else ()
            pages = (page for change in changes for page in change.paged())
            sealed = _SealedPages(pages if base else whole_pages(self.catalogue), self.signing_key)
            self._answers.put(base, sealed)
        return sealed

    def few_changes_since(self, serial: int) -> list[Change]:
        """Those that bring a node from that catalogue to this one, if they are small enough to go
        with another message. Otherwise none."""
        changes = list(
            itertools.takewhile(lambda one: one.serial > serial, self.history[: -_FEW - 1 : -1])
        )
        changes.reverse()
        is_small = sum(one.items for one in changes) <= _FEW
        is_plain = all(one.tiers is None and one.sites is None for one in changes)
        fits = changes and changes[0].base == serial and is_small and is_plain
        return as_one_run(changes) if fits else []

    def only_adds_responses_to(self, old: Catalogue) -> bool:
        """Whether all that is new is responses of origins. Whoever asked for one
        hears of it in its answer, and the others can wait for the next heartbeat."""
        if not self.history or (change := self.history[-1]).base != old.serial:
            return False
        bare = replace(change, entries=(), heads=())
        return (
            not bare.items
            and (change.tiers, change.sites, change.scope) == (None, None, None)
            and not any(head.resource in old.heads for head in change.heads)
            and all(old.origin_of(entry.name) for entry in change.entries)
            and not any(
                entry.key in old.by_key or entry.name in old.by_name for entry in change.entries
            )
        )

    @cached_property
    def _bases(self) -> dict[int, int]:
        return {change.base: place for place, change in enumerate(self.history)}

    @cached_property
    def _answers(self) -> Lru[int, _SealedPages]:
        return Lru(_REMEMBERED_ANSWERS)
