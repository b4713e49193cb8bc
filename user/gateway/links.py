"""Leads the links of an origin's pages through the gateway, as pip, uv and browsers need.

A page is changed as it is sent, so what is stored stays the origin's own. A link that already
leads to the right place is left as it is.
"""

import html
import json
import re
from collections.abc import Mapping
from urllib.parse import urljoin

from srds.common.origin.urls import without_query

_MAX_HELD_BYTES = 64 << 10
_VALUE = rb"""(?:"(?P<double>[^"<]*)"|'(?P<single>[^'<]*)'|(?P<bare>[^\s"'<>]+))"""
_IN_HTML = re.compile(
    rb"(?P<base><base\b[^<>]{0,200}?)?(?P<before>\s(?:href|src)\s{0,9}=\s{0,9})" + _VALUE, re.I
)
_IN_JSON = re.compile(rb'(?P<before>"url"\s{0,9}:\s{0,9})(?P<value>"(?:[^"\\]|\\.){0,8192}")')
_NEEDS_NO_BASE = re.compile(r"#|[a-z][a-z0-9+.-]*:", re.I)


class LinkRewriter:
    """For one page, which came from the URL `source` and is served as `place` below `/files/`.
    `roots` has each origin's URL. New links are relative, so they hold under any host name."""

    def __init__(self, source: str, place: str, roots: Mapping[str, str], *, is_json: bool) -> None:
        origin, _, target = without_query(place).partition("/")
        self._base, self._is_json = source, is_json
        self._is_in_place = source == roots[origin] + target
        self._depth = target.count("/")
        self._longest_first = sorted(roots.items(), key=lambda origin: -len(origin[1]))
        self._held = b""

    def feed(self, chunk: bytes) -> bytes:
        """The page goes on with this. An empty chunk ends it."""
        text = self._held + chunk
        cut = text.rfind(b"}" if self._is_json else b"<") if chunk else len(text)
        cut = max(cut, 0) if len(text) - cut <= _MAX_HELD_BYTES else len(text)
        text, self._held = text[:cut], text[cut:]
        if self._is_json:
            return _IN_JSON.sub(self._in_json, text)
        return _IN_HTML.sub(self._in_html, text)

    def _in_html(self, link: re.Match[bytes]) -> bytes:
        spelt = link["double"] or link["single"] or link["bare"] or b""
        written = html.unescape(spelt.decode(errors="surrogateescape")).strip()
        if link["base"]:  # It goes, and every link after it is written out.
            self._base, self._is_in_place = _joined(self._base, written), False
            return link["base"]
        if (local := self._local(written)) == written:
            return link[0]
        return b'%s"%s"' % (link["before"], html.escape(local).encode(errors="surrogateescape"))

    def _in_json(self, link: re.Match[bytes]) -> bytes:
        try:
            written = json.loads(link["value"])
        except ValueError:
            return link[0]
        local = self._local(written)
        return link[0] if local == written else link["before"] + json.dumps(local).encode()

    def _local(self, written: str) -> str:
        url = written
        if not _NEEDS_NO_BASE.match(written):
            stays_inside = not written.startswith("/") and written.count("..") <= self._depth
            if self._is_in_place and stays_inside:
                return written
            url = _joined(self._base, written)
        for origin, root in self._longest_first:
            if url.startswith(root):
                return f"{'../' * (self._depth + 1)}{origin}/{url.removeprefix(root)}"
        return url


def _joined(base: str, link: str) -> str:
    try:
        return urljoin(base, link)
    except ValueError:
        return link
