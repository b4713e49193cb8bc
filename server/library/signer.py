"""Gives each change of the catalogue its serial, stores it, and keeps the latest for nodes."""

import logging
from collections import deque
from collections.abc import Callable

from msgspec.structs import replace

from srds.common.model.errors import with_cure
from srds.common.model.network import SERVER
from srds.common.store.catalogue import Catalogue
from srds.common.store.catalogue_file import CatalogueFile
from srds.common.store.catalogue_sum import signed_part, sum_after, sum_of
from srds.common.store.changes import Change
from srds.common.store.storage import Folder
from srds.common.wire.signing import sign

_MAX_CHANGES = 4096
_FEW_ITEMS = 1000
# A node's word is taken for its serial, within a bound that leaves room to count on.
_MAX_LEAD_US = 1000 * 365 * 86_400 * 10**6
_JUMP_US = 10**9


class Signer:
    """Nodes refuse a serial that goes back, so that a relay cannot replay an old catalogue. So
    serials follow the clock in case the state is lost, and overtake any that a node has."""

    def __init__(
        self, state: Folder, signing_key: bytes | None, wall_ns: Callable[[], int]
    ) -> None:
        self.signing_key, self._wall_ns = signing_key, wall_ns
        self._file = CatalogueFile(state, None)
        self.catalogue = self._file.load()
        self.history: deque[Change] = deque()
        self._history_items = 0
        self._floor, self._sum = 0, sum_of(self.base)
        # An earlier release, or another key, may have stored it.
        self._is_signed = self.catalogue.signature == self._signature(self.catalogue)

    @property
    def base(self) -> Catalogue:
        """What the next change applies to. No change applies to a catalogue of format 1."""
        old = self.catalogue
        return old if all(tier.shares for tier in old.tiers.values()) else Catalogue()

    @property
    def must_publish(self) -> bool:
        """Whether the catalogue must be published anew, even if nothing in it has changed."""
        return self._floor > self.catalogue.serial or not self._is_signed

    def overtake(self, serial: int) -> None:
        """A node has this serial, which an earlier state of the server must have signed."""
        if self.catalogue.serial < serial < self._wall_ns() // 1000 + _MAX_LEAD_US:
            self._floor = serial + _JUMP_US  # Other nodes may be further on.

    def publish(self, change: Change) -> None:
        # Uneven steps, so that two histories that count on from one serial do not meet.
        now_us = self._wall_ns() // 1000
        serial = max(max(self.catalogue.serial, self._floor) + 1 + now_us % 997, now_us)
        change, draft = replace(change, serial=serial), self.base.copy()
        for page in change.paged():
            page.apply(draft)
        self._sum = sum_after(change, self.base, draft, self._sum)
        draft.signature = self._signature(draft)
        change = replace(change, signature=draft.signature)
        self.catalogue, self._is_signed = draft, True
        if change.base:
            self.history.append(change)
            self._history_items += change.items + 1
        # Beyond this, the whole catalogue costs less.
        most_items = _FEW_ITEMS + max(len(draft.by_name), len(draft.heads))
        while len(self.history) > 1 and (
            self._history_items > most_items or len(self.history) > _MAX_CHANGES
        ):
            self._history_items -= self.history.popleft().items + 1
        try:
            for page in change.paged():
                self._file.append(page)
            if self._file.needs_rewriting(draft):
                list(self._file.rewrite(draft))
        except OSError as error:  # Serving does not need it.
            log = logging.getLogger("srds").getChild(SERVER)
            log.warning("cannot store the catalogue: %s", with_cure(error, "--origin-disk"))

    def _signature(self, catalogue: Catalogue) -> bytes:
        return sign(signed_part(catalogue, self._sum), self.signing_key)
