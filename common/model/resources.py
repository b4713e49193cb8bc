"""The table of what limits a network: every link and medium that has a rate."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

Kind = Literal["uplink", "server link", "user link", "medium"]


class Resource(NamedTuple):
    """`node` is the user whose link it is, or else the relay. Nothing crosses an uplink of 0."""

    kind: Kind
    node: str
    bytes_per_s: float

    def __str__(self) -> str:
        return {
            "uplink": f"the uplink of {self.node}",
            "server link": f"the server's link to {self.node}",
            "user link": f"the link to {self.node}",
            "medium": f"the medium of {self.node}",
        }[self.kind]


class Resources:
    """A resource is known by its place in `table`: each user's uplink, then each relay's server
    link, then those media and links to users that have a rate. Any other does not limit.

    A message uses one resource on its way to its relay, once. Each user then gets a copy of its
    own, and every copy uses the resources on its way from there.
    """

    def __init__(
        self,
        relays: Sequence[str],
        users: Sequence[str],
        *,
        uplinks: Sequence[float],
        server_links: Sequence[float],
        media: Sequence[float | None],
        user_links: Sequence[float | None],
    ) -> None:
        self.table = [Resource("uplink", *one) for one in zip(users, uplinks, strict=True)]
        self.table += [
            Resource("server link", *one) for one in zip(relays, server_links, strict=True)
        ]
        self._first_server_link = len(users)
        self._media = self._add("medium", relays, media)
        self._user_links = self._add("user link", users, user_links)
        self.rates = [resource.bytes_per_s for resource in self.table]

    @property
    def limits_copies(self) -> bool:
        """Whether anything between a relay and its users has a rate."""
        return bool(self._media or self._user_links)

    def to_relay(self, relay: int, helper: int | None = None) -> int:
        """What a message uses to reach its relay: from the server, or from this helper."""
        return self._first_server_link + relay if helper is None else helper

    def for_any_copy(self, relay: int) -> list[int]:
        """What each copy that this relay sends uses, whomever it is for."""
        return [self._media[relay]] if relay in self._media else []

    def for_copy(self, relay: int, user: int) -> list[int]:
        """What this user's copy of a message uses."""
        own = [self._user_links[user]] if user in self._user_links else []
        return self.for_any_copy(relay) + own

    def _add(
        self, kind: Kind, nodes: Sequence[str], rates: Sequence[float | None]
    ) -> dict[int, int]:
        places = {}
        for node, rate in enumerate(rates):
            if rate:
                places[node] = len(self.table)
                self.table.append(Resource(kind, nodes[node], rate))
        return places
