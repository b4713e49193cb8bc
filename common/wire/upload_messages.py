"""The messages with which users help their neighbours. `AskUpload` is in messages.py."""

from typing import Annotated

from msgspec import Meta

from srds.common.wire.fields import Count, Key, Name, StripeId, Tagged

MAX_KEPT = 1024
MAX_OPEN_UPLOADS = 512
"""How many `AskUpload`s a helper may have yet to answer, through each of its relays."""

_Stripes = Annotated[tuple[StripeId, ...], Meta(max_length=MAX_KEPT)]
_FRAME_S, _LEAST_FRAME_BYTES = 0.08, 4096


class Upload(Tagged, frozen=True):
    """A helper's answer to `AskUpload`, sent to the relay that asked.

    The payload is that of the frame. It is empty if the helper lacks any of the terms. `fill`
    repeats the frame's own flag, so that the bytes are counted as filling.
    """

    ticket: Count
    payload_bytes: Count
    fill: bool = False


class Kept(Tagged, frozen=True):
    """Which stripes became whole among a helper's downloads, and which have left them.

    It goes through one relay at a time, so that it stays in order. When that relay changes, or
    was out of reach, the user starts `anew`: the server then forgets what it was told before.
    """

    node: Name
    whole: _Stripes
    gone: _Stripes
    anew: bool = False


class Keep(Tagged, frozen=True):
    """The helper `node` is to fetch this stripe from its neighbours, and keep it for all of them.
    If it is `relieved` instead, another helper has done so, and its own copy may go first."""

    node: Name
    stripe: StripeId
    relieved: bool = False


class Blame(Tagged, frozen=True):
    """A helper sent wrong bytes of this file. The user `node` who got them tells the server, and
    the server passes it on with the helper as `node`, so that the helper checks its disk."""

    node: Name
    helper: Name
    key: Key


def upload_frame_bytes(bytes_per_s: float) -> float:
    """The most for one frame on an uplink of this rate. The helper's own asks and credits wait
    behind a frame, so it is short in time."""
    return max(bytes_per_s * _FRAME_S, _LEAST_FRAME_BYTES)
