"""What every story has: a library, a network in memory, and requests whose bytes are checked."""

import logging
import random
from collections.abc import Callable, Iterable
from pathlib import Path

from msgspec.structs import replace

from srds.common.model.errors import SrdsError
from srds.common.model.network import Network
from srds.common.model.packing import Buffer
from srds.common.model.settings import Ranking, Settings, Tuning
from srds.common.wire.envelope import decode
from srds.common.wire.messages import WireMessage
from srds.sim.client import Fetch
from srds.sim.memory_network import MemoryNetwork
from srds.sim.random_library import RandomLibrary

log = logging.getLogger("srds.sim")
_ENTRY_OVERHEAD_BYTES = 250  # An entry's header, index and hashes are not part of a cache's size.

TUNING = Tuning(
    window_s=0.1,
    link_timeout_s=2,
    slow_user_s=1,
    request_timeout_s=8,
    frame_bytes=700,
    window_frames=2,
)
"""Short timers and small frames, so that an event finds most of a small file still unsent."""

NOTICE_S = 2 * TUNING.scan_s + TUNING.settle_s + TUNING.link_timeout_s
"""By then every node knows of a change to the library or to a link."""


def random_network(rng: random.Random) -> tuple[Network, bool]:
    """A small network, and whether it was made as a combination network."""
    if rng.random() < 0.6:
        return Network.combination(*rng.choice([(3, 2), (4, 2), (4, 2), (4, 3), (2, 1)])), True
    relays = [f"r{n}" for n in range(rng.randint(1, 4))]
    links: dict[str, list[str]] = {}
    for user in range(rng.randint(1, 5)):
        for relay in rng.sample(relays, rng.randint(1, len(relays))):
            links.setdefault(relay, []).append(f"u{user}")
    return Network.from_links(links, caches={"u0": f"{rng.randint(0, 100)}%"}), False


def neighbourly_network(rng: random.Random) -> Network:
    """A small network in which every user shares a relay with others."""
    if rng.random() < 0.5:
        return Network.combination(*rng.choice([(3, 2), (4, 2)]))
    return Network.from_links({"relay": [f"u{n}" for n in range(rng.randint(2, 5))]})


class Stage:
    """A story writes its files, and then calls `start`, which makes `net`."""

    net: MemoryNetwork

    def __init__(self, rng: random.Random, folder: Path) -> None:
        self.rng, self.server_state = rng, folder / "state"
        self.library = RandomLibrary(rng, folder / "library")
        self.fetches: list[Fetch] = []

    def start(
        self,
        network: Network,
        settings: Settings,
        tuning: Tuning = TUNING,
        ranking: Ranking | None = None,
    ) -> MemoryNetwork:
        """Frames grow with the library's scale, so that a story has as many at any scale."""
        log.info("%s, %s", network, settings)
        tuning = replace(tuning, frame_bytes=tuning.frame_bytes * self.library.scale)
        places = self.library.folder, self.server_state
        seed = self.rng.getrandbits(32)
        self.net = MemoryNetwork(network, settings, tuning, *places, seed, ranking)
        return self.net

    def watch(self, look: Callable[[str, str, WireMessage], None]) -> None:
        """From now on, show it the source, the target and each message as it is sent."""

        def tap(source: str, target: str, frames: list[Buffer]) -> None:
            look(source, target, decode(frames)[0].message)

        self.net.taps.append(tap)

    def fetch(self, user: str, name: str, *span: int) -> Fetch:
        self.fetches.append(fetch := self.net.fetch(user, name, *span))
        return fetch

    def request(self, users: Iterable[str]) -> None:
        """Each of these users that is running asks for some file, or for a range of it."""
        rng, most = self.rng, 20_000 * self.library.scale
        for user in users:
            if user in self.net.nodes:
                name, start = self.library.any_name(), rng.randrange(most // 2)
                span = (start, start + rng.randint(1, most)) if rng.random() < 0.3 else ()
                self.fetch(user, name, *span)
                for _ in range(rng.choice([0, 0, 0, 1, 15])):  # The next request is late.
                    self.net.tick()

    def abandon(self, user: str) -> None:
        """Expect no end of the requests that this user has open."""
        self.fetches = [f for f in self.fetches if f.user != user or f.result is not None]

    def finish(self, excused: Callable[[Fetch], bool] | None = None) -> None:
        """Every request must end with the newest version of its file.

        With `excused`, any version will do, and so will an error of a request that it accepts.
        """
        self.net.run_until(lambda: all(fetch.result is not None for fetch in self.fetches))
        for fetch in self.fetches:
            versions = self.library.versions[fetch.name][0 if excused else -1 :]
            if isinstance(fetch.result, bytes):
                if fetch.result not in (data[fetch.start : fetch.stop] for data in versions):
                    raise SrdsError(f"{fetch.user} was handed a wrong {fetch.name}")
            elif not (excused and excused(fetch)):
                raise SrdsError(f"{fetch.user} did not get {fetch.name}: {fetch.result}")
        self.fetches = []

    def check_cache(self, user: str, size_bytes: int) -> None:
        entries = self.net.disks[user].cache.files.values()
        held = sum(max(0, len(entry.data) - _ENTRY_OVERHEAD_BYTES) for entry in entries)
        if held > size_bytes:
            raise SrdsError(f"{user} holds {held} bytes in a cache of {size_bytes}")

    def summary(self) -> str:
        nodes = self.net.nodes
        sent = sum(link.sent.total for node in nodes.values() for link in node.links.values())
        uploaded = sum(
            link.sent.payload
            for user in nodes.keys() & self.net.network.users
            for link in nodes[user].links.values()
        )
        return f"{self.net.now:.2f} simulated seconds, {sent} bytes sent, {uploaded} uploaded"
