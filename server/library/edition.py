"""One version of the library as it is served, and the signed pages that bring a node to it."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property

from srds.coding.model.layout import Layout
from srds.coding.model.placement import Budget, Placement
from srds.common.store.catalogue import Catalogue, Entry
from srds.common.store.changes import Change, seal, whole_pages
from srds.common.store.layered import Layered
from srds.server.library.sources import Source


class SignedChange:
    """Each page is signed when a node first asks for it. `items` stands for its size."""

    def __init__(
        self, pages: Iterable[Change], signing_key: bytes | None, base: int = 0, items: int = 0
    ) -> None:
        self.base, self.items = base, items
        self._unsigned = (seal(page, signing_key) for page in pages)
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
    history: tuple[SignedChange, ...] = ()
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

    def pages_since(self, serial: int) -> Iterator[bytes]:
        if serial in self._bases:
            for change in self.history[self._bases[serial] :]:
                yield from change
        elif serial < self.catalogue.serial:
            yield from self._whole

    @cached_property
    def _bases(self) -> dict[int, int]:
        return {change.base: place for place, change in enumerate(self.history)}

    @cached_property
    def _whole(self) -> SignedChange:
        return SignedChange(whole_pages(self.catalogue), self.signing_key)
