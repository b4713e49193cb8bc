"""Takes over the copies that release 0.3.0 stored from origins, once. No body is moved."""

import contextlib
from collections.abc import Mapping
from pathlib import Path
from urllib.parse import quote

from blake3 import blake3
from msgspec import Struct
from msgspec.structs import replace

from srds.common.model.packing import pack
from srds.common.origin.caching import head_of, may_store
from srds.common.origin.head import OriginRequest
from srds.common.origin.urls import former_resource
from srds.common.store.record_log import TableLog
from srds.common.store.storage import DiskFolder
from srds.server.library.digests import Digested
from srds.server.origin.bodies import StoredBody, bodies_log
from srds.server.origin.stored import Row, Stored, responses_log

_FILE = "origin-files"
_INDEX = b"index.html"
_TEXTS, _GZIP = (b".html", b".json", b".txt", b".xml"), b"\x1f\x8b"


class _Freshness(Struct, array_like=True):
    etag: str
    last_modified: str
    cache_control: str
    expires: str
    asked_s: float
    made_s: float
    lifetime_s: float


class _Copy(Struct, array_like=True):
    """`request` is a hash of its URL, and for a folder's page also of all origins."""

    file: Digested
    request: bytes
    freshness: _Freshness
    replaced_s: float

    @property
    def body_name(self) -> str:
        return blake3(self.file.digest + self.file.name).hexdigest(16)


class _OldRow(Struct, array_like=True):
    name: bytes
    copy: _Copy | None


def migrate(state: Path, origins: Mapping[str, str]) -> None:
    """The old log goes last, so a migration that is interrupted starts again."""
    folder = DiskFolder(state)
    if not folder.fingerprint(_FILE):
        return
    old_rows = TableLog(folder, _FILE, b"SRDO\1", _OldRow).read()
    copies = list(filter(None, {row.name: row.copy for row in old_rows}.values()))
    copies = [copy for copy in copies if _was_right(copy, state)]
    changed_s = max((copy.replaced_s for copy in copies), default=0.0)
    stored = [_converted(copy, origins, changed_s) for copy in copies]
    bodies = [StoredBody(copy.file.key, copy.body_name, copy.file.fingerprint) for copy in copies]
    rows = [Row(one.head.id, one) for one in stored]
    bodies_log(state).save(bodies, len(bodies), bodies)
    responses_log(state).save(rows, len(rows), rows)
    folder.remove(_FILE)


def _was_right(copy: _Copy, state: Path) -> bool:
    """That release also stored private responses for a moment, and text that came as gzip."""
    if copy.file.name.endswith(_TEXTS):
        with contextlib.suppress(OSError), open(state / "origin" / copy.body_name, "rb") as body:
            if body.read(len(_GZIP)) == _GZIP:
                return False
    return may_store({}, 200, {"cache-control": copy.freshness.cache_control})


def _converted(copy: _Copy, origins: Mapping[str, str], changed_s: float) -> Stored:
    file, old = copy.file, copy.freshness
    origin, _, path = file.name.partition(b"/")
    root, resource = origins.get(origin.decode(), ""), copy.request
    fields = {
        "etag": old.etag,
        "last-modified": old.last_modified,
        "cache-control": old.cache_control,
        "expires": old.expires,
    }
    page = path.removesuffix(_INDEX)
    if copy.request == blake3(pack((root + quote(page), sorted(origins.items())))).digest(8):
        # Its links were rewritten already, so it must not be rewritten again, or confirmed.
        control = f"{old.cache_control}, no-transform".removeprefix(", ")
        fields |= {"etag": "", "last-modified": "", "cache-control": control}
        fields["content-type"] = "text/html"
        path, resource = page, former_resource(root, quote(page))
    target, fields = quote(path), {name: value for name, value in fields.items() if value}
    head = head_of(root + target, {}, 200, fields, old.asked_s, old.asked_s)
    doubted = head.guessed and (old.asked_s < changed_s or not head.lifetime_s)
    head = replace(
        head,
        resource=resource,
        made_s=old.made_s,
        lifetime_s=0 if doubted else old.lifetime_s,
        name=file.name,
        key=file.key,
        modified_s=file.modified_s,
    )
    request = OriginRequest(origin, target, {})
    return Stored(head, request, root, resource, "", file.digest, file.fingerprint[0])
