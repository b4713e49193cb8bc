"""Brings one name up to date with its origin. This is slow work, done beside the server's loop."""

from collections.abc import Iterator, Mapping

from blake3 import blake3

from srds.common.model.errors import SrdsError
from srds.common.model.text import human_bytes, quoted
from srds.common.wire.origin_messages import listed_name
from srds.common.wire.packing import pack
from srds.server.origin.freshness import Freshness, Reuse
from srds.server.origin.pages import MAX_PAGE_BYTES, with_local_links
from srds.server.origin.store import OriginStore, Stored, StoreError
from srds.server.origin.upstream import OriginError, Reply, Upstream

_PATIENCE_WITH_A_COPY_S = 8.0  # Then the copy is served, well before pip gives up at 15 s.


class IsFolderError(SrdsError):
    """The origin redirects this name to itself with a slash. A client must do the same, or it
    would misread the page's relative links."""


class Fetcher:
    """`origins` has each origin's URL, and `credentials` its Authorization header."""

    def __init__(
        self, origins: Mapping[str, str], credentials: Mapping[str, str], store: OriginStore
    ) -> None:
        self._origins, self._store = origins, store
        self._upstreams = {
            name.encode(): Upstream(url, credentials.get(name, "")) for name, url in origins.items()
        }

    def serves(self, name: bytes) -> bool:
        """Whether this names something below an origin's URL, however the origin reads paths."""
        origin, *parts = listed_name(name).split(b"/")
        plain = {b"", b".", b".."}.isdisjoint(parts) and b"\0" not in name and b"\\" not in name
        return origin in self._upstreams and bool(parts) and plain

    def copy_of(self, name: bytes) -> Stored | None:
        """The stored copy, unless it came from another URL."""
        stored = self._store.get(listed_name(name))
        return stored if stored and stored.request == self._request(name) else None

    def fetch(self, name: bytes, asked_s: float, *, end_to_end: bool) -> Stored | None:
        """None if the origin has no such file. Raises OriginError, StoreError or IsFolderError.

        With `end_to_end`, any cache on the way is asked to check its own copy too.
        """
        origin, _, path = name.partition(b"/")
        upstream, old = self._upstreams[origin], self.copy_of(name)
        kept = old.freshness if old and old.freshness.reuse is not Reuse.NONE else Freshness()
        headers = kept.conditions() | ({"Cache-Control": "max-age=0"} if end_to_end else {})
        patience_s = _PATIENCE_WITH_A_COPY_S if old and kept.reuse is Reuse.FREE else None
        with upstream.get(path, headers, patience_s) as reply:
            status, fields = reply.response.status, reply.response.headers
            if status in (404, 410):
                return None
            if reply.url == upstream.url_of(path + b"/"):
                raise IsFolderError
            if status == 200:
                freshness = Freshness.of(fields, asked_s, Freshness(), reply.limit_s)
                return self._store_body(name, reply, freshness, _whole(upstream, path, reply))
            if not (status == 304 and old and kept.conditions()):
                cure = ": see --origin-credentials" if status in (401, 403) else ""
                raise OriginError(f"answered {status}{cure}")
            renewed = self._store.renew(old, Freshness.of(fields, asked_s, kept, reply.limit_s))
        return renewed or self.fetch(name, asked_s, end_to_end=end_to_end)

    def _store_body(
        self, name: bytes, reply: Reply, freshness: Freshness, chunks: Iterator[bytes]
    ) -> Stored:
        fields, length = reply.response.headers, reply.length
        is_html = "html" in fields.get("content-type", "").lower()
        # Other files may be named in an index with their hashes, so only folders' pages change.
        if name.endswith(b"/") and is_html:
            page = with_local_links(_page(name, chunks), reply.url, name, self._origins)
            length, chunks = len(page), iter([page])
        return self._store.put(listed_name(name), self._request(name), freshness, length, chunks)

    def _request(self, name: bytes) -> bytes:
        """A folder's page also depends on the other origins, through its links."""
        origin, _, path = name.partition(b"/")
        others = sorted(self._origins.items()) if name.endswith(b"/") else []
        return blake3(pack((self._upstreams[origin].url_of(path), others))).digest(8)


def _whole(upstream: Upstream, path: bytes, reply: Reply) -> Iterator[bytes]:
    """The body, which ends without an error only if it is certain to be whole."""
    size, ends_by_closing = 0, reply.length is None and not reply.response.chunked
    for chunk in reply.chunks():
        size += len(chunk)
        yield chunk
    if ends_by_closing:
        upstream.confirm_end(path, size)


def _page(name: bytes, chunks: Iterator[bytes]) -> bytes:
    page = bytearray()
    for chunk in chunks:
        page += chunk
        if len(page) > MAX_PAGE_BYTES:
            raise StoreError(f"the page {quoted(name)} is over {human_bytes(MAX_PAGE_BYTES)}")
    return bytes(page)
