"""Origins as people give them: NAME=URL, and the file of their credentials."""

import base64
import re
from collections.abc import Collection, Iterable
from pathlib import Path
from urllib.parse import quote, urlsplit

from srds.common.model.errors import InputError
from srds.common.model.network import Network
from srds.common.model.settings import Settings, Tuning
from srds.common.model.text import quoted, suggestion
from srds.common.model.typed_text import read_text
from srds.common.model.units import CacheSize

_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,63}")
_BEARER = re.compile(r"bearer +([!-~]+)", re.IGNORECASE)
_EXAMPLE = "debian=https://deb.debian.org/debian"
URL_CHARACTERS = "%/:=&?~+!$,;'@()*[]"
"""What needs no quoting in a whole URL, besides letters, digits and `_.-`."""


def parse_origins(given: Iterable[str]) -> dict[str, str]:
    """Each origin's URL, which ends with a slash."""
    origins: dict[str, str] = {}
    for text in given:
        name, _, url = (part.strip() for part in text.partition("="))
        if re.search(r"//[^/]*@", text):  # Said first, so that no message shows the password.
            raise InputError(
                "an origin's URL may not hold a password, since every node gets the "
                "configuration: use --origin-credentials"
            )
        if not url or not _NAME.fullmatch(name):
            raise InputError(
                f"the origin {quoted(text)} is not NAME=URL, with a name of letters, digits, dots "
                f"and dashes: write it like {_EXAMPLE}"
            )
        if name in origins:
            raise InputError(f"there are two origins named {quoted(name)}")
        origins[name] = _folder_url(name, url)
    return origins


def name_in(entry: str) -> str:
    """The origin that NAME=URL, or a line of credentials, is about."""
    return entry.partition("=")[0].strip()


def _folder_url(name: str, url: str) -> str:
    try:
        parts = urlsplit(url)
        usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        usable = False
    if not usable or "?" in url or "#" in url or re.search(r"\s", parts.netloc):
        raise InputError(
            f"the origin {quoted(name)} needs an http:// or https:// URL with no query, "
            f"not {quoted(url)}"
        )
    path = quote(parts.path.rstrip("/"), safe=URL_CHARACTERS, errors="surrogateescape")
    return f"{parts.scheme}://{parts.netloc.lower()}{path}/"


def _require_origin(name: str, origins: Collection[str], where: str) -> None:
    if name not in origins:
        known = suggestion(name, origins) if origins else "give one with --origin"
        raise InputError(f"{where}: there is no origin {quoted(name)}: {known}")


def check_open_origins(tuning: Tuning) -> None:
    for name in tuning.open_origins:
        _require_origin(name, parse_origins(tuning.origins), "--open-origin")


def check_origin_caches(settings: Settings, network: Network, tuning: Tuning) -> None:
    """With an origin the library has no size of its own, so a share of it would mean nothing."""
    if not tuning.origins:
        return
    for text in {*(own or settings.cache for own in network.caches), settings.relay_cache}:
        if (size := CacheSize.parse(text)).amount and size.unit != "bytes":
            raise InputError("with an origin, give every cache in bytes, such as --cache 20GB")


def read_credentials(path: Path | None, tuning: Tuning) -> dict[str, str]:
    """The Authorization header of each origin that the file names. No error shows a secret."""
    if not path:
        return {}
    headers, origins = {}, parse_origins(tuning.origins)
    for number, line in enumerate(read_text(path).splitlines(), 1):
        if not line.strip() or line.lstrip().startswith("#"):
            continue
        name, _, secret = (part.strip() for part in line.partition("="))
        where, bearer = f"{quoted(path)}, line {number}", _BEARER.fullmatch(secret)
        if not _NAME.fullmatch(name) or not (bearer or ":" in secret):
            raise InputError(f"{where}: write NAME=USER:PASSWORD, or NAME=Bearer TOKEN")
        _require_origin(name, origins, where)
        basic = base64.b64encode(secret.encode(errors="surrogateescape")).decode()
        headers[name] = f"Bearer {bearer[1]}" if bearer else f"Basic {basic}"
    return headers
