"""Asks each of a user's relays what its helpers hold of some files."""

import functools
from collections.abc import Callable, Sequence

from srds.common.model.packing import unpack
from srds.common.store.catalogue import Entry
from srds.common.store.coverage import Coverage, held_in
from srds.common.sync.fetcher import Priority, Want
from srds.common.sync.replica import Replica
from srds.common.wire.fill_messages import AskHeld, Held


class Inquiry:
    """A relay may answer with what it was told up to `max_age_s` ago. `on_done` is called when
    the last has answered."""

    def __init__(
        self,
        user: str,
        replica: Replica,
        entries: Sequence[Entry],
        priority: Priority,
        max_age_s: float,
        on_done: Callable[[], None],
    ) -> None:
        self.entries = entries
        self._replica, self._on_done = replica, on_done
        self._told: dict[bytes, dict[str, Held]] = {entry.key: {} for entry in entries}
        self._wants = {
            replica.fetcher.add(
                Want(
                    lambda number: AskHeld(user, number, tuple(self._told), max_age_s),
                    self._on_ended,
                    priority,
                    subject=self,
                    on_pages=functools.partial(self._on_pages, relay),
                    via=[relay],
                )
            )
            for relay in replica.fetcher.sources
        }

    @property
    def is_done(self) -> bool:
        return not self._wants

    def withdraw(self) -> None:
        while self._wants:
            self._replica.fetcher.withdraw(self._wants.pop())

    def by_relay(self, entry: Entry) -> dict[str, Coverage]:
        return {relay: Coverage(entry, [held]) for relay, held in self._told[entry.key].items()}

    def with_own(self, entry: Entry) -> Coverage:
        """What this user and its neighbours hold between them."""
        own = held_in(self._replica.store, entry)
        return Coverage(entry, [own, *self._told[entry.key].values()])

    def _on_pages(self, relay: str, pages: list[bytes]) -> bool:
        for page in pages:
            held = unpack(page, Held)
            if held.key in self._told:
                self._told[held.key][relay] = held
        return True

    def _on_ended(self, want: Want) -> None:
        self._wants.discard(want)
        if self.is_done:
            self._on_done()
