"""Finds out what the relay's helpers hold of some files, and remembers it for a while."""

import functools
import itertools
from collections.abc import Collection
from dataclasses import dataclass, field

from srds.common.model.lru import Lru
from srds.common.model.packing import unpack
from srds.common.net.node import Node
from srds.common.store.catalogue import Entry
from srds.common.store.coverage import held_in
from srds.common.sync.fetcher import Priority, Want
from srds.common.sync.replica import Replica
from srds.common.wire.fill_messages import MAX_HELD_KEYS, AskHeld, Held

_SILENT_S = 1.2  # Nobody waits longer for a helper, so that a client has its error within 2 s.
_REMEMBERED_BYTES, _BYTES_PER_RECORD = 32 << 20, 500


@dataclass(eq=False)
class _Helper:
    """`due` has the keys that it has yet to tell of, and `heard_at` is when it last told of any,
    or began to owe an answer. It has one ask at a time."""

    due: dict[bytes, None] = field(default_factory=dict)
    heard_at: float = 0.0
    is_asked: bool = False


class Survey:
    def __init__(self, node: Node, replica: Replica) -> None:
        self._node, self._replica = node, replica
        self._helpers: dict[str, _Helper] = {}
        self._told = Lru[tuple[_Helper, bytes], tuple[float, Held | None]](_REMEMBERED_BYTES)

    def look(self, keys: Collection[bytes], max_age_s: float) -> None:
        """Ask each helper of these files, unless it has told of them within this time."""
        now = self._node.now
        for name in self._replica.fetcher.sources:
            helper = self._helpers.setdefault(name, _Helper())
            for key in keys:
                told = self._told.get((helper, key))
                if not told or now - told[0] > max_age_s:
                    self._told.discard((helper, key))
                    helper.heard_at = helper.heard_at if helper.due else now
                    helper.due[key] = None

    def is_done(self, keys: Collection[bytes]) -> bool:
        heard_after = self._node.now - _SILENT_S
        awaited = (one.due for one in self._helpers.values() if one.heard_at > heard_after)
        return all(due.keys().isdisjoint(keys) for due in awaited)

    def holders(self, entry: Entry) -> dict[str, Held]:
        """By name, the relay itself included."""
        found = {self._node.name: held_in(self._replica.store, entry)}
        for name, helper in self._helpers.items():
            if (told := self._told.get((helper, entry.key))) and told[1]:
                found[name] = told[1]
        return found

    def forget(self, name: str) -> None:
        self._helpers.pop(name, None)

    def work(self) -> None:
        for name, helper in self._helpers.items():
            if helper.due and not helper.is_asked:
                self._ask(name, helper, tuple(itertools.islice(helper.due, MAX_HELD_KEYS)))

    def _ask(self, name: str, helper: _Helper, keys: tuple[bytes, ...]) -> None:
        def on_end(_: Want) -> None:
            helper.is_asked = False
            for key in helper.due.keys() & keys:  # It does not know these files.
                self._note(helper, key, None, 0)

        helper.is_asked = True
        self._replica.fetcher.add(
            Want(
                lambda number: AskHeld(self._node.name, number, keys),
                on_end,
                Priority.BACKGROUND,
                subject=helper,
                on_pages=functools.partial(self._on_pages, helper),
                via=[name],
            )
        )

    def _on_pages(self, helper: _Helper, pages: list[bytes]) -> bool:
        helper.heard_at = self._node.now
        for page in pages:
            held = unpack(page, Held)
            if held.key in helper.due:
                self._note(helper, held.key, held, len(page))
        return True

    def _note(self, helper: _Helper, key: bytes, held: Held | None, size: int) -> None:
        del helper.due[key]
        self._told.put((helper, key), (self._node.now, held), size + _BYTES_PER_RECORD)
