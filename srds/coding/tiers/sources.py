"""Where the bytes that a user lacks can come from, and what it takes to fill them."""

from typing import NamedTuple

import numpy as np

from srds.coding.model.arrays import Bools, Floats
from srds.coding.model.layout import Layout
from srds.common.model.network import Network

# What filling gets of a link that downloads keep full. It is too little for a download to notice,
# and lets caches fill where only they can relieve the link.
FILL_SHARE = 0.03
_QUICK_UPLINK = 0.8
_SAMPLES = 1024  # Bytes of a stripe that stand for all of it. They are right to about a percent.


def is_quick_helper(network: Network, helper: int, user: int) -> bool:
    """Neighbours send all of a download that one of them has, if that one is about as quick as the
    server. Slower ones would be busy for too long while the server's link stood idle."""
    server_rate = sum(network.server_rates[relay] for relay in network.relays_of[user])
    return network.upload_rates[helper] >= _QUICK_UPLINK * server_rate


class Filling(NamedTuple):
    """Bytes on all the server's links for each byte of a file: those that the `server` must send,
    and those that it is spared since `neighbours` can upload them."""

    server: float
    neighbours: float = 0.0


class Neighbourhood:
    """Users are neighbours if they share a relay."""

    def __init__(self, network: Network) -> None:
        self._joined = np.zeros((len(network.relays), len(network.users)), np.float32)
        self._joined[tuple(np.array(network.links).T)] = 1
        self._upload_rates = np.array(network.upload_rates)
        self._server_rates = np.array(network.server_rates)

    def reach(self, layout: Layout) -> Floats:
        """For each user, the part of what it lacks that a neighbour holds and may upload."""
        holders = _sampled_holders(layout)
        lacked = np.maximum((~holders).sum(axis=0), 1)
        return np.asarray((self._offered(holders) & ~holders).sum(axis=0) / lacked)

    def speed_up(self, holding: Bools) -> tuple[float, float]:
        """The rate of the uplinks of the `holding` users, over that of the server's links: as a
        user sees it who downloads alone, and for all users together."""
        rates = self._upload_rates * holding
        neighbours = self._joined.T @ self._joined > 0
        alone = (neighbours @ rates - rates) / (self._server_rates @ self._joined)
        return float(alone.mean()), float(rates.sum() / self._server_rates.sum())

    def filling(self, old: Layout, new: Layout) -> Filling:
        """Users keep the plain bytes that they have, and are sent each other piece together.
        Only a user whose own part stays the same can upload from it meanwhile."""
        held, wanted = _sampled_holders(old)[:_SAMPLES], _sampled_holders(new)
        held = np.pad(held, ((0, len(wanted) - _SAMPLES), (0, 0)))  # Parity is never kept.
        unchanged = (wanted == held)[:_SAMPLES].all(axis=0)
        wanted &= ~held
        alone = self._links_to_reach(wanted)
        helped = self._links_to_reach(wanted & ~self._offered(held & unchanged))
        return Filling(helped / _SAMPLES, max(0.0, alone - helped) / _SAMPLES)

    def _offered(self, holders: Bools) -> Bools:
        """For each byte, the users with a neighbour who holds it and may upload."""
        return np.asarray((holders & (self._upload_rates > 0)) @ self._joined.T @ self._joined > 0)

    def _links_to_reach(self, wanted: Bools) -> float:
        """How many server links these bytes must cross in all. A byte goes to the fewest relays
        that reach its users, or under an MDS code in parts to all their relays."""
        wanted = wanted[wanted.any(axis=1)]
        fewest_relays = np.where(wanted, self._joined.sum(axis=0), np.inf).min(axis=1)
        with_code = (wanted @ self._joined.T > 0).sum(axis=1) / fewest_relays
        plain = np.zeros(len(wanted))
        while (left := wanted.any(axis=1)).any():
            plain += left
            wanted = wanted & (self._joined[(wanted @ self._joined.T).argmax(axis=1)] == 0)
        return float(np.minimum(plain, with_code).sum())


def _sampled_holders(layout: Layout) -> Bools:
    """The users who hold each of `_SAMPLES` evenly spaced bytes, and then of the parity's."""
    rows = layout.in_order()
    spacing = layout.size / _SAMPLES
    addresses = np.arange(spacing / 2, int(layout.lengths.sum()), spacing)
    starts = layout.offsets[rows].astype(float)
    return layout.holders[rows[np.searchsorted(starts, addresses, side="right") - 1]]
