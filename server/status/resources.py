"""The network's table of resources, each with what it carries and what has been measured of it."""

from collections import Counter
from collections.abc import Iterator, Sequence

from srds.common.model.network import SERVER, Network
from srds.common.wire.status import LinkStatus, ResourceStatus
from srds.server.links.last_hop import LastHop


def resource_statuses(
    network: Network, links: Sequence[LinkStatus], last_hops: Sequence[LastHop]
) -> Iterator[ResourceStatus]:
    resources = network.resources
    relays, users = (
        {name: n for n, name in enumerate(own)} for own in (network.relays, network.users)
    )
    carried, measured = Counter[int](), dict[int, float]()
    to_users = Counter[str]()
    for link in links:
        if link.source in relays:
            used = resources.for_copy(relays[link.source], users[link.to])
            to_users[link.to] += round(link.bytes_per_s)
        else:
            helper = None if link.source == SERVER else users[link.source]
            used = [resources.to_relay(relays[link.to], helper)]
            measured[used[0]] = link.capacity_bytes_per_s
        carried.update(dict.fromkeys(used, round(link.bytes_per_s)))
    limits = {name: hop.limit_bytes_per_s or 0 for name, hop in zip(users, last_hops, strict=True)}
    unstated = {resources.to_relay(relay) for relay, rate in enumerate(network.rates) if not rate}
    for place, (kind, node, rate) in enumerate(resources.table):
        found = limits.pop(node) if kind == "user link" else measured.get(place, 0)
        if (stated := 0 if place in unstated else rate) or found:
            yield ResourceStatus(kind, node, stated, round(found), carried[place])
    for user, found in limits.items():
        if found:
            yield ResourceStatus("user link", user, 0, round(found), to_users[user])
