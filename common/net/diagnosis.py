"""Faults that no frame reports: why a link does not come up, and a lack of descriptors.

ZeroMQ retries a failed connection for ever and says nothing, so a node looks for itself.
"""

import math

from srds.common.model.errors import MORE_DESCRIPTORS
from srds.common.net.descriptors import are_descriptors_short, descriptor_limit
from srds.common.net.node import Node
from srds.common.net.transport import Contact, Transport

_PERIOD_S = 0.5
_NAMES_SHOWN = 3
_SAME_KEYS = "give both their keys from one `srds init`, or both --insecure"
_CAUSES = {
    Contact.NO_HOST: "its host name is not known: correct [addresses] in the configuration",
    Contact.NO_CONNECTION: (
        "nothing listens there: start it, or correct [addresses] in the configuration or a firewall"
    ),
    Contact.CONNECTED: (
        "the port is open but silent: see whether that node runs, and correct the address if not"
    ),
    Contact.STRANGER: f"what listens there has another key: correct the address, or {_SAME_KEYS}",
    Contact.REFUSED: f"it refuses this node's key: {_SAME_KEYS}",
    Contact.ADMITTED: "it admits this node but does not answer: give it the current srds.toml",
}


class Diagnosis:
    """Tells the node of each fault for as long as it lasts."""

    def __init__(self, node: Node, transport: Transport) -> None:
        self._node, self._transport = node, transport
        self._due_at = self._turned_away_at = -math.inf
        self._turned_away = 0
        self._down_since: dict[str, float] = {}

    def look(self) -> None:
        node = self._node
        if node.now < self._due_at:
            return
        self._due_at = node.now + _PERIOD_S
        if are_descriptors_short():
            limit = descriptor_limit()
            node.complain(f"too few file descriptors ({limit}): {MORE_DESCRIPTORS}", "/descriptors")
        else:
            self._look_up()
        self._look_down()

    def _look_up(self) -> None:
        """Nodes start in any order, so a link has the link timeout in which to come up."""
        node = self._node
        for peer, address in self._transport.addresses.items():
            if node.links[peer].up:
                self._down_since.pop(peer, None)
                continue
            down_s = node.now - self._down_since.setdefault(peer, node.now)
            cause = _CAUSES.get(self._transport.contacts.get(peer, Contact.ANSWERED))
            if cause and down_s > node.tuning.link_timeout_s:
                node.complain(f"no link to {peer} at {address}: {cause}", peer)

    def _look_down(self) -> None:
        """One failure may be a damaged frame. A node with the wrong keys fails again and again."""
        node, count = self._node, self._transport.turned_away
        recent = node.now - self._turned_away_at < 3 * node.tuning.link_timeout_s
        if count > self._turned_away:
            self._turned_away, self._turned_away_at = count, node.now
            if recent:
                node.complain(self._about_strangers(), "/strangers")
        elif not recent:
            node.withdraw_complaint("/strangers")

    def _about_strangers(self) -> str:
        absent = [k.peer for k in self._node.links.values() if not k.dialled and not k.up]
        who = f", perhaps {' or '.join(absent)}" if 0 < len(absent) <= _NAMES_SHOWN else ""
        return (
            f"a node with the wrong keys tries to connect{who}: "
            f"{_SAME_KEYS}, and see that it dials the right address"
        )
