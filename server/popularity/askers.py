"""At how many sites each of an origin's files is wanted."""

from collections.abc import Collection, Container

from srds.coding.model.arrays import mask_of


class Askers:
    """`shared` has the names that more than one user has asked for. `repaying` has those that so
    many of the `sharing` users have, that it pays to send them to all of those, at the cost of
    `fill_cost` downloads. This is not stored: a file that is in a tier stays there without it."""

    def __init__(self, sharing: Collection[int], fill_cost: float) -> None:
        self.shared: set[bytes] = set()
        self.repaying: set[bytes] = set()
        self._sharing, self._fill_cost = mask_of(sharing), fill_cost
        self._askers: dict[bytes, int] = {}  # By name; user k is bit k.

    def on_requested(self, name: bytes, user: int) -> None:
        """Each of the others would save its first download. By Laplace's rule of succession it
        will ask with a chance of n in K + 1, if n of K have. So one site alone repays nothing."""
        self._askers[name] = askers = self._askers.get(name, 0) | 1 << user
        if askers.bit_count() > 1:
            self.shared.add(name)
        users, asked = self._sharing.bit_count(), (askers & self._sharing).bit_count()
        if 0 < asked == users or (users - asked) * asked / (users + 1) > self._fill_cost:
            self.repaying.add(name)

    def keep_only(self, names: Container[bytes]) -> None:
        """Another thread may count meanwhile."""
        for name in [name for name in list(self._askers) if name not in names]:
            del self._askers[name]
            self.shared.discard(name)
            self.repaying.discard(name)
