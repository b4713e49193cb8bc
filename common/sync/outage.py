"""Whether the server is known to be out of a node's reach, and since when."""

import contextlib
import math
from collections.abc import Callable
from typing import Literal

from msgspec import Struct

from srds.common.model.packing import FormatError, pack, unpack
from srds.common.model.text import utc_time
from srds.common.net.node import Node
from srds.common.store.storage import Folder, load
from srds.common.wire.messages import Offer

_FILE = "outage"
_REDIAL_S = 1.0  # A link that has only lost its session is back within this time.
_REJOIN_S = 2.0  # After a restart in an outage, the neighbours find this node within this time.


class _StoredOutage(Struct):
    format: Literal[1]
    since_s: float


class Outage:
    """It `is_known` once each node above has said that the server is away, or is itself gone.
    From then on it `has_begun`, even while a link that restarts puts it in doubt again.
    `since_s` is a Unix time by this host's clock, and outlasts a restart. `linked` has the nodes
    above that reach the server, each with the serial of its catalogue, or 0.
    """

    def __init__(self, node: Node, state: Folder, wall_s: Callable[[], float]) -> None:
        self.is_known, self.since_s = False, 0.0
        self._node, self._state, self._wall_s = node, state, wall_s
        self.linked: dict[str, int] = {}
        self._offers: dict[str, Offer] = {}
        self._gone_at: dict[str, float] = {}  # When a link that is down stops being in doubt.
        with contextlib.suppress(FormatError):
            self.since_s = unpack(load(state, _FILE), _StoredOutage).since_s
        self.has_begun = bool(self.since_s)

    @property
    def seconds(self) -> float:
        """For how long it has lasted, or 0 if none is known."""
        return min(max(self._wall_s() - self.since_s, _REDIAL_S), 1e9) if self.is_known else 0.0

    def on_offer(self, path: str, offer: Offer) -> None:
        was_linked, self._offers[path] = bool(self.linked), offer
        self.linked = {path: one.catalogue for path, one in self._offers.items() if one.linked}
        if offer.linked:
            self._end()
        elif was_linked and not self.linked:
            self.since_s = self._wall_s()

    def lose(self, path: str) -> None:
        if path in self._offers:
            self.on_offer(path, Offer(False, 0))
            del self._offers[path]
        node, down_at = self._node, self._node.now
        if not self.has_begun and (link := node.links.get(path)):
            # A node that reloads or restarts ends its sessions at once, and is soon back.
            down_at = max(down_at, link.in_doubt_until)
        self._gone_at[path] = down_at + _REDIAL_S

    def work(self) -> float:
        """Returns the seconds until a doubt ends."""
        if self.linked:
            return math.inf
        node, offers = self._node, self._offers
        # Nodes start in any order, so a new link too has its timeout and a second attempt.
        patience_s = _REJOIN_S if self.has_begun else node.tuning.link_timeout_s + _REDIAL_S
        first_at = node.now + patience_s
        down = [path for path, link in node.links.items() if link.dialled and path not in offers]
        known_at = max((self._gone_at.setdefault(path, first_at) for path in down), default=0.0)
        was_known = self.is_known
        self.is_known = node.now >= known_at and all(one.away_s for one in offers.values())
        if self.is_known and not was_known:
            self._begin()
        return known_at - node.now if known_at > node.now else math.inf

    def _begin(self) -> None:
        told_s = min((offer.away_s for offer in self._offers.values()), default=0.0)
        self.since_s = self.since_s or self._wall_s() - told_s
        self._node.beat_soon()
        if not self.has_begun:
            self._node.log.warning("cut off from the server since %s", utc_time(self.since_s))
            self.has_begun = True
            with contextlib.suppress(OSError):  # Then a restart only forgets since when.
                self._state.save(_FILE, pack(_StoredOutage(1, self.since_s)))

    def _end(self) -> None:
        if self.has_begun:
            self._node.log.info("the server is back")
            self._state.remove(_FILE)
        self.is_known, self.since_s, self.has_begun = False, 0.0, False
