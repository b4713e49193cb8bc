"""Who is coded together on a relay, and how sets of those users are written as numbers.

In the paper a relay codes all its users together. Here it codes those who ask for something, and
under the grouped placement it first splits them so that no colour repeats.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from srds.coding.model.demand import Demand
from srds.coding.placements.grouped import colour_groups

UserSet = int
"""Users of one group, as a mask in which the group's first user is the highest bit."""


class Group(NamedTuple):
    """Users whom one relay codes together: the paper's U_h. With a `source`, these are the users
    to whom that helper uploads through the relay."""

    relay: int
    users: list[int]
    source: int | None = None

    def singletons(self) -> list[UserSet]:
        """The set {k} for each of `users`."""
        return [1 << place for place in reversed(range(len(self.users)))]


def coding_groups(demand: Demand, colours: Sequence[int] | None) -> list[Group]:
    asking = {want.user for want in demand.wants}
    groups = []
    for relay, attached in enumerate(demand.network.users_of):
        if users := [user for user in attached if user in asking]:
            parts = colour_groups(users, colours) if colours else [users]
            groups += [Group(relay, part) for part in parts]
    return groups


def with_upload_groups(demand: Demand, groups: Sequence[Group]) -> list[Group]:
    """The groups, and each of them again for every helper on its relay, without that helper."""
    network = demand.network
    return [*groups] + [
        Group(group.relay, users, helper)
        for group in groups
        for helper in network.users_of[group.relay]
        if network.upload_rates[helper] and (users := [u for u in group.users if u != helper])
    ]


def groups_by_user(groups: Iterable[Group]) -> dict[int, list[Group]]:
    """Each user's groups, one for each of its relays: the paper's H_k."""
    found = defaultdict(list)
    for group in groups:
        for user in group.users:
            found[user].append(group)
    return found


def smallest_first(sets: Iterable[UserSet]) -> list[UserSet]:
    """By size, and sets of one size in lexicographic order."""
    return sorted(sorted(sets, reverse=True), key=int.bit_count)
