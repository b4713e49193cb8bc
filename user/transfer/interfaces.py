"""What a transfer needs from the user that it runs in."""

from collections.abc import Collection, Iterator
from typing import Protocol

from srds.common.model.settings import Tuning
from srds.common.store.catalogue import Catalogue
from srds.common.wire.messages import WireMessage
from srds.common.wire.packing import Buffer
from srds.user.transfer.reader import Reader


class Host(Protocol):
    """The node's name, clock and links, and the limits that all its transfers share."""

    name: str
    now: float
    tuning: Tuning

    def send(self, peer: str, message: WireMessage, payload: Buffer = b"") -> None: ...
    def beat_soon(self) -> None: ...
    def complain(self, text: str) -> None: ...
    def why_no_path(self) -> str: ...
    def may_ask(self, key: bytes, besides: int, *, ahead: bool) -> bool: ...
    def room_bytes(self, reader: Reader) -> int: ...
    def blame(self, helper: str, key: bytes, coded_with: Collection[bytes]) -> None: ...


class Upstream(Protocol):
    """The way to the server. `paths` are the relays that reach it."""

    @property
    def paths(self) -> Collection[str]: ...
    @property
    def ask_ids(self) -> Iterator[int]: ...
    @property
    def catalogue(self) -> Catalogue: ...
    @property
    def behind(self) -> bool: ...
    def tell_holdings(self) -> None: ...
