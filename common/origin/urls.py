"""An origin's URLs: what identifies a response, and what its body is called in the catalogue."""

import re
from urllib.parse import quote, unquote_to_bytes

from blake3 import blake3

from srds.common.model.packing import pack

MAX_TARGET_CHARACTERS = 8 << 10
MAX_REDIRECTS = 10
_MAX_NAME_BYTES = 2048
_UNLISTED = b"/?"
# Some servers take a backslash for a slash, or pass over what follows a semicolon.
_LEADS_UP = re.compile(rb"(^|[/\\])\.\.($|[/\\;\0])")


def without_query(url: str) -> str:
    return url.partition("?")[0]


def resource_of(origin: bytes, url: str) -> bytes:
    """Origins share no responses, since one may have credentials that another lacks."""
    return blake3(b"%s %s" % (origin, url.encode())).digest(16)


def former_resource(root: str, target: str) -> bytes:
    """Release 0.3.0 stored one copy for all spellings of a path. This identifies such a copy,
    and is empty for a target that no such copy can be the answer to."""
    if "?" in target or "%2f" in target.lower():
        return b""
    return blake3(pack((root + quote(unquote_to_bytes(target)), []))).digest(8)


def target_below(root: str, url: str) -> str | None:
    """The rest of the URL if it lies below the root, however the origin reads paths."""
    target = url.removeprefix(root)
    if target == url or _LEADS_UP.search(unquote_to_bytes(without_query(target))):
        return None
    return target


def is_last_hop(url: str, location: str, *, is_first: bool) -> bool:
    """Whether the response to this URL is the one for the client. `location` is empty unless it
    redirects. A client must itself follow a first redirect that only adds a slash, or it would
    misread the page's links."""
    if not location:
        return True
    return is_first and unquote_to_bytes(location) == unquote_to_bytes(without_query(url)) + b"/"


def path_of(origin: bytes, target: str) -> bytes:
    """The name that pins and excludes are matched against. Many targets may share it."""
    decoded = unquote_to_bytes(without_query(target))[:_MAX_NAME_BYTES].replace(b"\0", b"")
    return b"/".join([origin, *(p for p in decoded.split(b"/") if p not in (b"", b".", b".."))])


def listed_name(origin: bytes, target: str) -> bytes:
    """Empty unless a listing's link to that name would lead to this target again."""
    name = path_of(origin, target)
    is_plain = name == b"%s/%s" % (origin, unquote_to_bytes(target)) and _UNLISTED not in name
    return name if is_plain and "?" not in target and "%2f" not in target.lower() else b""


def unlisted_name(path: bytes, tag: bytes) -> bytes:
    """It lies below the path, so whatever pins that path pins it too."""
    return path + _UNLISTED + tag[:8].hex().encode()


def is_unlisted(name: bytes) -> bool:
    return _UNLISTED in name
