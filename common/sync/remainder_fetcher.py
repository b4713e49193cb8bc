"""Gets the remainders of the files of which a node caches a part, in batches."""

import itertools

from srds.common.model.packing import unpack
from srds.common.store.catalogue import Entry
from srds.common.store.remainders import Remainder
from srds.common.sync.fetcher import Ending, Priority, Want
from srds.common.sync.replica import Replica
from srds.common.wire.fill_messages import MAX_FILL_ENTRIES, AskRemainders


class RemainderFetcher:
    """Only a node that `serves_neighbours` asks for any. A file that the server leaves out has
    changed, and so will be wanted anew."""

    def __init__(self, node: str, replica: Replica) -> None:
        self._node, self._replica = node, replica
        self._lacking: dict[bytes, Entry] = {}
        self._asked: dict[bytes, Entry] = {}

    @property
    def is_filling(self) -> bool:
        return self._replica.serves_neighbours and bool(self._lacking or self._asked)

    def on_assigned(self, key: bytes, partly_cached: Entry | None) -> None:
        self._lacking.pop(key, None)
        if partly_cached and not self._replica.store.remainders.has(key):
            self._lacking[key] = partly_cached

    def work(self) -> None:
        if self._lacking and not self._asked and self._replica.serves_neighbours:
            keys = list(itertools.islice(self._lacking, MAX_FILL_ENTRIES))
            self._asked = {key: self._lacking.pop(key) for key in keys}
            want = Want(self._ask, self._on_ended, Priority.BACKGROUND, self, self._on_pages)
            want.needs_server = True
            self._replica.fetcher.add(want)

    def _ask(self, number: int) -> AskRemainders:
        entries = tuple((key, entry.number) for key, entry in self._asked.items())
        return AskRemainders(self._node, number, self._replica.catalogue.serial, entries)

    def _on_pages(self, pages: list[bytes]) -> bool:
        new = [unpack(page, Remainder) for page in pages]
        self._replica.store.remainders.save([one for one in new if one.key in self._asked])
        return True

    def _on_ended(self, want: Want) -> None:
        asked, self._asked = self._asked, {}
        if want.ending is not Ending.SERVED or self._replica.behind:
            for key, entry in asked.items():
                if key not in self._lacking and self._replica.store.cache.stamp(key):
                    self.on_assigned(key, entry)
