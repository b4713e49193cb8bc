"""The real roles, joined by queues instead of sockets, under a clock that only this module moves.

The server reads a real library and keeps a real state folder; the other disks are in memory.
"""

import asyncio
import itertools
import math
import random
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, TypeVar

from nacl.signing import SigningKey

from srds.coding.schemes import scheme_named
from srds.common.model.errors import SrdsError
from srds.common.model.network import SERVER, Network
from srds.common.model.packing import Buffer
from srds.common.model.settings import Ranking, Settings, Tuning
from srds.common.net.node import Node
from srds.common.origin.fields import Fields
from srds.relay.node import Relay
from srds.server.node import Server
from srds.server.origin.access import OriginAccess
from srds.server.popularity import Tiering
from srds.server.publishing.publisher import Publisher
from srds.sim.client import Fetch
from srds.sim.memory_disk import MemoryDisk
from srds.sim.memory_origins import MemoryOrigins, SteppedLoop
from srds.user.node import User

T = TypeVar("T")
TICK_S = 0.01
_FAR_FUTURE_NS = 1 << 62  # So that every library file counts as settled.


class Shape(NamedTuple):
    """A link's rate downwards, and its delay each way."""

    bytes_per_s: float = math.inf
    delay_s: float = 0.0


@dataclass
class _Pipe:
    """One direction of a connection. Each message has the time at which it can arrive."""

    source: str
    target: str
    route: bytes
    queue: deque[tuple[float, list[Buffer]]] = field(default_factory=deque)
    free_at: float = 0.0


class _Wires:
    is_authenticated = False

    def __init__(self, name: str, network: "MemoryNetwork") -> None:
        self._name, self._network = name, network

    def dial(self, peer: str) -> bytes:
        return self._network.connect(self._name, peer)

    def send(self, route: bytes, frames: Sequence[Buffer]) -> bool:
        return self._network.carry(self._name, route, frames)

    def quiet_s(self, route: bytes) -> float:
        return math.inf  # Messages arrive whole here.


