"""Which relays and helpers can get a message to a set of users.

A set of users is a mask in which user k is bit k.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import lru_cache

from srds.coding.model.arrays import mask_of, numbers_in
from srds.coding.model.plan import Message, Term
from srds.common.model.network import Network

_REMEMBERED_SETS = 4096  # Step after step asks about the same sets of users.

_Table = tuple[tuple[int, ...], ...]

Cover = list[tuple[int, int]]
"""Relays, each with the set of users that it is to serve."""


def recipients(terms: Iterable[Term]) -> int:
    """The set of all users who are to recover one of these terms."""
    return mask_of([user for term in terms for user in term.users])


class Reach:
    """Answers for one set of links. Get it from `reach_in`."""

    def __init__(self, users_of: _Table, relays_of: _Table) -> None:
        self.user_count = len(relays_of)
        self.users_of = [mask_of(users) for users in users_of]
        self._relays_of = relays_of
        self.shared_relays = lru_cache(_REMEMBERED_SETS)(self._shared_relays)

    def _shared_relays(self, users: int) -> tuple[int, ...]:
        """The relays that reach all of these users."""
        of_one_user = self._relays_of[users.bit_length() - 1]
        return tuple([relay for relay in of_one_user if not users & ~self.users_of[relay]])

    def any_relays(self, users: int) -> list[int]:
        """The relays that reach at least one of these users."""
        return sorted({relay for user in numbers_in(users) for relay in self._relays_of[user]})

    def neighbours(self, users: int) -> int:
        """The users of any relay that reaches all of these."""
        found = 0
        for relay in self.shared_relays(users):
            found |= self.users_of[relay]
        return found

    def relay_from(self, helper: int, users: int) -> int:
        """The relay through which a helper uploads to these users."""
        shared = [r for r in self.shared_relays(users) if self.users_of[r] >> helper & 1]
        return shared[helper % len(shared)]  # Helpers with a choice spread over the relays.

    def cover(self, users: int, merit: Mapping[int, float]) -> Cover | None:
        """Few of the relays in `merit` that together reach these users, or None if they cannot.
        Of relays that reach equally many, the one of higher merit is taken."""
        cover, masks = [], self.users_of
        while users:
            relay = max(merit, key=lambda r: ((masks[r] & users).bit_count(), merit[r]), default=-1)
            if relay < 0 or not masks[relay] & users:
                return None
            cover.append((relay, masks[relay] & users))
            users &= ~masks[relay]
        return cover


def reach_in(network: Network) -> Reach:
    """One object while the links stay the same, so that what it remembers lasts across steps."""
    return _reach_of_links(network.users_of, network.relays_of)


_reach_of_links = lru_cache(maxsize=4)(Reach)


def through(cover: Cover, terms: Sequence[Term]) -> Iterator[Message]:
    """The sum of these terms, as one message for each relay of the cover."""
    for relay, users in cover:
        own = [t._replace(users=tuple(u for u in t.users if users >> u & 1)) for t in terms]
        if kept := tuple(term for term in own if term.users):
            yield Message(relay, kept)
