"""The responses that the server has stored, and what the catalogue is to say of them."""

import logging
import threading
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from itertools import starmap
from pathlib import Path
from typing import NamedTuple

from msgspec.structs import replace

from srds.common.model.errors import with_cure
from srds.common.model.network import SERVER
from srds.common.model.patterns import Patterns
from srds.common.origin import caching
from srds.common.origin.fields import Fields
from srds.common.origin.head import Head, HeadId
from srds.common.origin.urls import path_of, unlisted_name
from srds.server.library.digests import Digested
from srds.server.origin.bodies import Bodies, BodyDraft
from srds.server.origin.stored import Row, Stored, responses_log
from srds.server.origin.succession import as_successor, is_news

_MAX_VARIANTS = 8
# A user names what it is reading every second. This outlasts a link that is down for a moment.
_FORMER_VERSION_S = 15.0

_log = logging.getLogger("srds").getChild(SERVER)


@dataclass
class StoreChanges:
    """What is new for the catalogue, where None stands for what has gone. Files that `may_return`
    were refused or lost by their origin, so the caches should keep them for a while."""

    heads: dict[HeadId, Head | None] = field(default_factory=dict)
    files: dict[bytes, Digested | None] = field(default_factory=dict)
    may_return: set[bytes] = field(default_factory=set)
    version: int = 0


class _FormerBody(NamedTuple):
    """A body that no response has any more. It keeps a name while clients are reading it."""

    name: bytes
    may_return: bool


