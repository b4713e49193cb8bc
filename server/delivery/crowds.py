"""Which part of a crowd to code together, since a plan's cost grows faster than its users."""

from collections.abc import Callable, Sequence

from srds.server.delivery.asks import DownloadAsk

_BLOCKS = (128, 64, 32, 16, 8, 4, 2, 1)


def neighbours(
    leader: DownloadAsk,
    asks: Sequence[DownloadAsk],
    relays_of: Callable[[int], Sequence[int]],
    most: int,
) -> list[DownloadAsk]:
    """At most so many asks, with the leader's, of users who have many relays in common.

    Only users of one relay share a message. So the relays are taken in blocks, ever smaller, and
    the users are kept whose relays lie in the same blocks as the leader's.
    """
    others = [(ask, relays_of(ask.node)) for ask in asks if ask is not leader]
    own = relays_of(leader.node)
    for block in _BLOCKS:
        if len(others) < most:
            break
        kept = {relay // block for relay in own}
        others = [(ask, near) for ask, near in others if all(r // block in kept for r in near)]
    return sorted([leader, *(ask for ask, _ in others[: most - 1])], key=lambda ask: ask.node)
