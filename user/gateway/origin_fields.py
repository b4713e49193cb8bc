"""The header fields with which a client gets an origin's response."""

import functools
import re

from srds.common.http.messages import http_date
from srds.common.origin.fields import unix_time
from srds.common.store.catalogue import Entry
from srds.common.store.digest import NO_DIGEST
from srds.common.wire.origin_messages import Resolution, Use
from srds.user.gateway.conditions import Version
from srds.user.gateway.file_response import ALWAYS_ASK, SANDBOX, Description
from srds.user.gateway.media_types import media_type

_SPELLINGS = {"etag": "ETag", "www-authenticate": "WWW-Authenticate"}
_OF_THE_BODY = ("Content-Type", "Content-Encoding", "Content-Language")  # A 304 has none of these.
_REMEMBERED = 4096  # Making a description is a fifth of a small hit's time.
_MAY_HAVE_SCRIPTS = re.compile(r"html|xml|xsl|multipart", re.IGNORECASE)


def describe_response(resolution: Resolution, entry: Entry | None, now_s: float) -> Description:
    """The origin's own fields, and what a cache must add. `now_s` is by the server's clock."""
    version, lasting, of_the_body = (_remembered if entry else _without_age)(resolution, entry)
    headers = dict(lasting)
    if resolution.use is Use.STORED or "Age" not in headers:
        headers["Age"] = str(max(0, round(now_s - resolution.head.made_s)))
    return Description(version, headers, of_the_body)


def _without_age(resolution: Resolution, entry: Entry | None) -> Description:
    head = resolution.head
    fields = {_SPELLINGS.get(name) or name.title(): value for name, value in head.fields.items()}
    fields["Srds-Digest"] = f'"{entry.digest.hex()}"' if entry else NO_DIGEST
    if "Content-Type" not in fields and head.status == 200:
        fields["Content-Type"] = media_type(resolution.path.encode())
    if _MAY_HAVE_SCRIPTS.search(fields.get("Content-Type", "")):
        own = fields.get("Content-Security-Policy")
        fields["Content-Security-Policy"] = f"{own}, {SANDBOX}" if own else SANDBOX
    if resolution.moved_s is not None:
        # Its lifetime is that of the last URL. The client's own may soon lead elsewhere.
        fields.pop("Expires", None)
        no_store = ", no-store" if resolution.use is Use.PASSING else ""
        fields["Cache-Control"] = f"private, {ALWAYS_ASK}{no_store}"
    elif head.guessed:  # A client that guessed for itself would not learn when the guess ends.
        fields.setdefault("Cache-Control", ALWAYS_ASK)
    of_the_body = {name: fields.pop(name) for name in _OF_THE_BODY if name in fields}
    if not entry or head.status != 200:
        return Description(Version("", 0, 0), fields, of_the_body)
    version = _set_validators(resolution, entry, fields)
    return Description(version, fields, of_the_body | {"Accept-Ranges": "bytes"})


_remembered = functools.lru_cache(_REMEMBERED)(_without_age)


def _set_validators(resolution: Resolution, entry: Entry, fields: dict[str, str]) -> Version:
    """Other content has another tag and a later date, also where a redirect has moved on: what
    two URLs call their versions may be alike."""
    if resolution.moved_s is not None or resolution.head.reuses_tags or "ETag" not in fields:
        fields["ETag"] = fields["Srds-Digest"]
    modified_s = max(resolution.head.modified_s, resolution.moved_s or 0)
    if (stated_s := unix_time(fields.get("Last-Modified", "")) or 0) < modified_s:
        fields["Last-Modified"] = http_date(modified_s)
    return Version(fields["ETag"], max(modified_s, stated_s), entry.size)
