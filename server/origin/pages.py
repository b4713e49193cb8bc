"""Leads the links of an origin's folder pages through the gateway, as pip and uv need."""

import html
import re
from collections.abc import Mapping
from urllib.parse import urljoin

MAX_PAGE_BYTES = 64 << 20  # A page is rewritten in memory. PyPI's largest have about half of this.
_LINK = re.compile(rb"""(\shref\s*=\s*)(?:"([^"]*)"|'([^']*)'|([^\s"'>]+))""", re.IGNORECASE)


def with_local_links(page: bytes, url: str, name: bytes, origins: Mapping[str, str]) -> bytes:
    """The page that came from `url` and is served as `name`. Links into any of the origins
    become relative, so that they hold at every user, under any host name and prefix."""
    to_top = "../" * name.count(b"/")
    longest_first = sorted(origins.items(), key=lambda origin: -len(origin[1]))

    def local(link: re.Match[bytes]) -> bytes:
        written = html.unescape(link[link.lastindex or 0].decode(errors="surrogateescape"))
        try:
            target = urljoin(url, written.strip())
        except ValueError:
            return link[0]
        for origin, root in longest_first:
            if target.startswith(root):
                target = f"{to_top}{origin}/{target.removeprefix(root)}"
                break
        return b'%s"%s"' % (link[1], html.escape(target).encode(errors="surrogateescape"))

    return _LINK.sub(local, page)