class OriginStore:
    """For any thread. `roots` has each origin's URL, and `changed_s` when anything there was last
    seen to change. `version` rises whenever an answer would be wrong without the latest catalogue.

    `rows` also has the responses of origins that are not configured now, which are not served.
    """

    def __init__(self, state: Path, roots: Mapping[bytes, str], now_s: Callable[[], float]) -> None:
        self.roots, self.now_s = roots, now_s
        self.changed_s: dict[bytes, float] = {}
        self.version = 0
        self.rows: dict[HeadId, Stored] = {}
        self.bodies, self.lock = Bodies(state, now_s), threading.RLock()
        self._log = responses_log(state)
        self._by_resource: dict[bytes, tuple[Stored, ...]] = {}
        self._by_name: dict[bytes, HeadId] = {}
        self._by_key: dict[bytes, dict[HeadId, None]] = {}  # An ordered set for each body.
        self._former: dict[bytes, _FormerBody] = {}  # By key.
        self._unsaved: set[HeadId] = set()
        self._changes = StoreChanges()

    def load(self, excluded: Patterns) -> None:
        for stored in filter(None, {row.id: row.stored for row in self._log.read()}.values()):
            path = path_of(stored.request.origin, stored.request.target)
            if not (excluded.cover(path) or excluded.cover(stored.head.name)):
                self._add(stored)
        self.bodies.load(self._by_key)
        for stored in filter(self.is_served, self.rows.values()):
            self._changes.heads[stored.head.id] = stored.head
            self._announce_body(stored)

    def is_served(self, stored: Stored) -> bool:
        root = self.roots.get(stored.request.origin)
        return root is not None and stored.root in (root, "")

    def matching(self, resources: Iterable[bytes], fields: Fields) -> list[Stored]:
        """The responses for a request with these fields, the most recent first."""
        with self.lock:
            variants = [one for each in resources for one in self._by_resource.get(each, ())]
        suitable = [one for one in variants if caching.matches(one.head, fields)]
        return sorted(suitable, key=lambda one: -one.head.asked_s)

    def with_body(self, key: bytes) -> list[Stored]:
        with self.lock:
            return [self.rows[one] for one in self._by_key.get(key, ())]

    def put(
        self,
        new: Stored,
        draft: BodyDraft | None,
        olds: list[Stored],
        listed: bytes,
        unlisted: bytes,
    ) -> Stored:
        """Store a response in place of the `olds`. Its body, if it has one, is called `listed` if
        that name is free, and else `unlisted`. Raises OSError."""
        with self.lock:
            if draft:
                new = self._with_body(new, draft)
            olds = self._replaced_by(new, olds, (listed, unlisted))
            if is_news(new, olds):
                self._note_change(new.request.origin, new.head.asked_s)
            new = as_successor(new, olds)
            if [_essence(old.head) for old in olds] == [_essence(new.head)]:
                return self._renew(olds[0], new.head)
            variants = [
                one for one in self._by_resource.get(new.head.resource, ()) if one not in olds
            ]
            variants.sort(key=lambda one: -one.head.asked_s)
            going = [*olds, *variants[_MAX_VARIANTS - 1 :]]
            for old in going:
                self._take_out(old)
            if new.head.key:
                name = listed if listed and listed not in self._by_name else unlisted
                new = replace(new, head=replace(new.head, name=name))
            self._add(new)
            self._announce(new.head.id)
            self._announce_body(new)
            for old in going:
                self._keep_for_readers(old, may_return=new.head.status != 200)
            self.version += 1
            return new

    def confirm(self, old: Stored, head: Head) -> Stored | None:
        """The origin says that it still holds. None if it has been replaced meanwhile."""
        with self.lock:
            present = self.rows.get(old.head.id)
            if not present or _essence(present.head) != _essence(old.head):
                return None
            return self._renew(present, head)

    def withdraw(self, olds: list[Stored], seen_s: float) -> None:
        """The origin now answers with something that may not be stored."""
        with self.lock:
            for old in self._replaced_by(None, olds, ()):
                self._note_change(old.request.origin, seen_s)
                self._take_out(old)
                self._keep_for_readers(old, may_return=True)
                self.version += 1

    def forget(self, stored: Stored) -> None:
        """Remove a response, and its body unless another has that too."""
        with self.lock:
            if self.rows.get(stored.head.id) is stored:
                self._take_out(stored)
                self._release(stored.head.key)

    def drop_body(self, key: bytes) -> None:
        """Its responses stay, since caches may hold it."""
        with self.lock:
            self.bodies.remove(key)
            if key in self._former:
                self._end_former(key)

    def take_changes(self) -> StoreChanges:
        """What is new since the last call. It is stored now."""
        with self.lock:
            for key in [k for k in self._former if not self.bodies.was_used(k, _FORMER_VERSION_S)]:
                self._end_former(key)
            changes, self._changes = self._changes, StoreChanges()
            changes.version = self.version
            changed = [Row(one, self.rows.get(one)) for one in self._unsaved]
            self._unsaved = set()
            try:
                self.bodies.save()
                self._log.save(changed, len(self.rows), starmap(Row, self.rows.items()))
            except OSError as error:  # Only a restart would fetch these again.
                why = with_cure(error, "--origin-disk")
                _log.warning("cannot store the list of responses: %s", why)
            return changes

    def _with_body(self, new: Stored, draft: BodyDraft) -> Stored:
        key = (digest := self.bodies.keep(draft))[:16]
        self.bodies.on_used([key])
        for other in filter(self.is_served, self.with_body(key)):
            self._announce_body(other)  # Their body may have been dropped until now.
        return replace(new, head=replace(new.head, key=key), digest=digest, size=draft.size)

    def _replaced_by(
        self, new: Stored | None, olds: list[Stored], names: Iterable[bytes]
    ) -> list[Stored]:
        """As they are now: they may have been renewed or removed during the fetch."""
        ids = [old.head.id for old in olds]
        if new:
            named = filter(None, map(self._by_name.get, names))
            ids += [new.head.id, *(one for one in named if self.rows[one].lineage == new.lineage)]
        return [self.rows[one] for one in dict.fromkeys(ids) if one in self.rows]

    def _renew(self, old: Stored, head: Head) -> Stored:
        was = old.head
        head = replace(head, name=was.name, key=was.key)
        head = replace(head, modified_s=was.modified_s, reuses_tags=was.reuses_tags)
        self.rows[was.id] = new = replace(old, head=head)
        variants = self._by_resource[was.resource]
        self._by_resource[was.resource] = tuple(new if one is old else one for one in variants)
        # Users ask about a response with no lifetime each time, so they need not all be told.
        if was.lifetime_s or head.lifetime_s or was.grace_s != head.grace_s:
            self._announce(was.id)
        return new

    def _note_change(self, origin: bytes, seen_s: float) -> None:
        before_s = self.changed_s.get(origin, 0.0)
        self.changed_s[origin] = max(min(before_s, self.now_s()), seen_s)

    def _add(self, stored: Stored) -> None:
        head = stored.head
        self.rows[head.id] = stored
        if head.key:
            self._by_key.setdefault(head.key, {})[head.id] = None
        if self.is_served(stored):
            self._by_resource[head.resource] = (*self._by_resource.get(head.resource, ()), stored)
            if head.name:
                self._by_name[head.name] = head.id

    def _take_out(self, stored: Stored) -> None:
        head = stored.head
        del self.rows[head.id]
        if head.key:
            del self._by_key[head.key][head.id]
            if not self._by_key[head.key]:
                del self._by_key[head.key]
        if self.is_served(stored):
            variants = self._by_resource.pop(head.resource)
            if others := tuple(one for one in variants if one is not stored):
                self._by_resource[head.resource] = others
            if self._by_name.pop(head.name, None):
                self._changes.files[head.name] = None
        self._announce(head.id)

    def _keep_for_readers(self, old: Stored, *, may_return: bool) -> None:
        key = old.head.key
        if key and key not in self._by_key and key not in self._former:
            self._former[key] = _FormerBody(name := unlisted_name(old.head.name, key), may_return)
            self._announce_body(replace(old, head=replace(old.head, name=name)))
            self.bodies.on_used([key])

    def _end_former(self, key: bytes) -> None:
        name, may_return = self._former.pop(key)
        self._changes.files[name] = None
        if may_return:
            self._changes.may_return.add(name)
        self._release(key)

    def _release(self, key: bytes) -> None:
        if key not in self._by_key and key not in self._former:
            self.bodies.remove(key)

    def _announce(self, head_id: HeadId) -> None:
        stored = self.rows.get(head_id)
        self._changes.heads[head_id] = stored.head if stored else None
        self._unsaved.add(head_id)

    def _announce_body(self, stored: Stored) -> None:
        if (head := stored.head).name:
            body = self.bodies.by_key.get(head.key)
            fingerprint = body.fingerprint if body else (stored.size, 0, 0, 0)
            file = Digested(head.name, fingerprint, stored.digest, head.modified_s)
            self._changes.files[head.name] = file


def _essence(head: Head) -> tuple[object, ...]:
    """Two heads that agree in this lead a client to the same bytes."""
    return head.id, head.status, head.key, head.next_resource
