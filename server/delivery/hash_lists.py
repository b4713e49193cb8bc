"""Answer users who want a file's block hashes, with which they verify each block alone."""

from collections import OrderedDict
from collections.abc import Callable, Iterator
from concurrent.futures import Future

from srds.common.store.digest import HASH_BYTES
from srds.common.wire.messages import AskHashes, Hashes

_PAGE_BYTES = 1024 * HASH_BYTES
_REMEMBERED_LISTS = 64
_MAX_WAITING = 20_000


class HashLists:
    """A list may take a while to make. A request that is dropped meanwhile is sent again."""

    def __init__(self) -> None:
        self._lists: OrderedDict[bytes, Future[bytes]] = OrderedDict()
        self._waiting: dict[tuple[int, AskHashes], Future[bytes]] = {}

    def on_ask(self, relay: int, ask: AskHashes, start: Callable[[], Future[bytes]]) -> None:
        if ask.key not in self._lists:
            if len(self._lists) >= _REMEMBERED_LISTS:
                if not (old := next((k for k, made in self._lists.items() if made.done()), None)):
                    return
                del self._lists[old]
            self._lists[ask.key] = start()
        self._lists.move_to_end(ask.key)
        if len(self._waiting) < _MAX_WAITING:
            self._waiting[relay, ask] = self._lists[ask.key]

    def answers(self, has_room: Callable[[int, str], bool]) -> Iterator[tuple[int, Hashes, bytes]]:
        """(relay, header, payload). A list that could not be made raises its error, once."""
        for (relay, ask), made in list(self._waiting.items()):
            if not made.done() or not has_room(relay, ask.node):
                continue
            del self._waiting[relay, ask]
            if error := made.exception():
                if self._lists.get(ask.key) is made:
                    del self._lists[ask.key]
                    raise error
            elif page := made.result()[(at := ask.first_block * HASH_BYTES) : at + _PAGE_BYTES]:
                yield relay, Hashes(ask.node, ask.key, ask.first_block, len(page)), page
