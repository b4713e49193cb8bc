"""Faults while caches fill, and while tiers, pins and the network change.

No cache may exceed its size at any moment, and each must be right in the end.
"""

from msgspec.structs import replace

from srds.common.model.errors import SrdsError
from srds.common.model.network import SERVER, Network
from srds.common.model.settings import Ranking, Settings
from srds.common.wire.messages import Ask, WireMessage
from srds.server.popularity import pack_counts
from srds.sim.mishaps import Mishaps
from srds.sim.stage import TUNING, Stage, neighbourly_network

_SIZES = (13, 2000, 6000, 6000, 12_000)


def tell(stage: Stage) -> None:
    rng = stage.rng
    for number in range(rng.randint(3, 5)):
        stage.library.write(f"file-{number}", rng.choice(_SIZES))
    network = neighbourly_network(rng).with_defaults(upload=rng.choice([None, None, "1Mbit/s"]))
    cache_bytes = rng.choice([4000, 8000, 14_000])
    net = stage.start(
        network,
        Settings(cache=f"{cache_bytes}B", placement=rng.choice(["centralized", "grouped"])),
        replace(TUNING, downloads=rng.choice(["4GiB", "0"])),
        ranking=Ranking(popularity="learn"),
    )
    operator, mishaps = _Operator(stage, cache_bytes), Mishaps(stage)
    net.checks.append(operator.check_sizes)
    changes = [operator.rank_anew, operator.pin, operator.join, operator.leave, operator.grow]
    faults = mishaps.everyday_faults
    mishaps.strike(faults)  # During the first fill.
    for _ in range(rng.randint(1, 2)):
        net.wait(rng.choice([0, 2]))
        mishaps.strike(changes)
        mishaps.strike(faults)
    stage.watch(_forbid_bad_blocks)
    mishaps.recover()
    for name in stage.library.versions:  # Together, so that each cache has to cancel others' terms.
        for user in net.network.users:
            stage.fetch(user, name)
    stage.finish()


def _forbid_bad_blocks(source: str, target: str, message: WireMessage) -> None:
    if isinstance(message, Ask) and message.distrust:
        raise SrdsError(f"{message.node} rebuilt a wrong block, though no disk was damaged")


class _Operator:
    """Changes the configuration, and starts again the nodes that must hear of it."""

    def __init__(self, stage: Stage, cache_bytes: int) -> None:
        self._stage, self._net, self._rng = stage, stage.net, stage.rng
        network = stage.net.network
        self._links = {relay: network.below(relay) for relay in network.relays}
        self._usual_bytes = cache_bytes
        self._grown_bytes: dict[str, int] = {}

    def check_sizes(self) -> None:
        for user in self._net.network.users:
            self._stage.check_cache(user, self._grown_bytes.get(user, self._usual_bytes))

    def rank_anew(self, node: str) -> None:
        names = self._stage.library.versions
        counts = {name.encode(): self._rng.choice([1, 100, 10_000]) for name in names}
        busy = self._rng.choice([0.2, 1.0])
        self._net.ranking = replace(self._net.ranking, start=pack_counts(counts), busy=busy)
        self._net.start(SERVER)

    def pin(self, node: str) -> None:
        self._net.ranking = replace(self._net.ranking, pin=(self._stage.library.any_name(),))
        self._net.start(SERVER)

    def join(self, node: str) -> None:
        name = f"joined-{len(self._net.network.users)}"
        for relay in self._rng.sample(list(self._links), min(2, len(self._links))):
            self._links[relay].append(name)
        self._change_network()

    def leave(self, node: str) -> None:
        links = {relay: [u for u in users if u != node] for relay, users in self._links.items()}
        if all(links.values()):
            self._links = links
            self._grown_bytes.pop(node, None)
            self._change_network()

    def grow(self, node: str) -> None:
        self._grown_bytes[self._rng.choice(self._net.network.users)] = 2 * self._usual_bytes
        self._change_network()

    def _change_network(self) -> None:
        for user in self._net.network.users:
            self._stage.abandon(user)
        caches = {user: f"{size}B" for user, size in self._grown_bytes.items()}
        network = Network.from_links(self._links, caches=caches)
        self._stage.fetches = [f for f in self._stage.fetches if f.user in network.users]
        self._net.change_network(network.with_defaults(upload=self._net.network.upload))
