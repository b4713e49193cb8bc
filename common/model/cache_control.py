"""The Cache-Control header of RFC 9111, as clients and origins send it."""

import re
from collections.abc import Mapping

_DIRECTIVE = re.compile(r'([^\s,=]+)(?:\s*=\s*(?:"([^"]*)"|([^\s,]*)))?')
_MAX_SECONDS = 1 << 31  # Section 1.2.2.


def directives(header: str) -> dict[str, str]:
    """By their names in lower case. Of two with one name, the first counts."""
    found = reversed(_DIRECTIVE.findall(header))
    return {name.lower(): in_quotes or plain for name, in_quotes, plain in found}


def seconds(text: str) -> int | None:
    if not (text.isascii() and text.isdecimal()):
        return None
    return min(int(text.lstrip("0")[:11] or 0), _MAX_SECONDS)


def max_age_s(request_headers: Mapping[str, str]) -> int | None:
    """The age of the oldest copy that a client takes, if it says (5.2.1 and 5.4)."""
    given = directives(request_headers.get("cache-control", request_headers.get("pragma", "")))
    return 0 if "no-cache" in given else seconds(given.get("max-age", ""))
