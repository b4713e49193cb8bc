"""Which of an origin's files are wanted at so many sites that sending them to all repays it."""

from collections.abc import Container


class Askers:
    """There are so many `users` who could be sent a file together, at the cost of `fill_cost`
    downloads. This is not stored: a file that is in a tier stays there without it."""

    def __init__(self, users: int, fill_cost: float) -> None:
        self.repaying: set[bytes] = set()
        self._users, self._fill_cost = users, fill_cost
        self._askers: dict[bytes, int] = {}  # By name; user k is bit k.

    def on_requested(self, name: bytes, user: int) -> None:
        """Each of the others would save its first download. By Laplace's rule of succession it
        will ask with a chance of n in K + 1, if n of K have. So one site alone repays nothing."""
        self._askers[name] = askers = self._askers.get(name, 0) | 1 << user
        asked, others = askers.bit_count(), self._users - askers.bit_count()
        if not others or others * asked / (self._users + 1) > self._fill_cost:
            self.repaying.add(name)

    def keep_only(self, names: Container[bytes]) -> None:
        """Another thread may count meanwhile."""
        for name in [name for name in list(self._askers) if name not in names]:
            del self._askers[name]
            self.repaying.discard(name)
