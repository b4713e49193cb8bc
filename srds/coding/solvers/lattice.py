"""The part that both linear programs share: buckets, borrowing between them, and messages."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from srds.coding.delivery.groups import Group
from srds.coding.model.arrays import Ints
from srds.coding.solvers.lp import Builder, check_size

MAX_BUCKETS = 150_000
MAX_GROUP_USERS = 40  # A bucket's key has a bit for each, and must fit in 63 bits.

# The weight of the mean server load beside the largest. It keeps links that are not the
# bottleneck from carrying waste, and moves the optimum by a hundredth of a percent at most.
_MEAN_LOAD_WEIGHT = 1e-4


class Membership(NamedTuple):
    """One user in one group. `bit` is its own in that group's masks, where the first is highest."""

    group: int
    relay: int
    user: int
    bit: int


class LatticeIndices(NamedTuple):
    """A lattice's rows and columns in a program."""

    buckets: Ints
    flows: Ints
    messages: Ints


def memberships_of(groups: Sequence[Group]) -> list[Membership]:
    check_size(max(len(group.users) for group in groups), MAX_GROUP_USERS, "users on a relay")
    return [
        Membership(number, relay, user, 1 << len(users) - 1 - place)
        for number, (relay, users, _) in enumerate(groups)
        for place, user in enumerate(users)
    ]


class Lattice:
    """Every bucket (relay, user, holders) that bytes can reach, given where they may enter.

    Flow i passes from bucket `sources[i]` to `targets[i]`, which has one holder fewer. Buckets
    are in order of membership, then mask, so a flow always runs to a lower number.
    """

    def __init__(self, memberships: Sequence[Membership], entries: Iterable[Ints]) -> None:
        """`entries` gives, for each membership, the masks of holders at which bytes may enter."""
        self.memberships = memberships
        self._width = max(membership.bit for membership in memberships).bit_length()
        bits = [1 << place for place in range(self._width)]
        keys = np.concatenate(
            [masks | membership << self._width for membership, masks in enumerate(entries)]
        )
        for bit in bits:
            keys = np.union1d(keys, keys & ~bit)
            check_size(len(keys), MAX_BUCKETS, "buckets")
        self._keys = keys
        self.membership_of, self.masks = np.divmod(keys, 1 << self._width)
        self.sources, places = np.nonzero(keys[:, None] & np.array(bits))
        self.targets = np.searchsorted(keys, keys[self.sources] ^ 1 << places)
        groups, _, _, own = np.array(memberships)[self.membership_of].T
        _, first, self.message_of = np.unique(
            groups << self._width | self.masks | own, return_index=True, return_inverse=True
        )
        self.message_groups = groups[first]

    def __len__(self) -> int:
        return len(self._keys)

    def find(self, membership: int | Ints, masks: Ints) -> Ints:
        return np.searchsorted(self._keys, masks | membership << self._width)

    def add_to(self, builder: Builder, links: Ints, speeds: Sequence[float]) -> LatticeIndices:
        """Each message is as long as what stays in any of its buckets, and loads its group's row.

        `links` has that row for each group. The caller adds what enters each bucket, with a
        positive sign.
        """
        buckets = builder.rows(len(self), upper=0)
        flows = builder.columns(len(self.sources))
        builder.add(buckets[self.sources], flows, -1)
        builder.add(buckets[self.targets], flows, 1)
        cost = _MEAN_LOAD_WEIGHT / sum(speeds)
        messages = builder.columns(len(self.message_groups), cost)
        builder.add(buckets, messages[self.message_of], -1)
        builder.add(links[self.message_groups], messages, 1)
        return LatticeIndices(buckets, flows, messages)
