"""The messages by which a user learns what a name at an origin stands for."""

from enum import Enum
from typing import Annotated

from msgspec import Meta

from srds.common.wire.fields import Count, Key, Name, Tagged, Text

MAX_NAME_BYTES = 2048
MAX_READING = 4096
Age = Annotated[float, Meta(ge=0, le=1e10)]
"""Seconds."""


class AskName(Tagged, frozen=True):
    """A client has waited `waited_s` for this name. The user repeats this until it is answered.

    `max_age_s` is the age of the oldest copy that the client takes, if it has said.
    """

    node: Name
    id: Count
    name: Annotated[bytes, Meta(max_length=MAX_NAME_BYTES)]
    waited_s: Age
    max_age_s: Age | None


class Outcome(Enum):
    FETCHING = 0
    STORED = 1
    NOT_FOUND = 2
    FAILED = 3
    FOLDER = 4


class NameAnswer(Tagged, frozen=True):
    """If the name is stored, its content is `key`, which is in the catalogue or soon will be.

    That content is `age_s` old, and holds for `fresh_s` more. Unless it is `strict`, it may be
    served for longer while the server is out of reach. `epoch` changes whenever a file of this
    origin does, and answers of another epoch then no longer hold.
    """

    node: Name
    id: Count
    outcome: Outcome
    reason: Text = ""
    key: bytes = b""
    age_s: Age = 0.0
    fresh_s: Age = 0.0
    strict: bool = False
    epoch: float = 0.0


class Reading(Tagged, frozen=True):
    """What a user's clients are reading now. The server keeps those files in its store."""

    node: Name
    keys: Annotated[tuple[Key, ...], Meta(max_length=MAX_READING)]


OriginRequest = AskName | Reading


def listed_name(name: bytes) -> bytes:
    """The catalogue has the page of a folder as that folder's index.html."""
    return name + b"index.html" if name.endswith(b"/") else name
