"""What follows from the figures of a status: totals over its links, and why a user is slow."""

from collections.abc import Iterator

from msgspec.structs import replace

from srds.common.model.network import SERVER
from srds.common.wire.status import LinkStatus, SlowUser, Status

# A user is slow if its clients wait this many times as long as those of the quicker users,
_SLOWER = 3
_NOTICEABLE_S = 0.5  # and long enough for a person to notice.
_MIB = 1 << 20
_LEAST_DOWNLOAD_BYTES_PER_S = 4096  # A link that carries less has only heartbeats on it.


def with_findings(status: Status) -> Status:
    users = {node.name for node in status.nodes if node.role == "user"}
    filled = sum(link.placement_bytes for link in status.links if link.source == SERVER)
    uploads = (link for link in status.links if link.source in users)
    return replace(
        status,
        placement_bytes=filled,
        saved_after_filling_bytes=status.saved_bytes - filled,
        uploaded_bytes=sum(link.payload_bytes + link.placement_bytes for link in uploads),
        slow_users=list(_slow_users(status)),
    )


def _slow_users(status: Status) -> Iterator[SlowUser]:
    """The slowest first. They are compared with the lower quartile and not with the median, since
    one slow link may well hold back half of the users."""
    waits = {node.name: node.wait_s for node in status.nodes if node.healthy and node.wait_s}
    if not (ranked := sorted(waits, key=waits.__getitem__)):
        return
    usual_s = waits[ranked[(len(ranked) - 1) // 4]]
    slow_s = max(_SLOWER * usual_s, _NOTICEABLE_S)
    quick = {user for user in waits if waits[user] < slow_s}
    into: dict[str, list[LinkStatus]] = {}
    below: dict[str, list[str]] = {}
    for link in status.links:
        if link.up:
            into.setdefault(link.to, []).append(link)
            below.setdefault(link.source, []).append(link.to)
    for user in reversed(ranked[len(quick) :]):
        limits = []
        for own in into.get(user, ()):
            above = next((link for link in into.get(own.source, ()) if link.source == SERVER), own)
            sharers = [user] if own.source == SERVER else below[own.source]
            limit = _limit(own, above, len(sharers), others_quick=not quick.isdisjoint(sharers))
            limits += [limit] if limit.capacity_bytes_per_s else []
        # A wait is of the past. The user is named only if the links still bear it out.
        if limits:
            still_slow = any(_holds_back(link, slow_s) for link in limits)
        else:
            still_slow = _trickles(into.get(user, []), waits[user])
        if still_slow:
            links, why = [(k.source, k.to) for k in limits], _explain(waits[user], usual_s, limits)
            yield SlowUser(user, waits[user], usual_s, links, why)


def _holds_back(link: LinkStatus, slow_s: float) -> bool:
    """Whether the link is full now, or so slow that two clients on it would wait that long."""
    capacity = link.capacity_bytes_per_s
    return link.bytes_per_s > capacity / 2 or 2 * _MIB / capacity >= slow_s


def _trickles(links: list[LinkStatus], wait_s: float) -> bool:
    """Whether a user is downloading now, and about as slowly as its clients' wait says."""
    rate = sum(link.bytes_per_s for link in links)
    return _LEAST_DOWNLOAD_BYTES_PER_S < rate < _SLOWER * _MIB / wait_s


def _limit(own: LinkStatus, above: LinkStatus, sharers: int, *, others_quick: bool) -> LinkStatus:
    """Which of the two links on a path holds it back. The capacity of the user's `own` link is
    measured from the server, so it is also low when the link `above` is the cause."""
    share = above.capacity_bytes_per_s / sharers
    far_below_share = own.capacity_bytes_per_s < share / 2
    return (
        own
        if own.capacity_bytes_per_s and (others_quick or far_below_share or not share)
        else above
    )


def _explain(wait_s: float, usual_s: float, limits: list[LinkStatus]) -> str:
    named = [
        f"{link.source} -> {link.to} at {link.capacity_bytes_per_s * 8 / 1e6:,.2f} Mbit/s"
        for link in limits
    ]
    cause = (
        f"The limit is the link {', and '.join(named)}."
        if named
        else "No link to it is full: look at its host's disk and processor."
    )
    return (
        f"Its clients wait {wait_s:.1f} s for each MiB or small file, "
        f"and others' {usual_s:.2f} s. {cause}"
    )
