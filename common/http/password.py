"""The optional password of a node's HTTP routes: reading it, presenting it and checking it."""

import base64
import hmac
from pathlib import Path

from srds.common.model.errors import InputError
from srds.common.model.text import quoted
from srds.common.model.typed_text import read_text

CHALLENGE = 'Basic realm="srds", charset="UTF-8"'
_MAX_CHARACTERS = 1024


def read_password(path: Path) -> str:
    """The file's one line, without the space around it."""
    password = read_text(path).strip()
    if not password:
        raise InputError(f"the password file {quoted(path)} is empty")
    if not password.isprintable() or len(password) > _MAX_CHARACTERS:
        raise InputError(
            f"the password file {quoted(path)} must hold one line of printable text, "
            f"of at most {_MAX_CHARACTERS} characters"
        )
    return password


def authorization(password: str) -> str:
    """The header that presents it. Basic, unlike Bearer, can carry any character."""
    return "Basic " + base64.b64encode(f"srds:{password}".encode()).decode()


def is_authorized(header: str, password: str) -> bool:
    """Whether the header has the password as a Bearer token, or as Basic under any user name."""
    scheme, _, credentials = header.partition(" ")
    given = credentials.strip(" ").encode("latin-1")
    if scheme.lower() == "basic":
        try:
            given = base64.b64decode(given, validate=True).partition(b":")[2]
        except ValueError:
            return False
    elif scheme.lower() != "bearer":
        return False
    return hmac.compare_digest(given, password.encode())
