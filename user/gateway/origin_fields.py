"""The header fields with which a client gets an origin's response."""

import functools
import re

from srds.common.http.messages import http_date
from srds.common.origin.fields import unix_time
from srds.common.origin.head import fields_of
from srds.common.store.catalogue import Entry
from srds.common.store.digest import NO_DIGEST
from srds.common.wire.origin_messages import Resolution, Use
from srds.user.gateway.conditions import Version
from srds.user.gateway.file_response import ALWAYS_ASK, SANDBOX, Description
from srds.user.gateway.media_types import media_type

_SPELLINGS = {"etag": "ETag", "www-authenticate": "WWW-Authenticate"}
_OF_THE_BODY = ("Content-Type", "Content-Encoding", "Content-Language")  # A 304 has none of these.
_MAY_HAVE_SCRIPTS = re.compile(r"html|xml|xsl|multipart", re.IGNORECASE)


def response_fields(resolution: Resolution, now_s: float) -> dict[str, str]:
    """The origin's own, and what a cache must add. `now_s` is by the server's clock."""
    head = resolution.head
    fields = _spelt(head.lines) | {"Srds-Digest": NO_DIGEST}
    if resolution.use is Use.STORED or "Age" not in fields:
        fields["Age"] = str(max(0, round(now_s - head.made_s)))
    if "Content-Type" not in fields and head.status == 200:
        fields["Content-Type"] = media_type(resolution.path.encode())
    if _MAY_HAVE_SCRIPTS.search(fields.get("Content-Type", "")):
        own = fields.get("Content-Security-Policy")
        fields["Content-Security-Policy"] = f"{own}, {SANDBOX}" if own else SANDBOX
    if resolution.moved_s is not None:
        # Its lifetime is that of the last URL. The client's own may soon lead elsewhere.
        fields.pop("Expires", None)
        fields["Cache-Control"] = f"private, {ALWAYS_ASK}" + ", no-store" * (
            resolution.use is Use.PASSING
        )
    elif head.guessed:  # A client that guessed for itself would not learn when the guess ends.
        fields.setdefault("Cache-Control", ALWAYS_ASK)
    return fields


def described(resolution: Resolution, entry: Entry, fields: dict[str, str]) -> Description:
    """For a stored 200. Other content has another tag and a later date, also where a redirect
    has moved on: what two URLs call their versions may be alike."""
    fields["Srds-Digest"] = f'"{entry.digest.hex()}"'
    if resolution.moved_s is not None or resolution.head.reuses_tags or "ETag" not in fields:
        fields["ETag"] = fields["Srds-Digest"]
    modified_s = max(resolution.head.modified_s, resolution.moved_s or 0)
    if (stated_s := _date_s(fields.get("Last-Modified", ""))) < modified_s:
        fields["Last-Modified"] = http_date(modified_s)
    of_the_body = {n: fields.pop(n) for n in list(fields) if n in _OF_THE_BODY}
    version = Version(fields["ETag"], max(modified_s, stated_s), entry.size)
    return Description(version, fields, of_the_body | {"Accept-Ranges": "bytes"})


@functools.lru_cache(1024)
def _spelt(lines: str) -> dict[str, str]:
    return {_SPELLINGS.get(name) or name.title(): value for name, value in fields_of(lines).items()}


@functools.lru_cache(1024)
def _date_s(date: str) -> int:
    return unix_time(date) or 0