class MemoryNetwork:
    """`cut` links lose everything, `slow` nodes take one message every so many ticks, and the
    next message to a node in `garble` has a bit flipped. `shapes` is by (upper, lower) node.
    `uplinks` has the bytes a second that a user can send, over all its relays together.

    Each of `taps` sees every message as it is sent, with its source and target, and may replace
    its frames. Each of `checks` is called after every tick.

    Work beside the server's loop takes `background_s`, and a node hears and does nothing for
    `s_per_byte` after each byte that it takes.
    """

    def __init__(
        self,
        network: Network,
        settings: Settings,
        tuning: Tuning,
        library: Path | None,
        server_state: Path,
        seed: int = 0,
        ranking: Ranking | None = None,
    ) -> None:
        self.network, self.now = network, 1.0
        self.nodes: dict[str, Node] = {}
        self.disks = {name: MemoryDisk() for name in network.nodes[1:]}
        self.cut: set[frozenset[str]] = set()
        self.slow: dict[str, int] = {}
        self.garble: set[str] = set()
        self.shapes: dict[tuple[str, str], Shape] = {}
        self.uplinks: dict[str, float] = {}
        self.taps: list[Callable[[str, str, list[Buffer]], None]] = []
        self.checks: list[Callable[[], None]] = []
        self.background_s = self.s_per_byte = 0.0
        self.wall_ns = _FAR_FUTURE_NS  # The server's date when `now` was 0.
        self.ranking = ranking or Ranking()  # The server takes it when it starts.
        self.credentials: dict[str, str] = {}  # For origins; likewise.
        self.origins = MemoryOrigins()
        self.clock_errors_s: dict[str, float] = {}  # By user.
        self._origin_loop: SteppedLoop | None = None
        self._uplink_free_at: dict[str, float] = {}
        self._computing_until: dict[str, float] = {}
        self._background: deque[tuple[float, Callable[[], None]]] = deque()
        self._settings, self.tuning = settings, tuning  # A node takes the tuning when it starts.
        self._library, self._server_state = library, server_state
        self._random = random.Random(seed)
        # From the seed, since a signature's bytes decide how short a page is once it is compressed.
        self._signing_key = random.Random(seed).randbytes(32)
        self._routes = itertools.count()
        self._pipes: dict[tuple[str, bytes], _Pipe] = {}  # By sender and route.
        self._dialled: dict[tuple[str, str], bytes] = {}
        self._busy: dict[tuple[str, bytes], _Pipe] = {}
        self._wake_at: dict[str, float] = {}
        for name in (SERVER, *self.disks):
            self.start(name)

    @property
    def server(self) -> Server:
        server = self.nodes[SERVER]
        assert isinstance(server, Server)
        return server

    def user(self, name: str) -> User:
        user = self.nodes[name]
        assert isinstance(user, User)
        return user

    def start(self, name: str) -> None:
        """Start a node afresh on whatever its disk holds."""
        self.kill(name)
        network, tuning = self.network, self.tuning
        verify_key = bytes(SigningKey(self._signing_key).verify_key)
        wires, first_id = _Wires(name, self), self._random.getrandbits(62)
        parts = network, wires, tuning

        def wall_s() -> float:
            return self._wall_ns() / 1e9 + self.clock_errors_s.get(name, 0.0)

        node: Node
        if name == SERVER:
            settings, scheme = self._settings, scheme_named(self._settings.scheme)
            publisher = Publisher(
                self._library,
                self._server_state,
                network,
                scheme,
                settings,
                self._signing_key,
                self._wall_ns,
                Tiering(network, scheme, settings, self.ranking, self._server_state, self._wall_ns),
                with_credentials=self.credentials,
            )
            node = Server(
                network,
                scheme,
                settings,
                wires,
                tuning,
                publisher,
                self._spawn,
                first_id,
                self._origin_access() if tuning.origins else None,
            )
        elif name in network.relay_nodes:
            node = Relay(name, *parts, self.disks[name], verify_key, first_id, wall_s)
        else:
            node = user = User(name, *parts, self.disks[name], verify_key, first_id, wall_s)
            user.keeper.allotment.stated_size = (
                network.caches[network.users.index(name)] or self._settings.cache
            )
        node.now = self._wake_at[name] = self.now
        self.nodes[name] = node

    def change_network(self, network: Network) -> None:
        """Start every node again in this network. A new one gets an empty disk."""
        for name in list(self.nodes):
            self.kill(name)
        self.network = network
        names = network.nodes[1:]
        self.disks = {name: self.disks.get(name) or MemoryDisk() for name in names}
        for name in (SERVER, *names):
            self.start(name)

    def kill(self, name: str) -> None:
        if isinstance(node := self.nodes.pop(name, None), Server):
            node.reader.close()
            node.library.publisher.close()
            self._background.clear()
            if self._origin_loop:
                self._origin_loop.end()
            self._origin_loop = None
        if node:
            del self._wake_at[name]
            for pipe in self._pipes.values():
                if name in (pipe.source, pipe.target):
                    pipe.queue.clear()
                if pipe.target == name and frozenset((pipe.source, name)) not in self.cut:
                    self._tell_of_hang_up(pipe)

    def _tell_of_hang_up(self, pipe: _Pipe) -> None:
        """As the kernel does, when a process ends."""
        if other := self.nodes.get(pipe.source):
            other.on_unreachable(pipe.route)
            self._wake_at[pipe.source] = self.now

    def fetch(
        self,
        user: str,
        name: str,
        start: int = 0,
        stop: int | None = None,
        party: int = 0,
        *,
        fields: Fields | None = None,
    ) -> Fetch:
        """With `stop`, a range. `fields` are for an origin."""
        node = self.user(user)
        node.now = self._wake_at[user] = self.now
        (fetch := Fetch(node, name, self.now, start, stop, party, dict(fields or {}))).begin()
        return fetch

    def run_until(self, condition: Callable[[], object], limit_s: float = 120.0) -> None:
        deadline = self.now + limit_s
        while not condition():
            if self.now > deadline:
                raise SrdsError(f"nothing came of {limit_s:.0f} simulated seconds")
            self.tick()

    def wait(self, seconds: float) -> None:
        until = self.now + seconds
        self.run_until(lambda: self.now >= until, seconds + 1)

    def settle(self) -> None:
        """Run until every link is up and every cache is full."""
        # Reports in flight may outdate the status, but a large network is never quite silent.
        stale_until = self.now + self.tuning.link_timeout_s
        self.run_until(
            lambda: (not self._busy or self.now > stale_until) and self.server.status().ready
        )

    def tick(self) -> None:
        """Deliver a few messages of each connection, then step every node that has work."""
        fetching = self._origin_loop and asyncio.all_tasks(self._origin_loop)
        if not (self._busy or self._background or fetching):
            self.now = max(self.now, min(self._wake_at.values(), default=self.now))
        self.now += TICK_S
        while self._background and self._background[0][0] <= self.now:
            self._background.popleft()[1]()
            self._wake_at[SERVER] = self.now
        shaped = self.shapes or self.uplinks
        for key, pipe in list(self._busy.items()):
            count = len(pipe.queue) if shaped else self._random.randint(1, 4)
            if pipe.target in self.slow:
                count = int(self._random.randrange(self.slow[pipe.target]) == 0)
            for _ in range(count):
                ready_at = self._computing_until.get(pipe.target, 0.0)
                if pipe.queue and max(pipe.queue[0][0], ready_at) <= self.now:
                    self._deliver(pipe, pipe.queue.popleft()[1])
            if not pipe.queue:
                self._busy.pop(key, None)
        for name, wake_at in self._wake_at.items():
            wake_at = max(wake_at, self._computing_until.get(name, 0.0))
            for _ in range(8 if wake_at <= self.now else 0):
                if pause := self.nodes[name].step(self.now):
                    self._wake_at[name] = self.now + pause
                    break
        if self._origin_loop:
            self._origin_loop.take_turns()
        for check in self.checks:
            check()

    def connect(self, lower: str, upper: str) -> bytes:
        if old := self._dialled.get((lower, upper)):
            for end in (lower, upper):
                self._pipes.pop((end, old)).queue.clear()
        route = self._dialled[lower, upper] = b"%d" % next(self._routes)
        self._pipes[lower, route] = _Pipe(lower, upper, route)
        self._pipes[upper, route] = _Pipe(upper, lower, route)
        return route

    def carry(self, source: str, route: bytes, frames: Sequence[Buffer]) -> bool:
        if not (pipe := self._pipes.get((source, route))):
            return False
        down = self.shapes.get((source, pipe.target))
        rate, delay_s = down or (math.inf, self.shapes.get((pipe.target, source), Shape()).delay_s)
        frames = list(frames)
        for tap in self.taps:
            tap(source, pipe.target, frames)
        size = sum(map(len, frames))
        pipe.free_at = max(pipe.free_at, self.now) + size / rate
        if source in self.uplinks:
            starts_at = max(self._uplink_free_at.get(source, 0.0), self.now)
            pipe.free_at = self._uplink_free_at[source] = starts_at + size / self.uplinks[source]
        pipe.queue.append((pipe.free_at + delay_s, frames))
        self._busy[source, route] = pipe
        return True

    def _deliver(self, pipe: _Pipe, frames: list[Buffer]) -> None:
        node = self.nodes.get(pipe.target)
        if not node or frozenset((pipe.source, pipe.target)) in self.cut:
            return
        if pipe.target in self.garble:
            self.garble.remove(pipe.target)
            frames[-1] = damaged = bytearray(frames[-1])
            damaged[self._random.randrange(len(damaged))] ^= 1 << self._random.randrange(8)
        node.receive(pipe.source, pipe.route, frames, self.now)
        self._wake_at[pipe.target] = self.now
        if self.s_per_byte:
            since = max(self._computing_until.get(pipe.target, 0.0), self.now - TICK_S)
            self._computing_until[pipe.target] = since + self.s_per_byte * sum(map(len, frames))

    def _origin_access(self) -> OriginAccess:
        def wake() -> None:
            if SERVER in self._wake_at:
                self._wake_at[SERVER] = self.now

        self._origin_loop = SteppedLoop(lambda: self.now)
        return OriginAccess(self.origins, self.credentials, self._origin_loop, wake)

    def _spawn(self, function: Callable[[], T]) -> Future[T]:
        future: Future[T] = Future()

        def settle() -> None:
            try:
                future.set_result(function())
            except SrdsError as error:
                future.set_exception(error)

        if self.background_s:
            self._background.append((self.now + self.background_s, settle))
        else:
            settle()
        return future

    def _wall_ns(self) -> int:
        return self.wall_ns + int(self.now * 1e9)
