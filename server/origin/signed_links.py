"""Spares the download of a stored body whose origin redirects to a newly signed URL each time.

A tag holds for one URL only. It is tried at another if the same request led to both, and they
differ only in a query that has a signature. The new URL must still confirm it with a 304.
"""

import re

from srds.common.model.lru import Lru
from srds.common.origin.head import HeadId
from srds.common.origin.urls import resource_of, without_query
from srds.server.origin.hop import Hop
from srds.server.origin.store import OriginStore
from srds.server.origin.stored import Stored

_SIGNATURE = re.compile(r"[?&][\w-]*(sig|signature|token|jwt|hmac)=", re.IGNORECASE)
_MAX_LINKS = 50_000


class SignedLinks:
    def __init__(self, store: OriginStore) -> None:
        self._store, self._latest = store, Lru[bytes, HeadId](_MAX_LINKS)

    def note(self, hop: Hop, stored: Stored) -> None:
        if link := _link(hop):
            self._latest.put(link, stored.head.id)

    def earlier(self, hop: Hop) -> tuple[Stored | None, dict[str, str]]:
        """The response of the last such URL, and the condition that asks whether it holds here."""
        stored = self._store.rows.get(self._latest.get(_link(hop)) or (b"", b""))
        if stored and stored.head.status == 200 and not stored.head.reuses_tags:
            tag = stored.head.fields.get("etag", "")
            if tag.startswith('"'):  # A weak one does not vouch for the bytes.
                return stored, {"if-none-match": tag}
        return None, {}


def _link(hop: Hop) -> bytes:
    """Empty unless a redirect has led to a signed URL."""
    if hop.target == hop.request.target or not _SIGNATURE.search(hop.url):
        return b""
    return resource_of(hop.request.origin, f"{hop.request.target} {without_query(hop.url)}")
