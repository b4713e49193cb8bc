"""What can go wrong in a story, and how it is all put right."""

import itertools
import shutil
from collections.abc import Callable, Sequence

from srds.common.model.errors import SrdsError
from srds.common.model.network import SERVER
from srds.sim.client import Fetch
from srds.sim.memory_network import Shape
from srds.sim.stage import NOTICE_S, Stage, log

Event = Callable[[str], object]
"""Something that happens to the node of that name, or near it."""


class Mishaps:
    """Most methods are an `Event`."""

    def __init__(self, stage: Stage) -> None:
        self._stage, self._net = stage, stage.net
        self._rng, self._library = stage.rng, stage.library
        self._stranded: dict[int, Fetch] = {}  # By id. Their site was cut off, if only for a while.
        self._net.checks.append(self._note_stranded)

    @property
    def everyday_faults(self) -> list[Event]:
        """Those that change no byte of the library, and damage none in a cache."""
        return [
            self.kill,
            self.restart,
            self.restart,
            self.flap,
            self.cut_link,
            self.slow_down,
            self.shape_link,
            self.fill_disk,
            self.lose_cache,
            self.change_metadata,
        ]

    def strike(self, events: Sequence[Event]) -> None:
        """Some users ask for files, and a little later one of the events befalls some node."""
        net, rng = self._net, self._rng
        self._stage.request([user for user in net.network.users if rng.random() < 0.7])
        for _ in range(rng.choice([1, 8, 12, 20, 40])):
            net.tick()
        event, node = rng.choice(events), rng.choice([SERVER, *net.disks])
        log.info("at %.2f s: %s, %s", net.now, event.__name__, node)
        event(node)

    def recover(self) -> None:
        """Whatever is broken, every request must end. Once all is mended, all must work."""
        stage, net = self._stage, self._net
        stage.finish(self._has_excuse)
        self._heal()
        net.settle()
        dropped = self._dropped_frames()
        stage.request(net.network.users)
        stage.finish()
        if self._dropped_frames() > dropped:
            raise SrdsError("a node refused a frame that nothing had damaged")
        net.settle()
        net.run_until(lambda: not net.server.delivery.asks.downloads, limit_s=5)

    def kill(self, node: str) -> None:
        self._stage.abandon(node)
        self._net.kill(node)

    def restart(self, node: str) -> None:
        self._stage.abandon(node)
        self._net.start(node)

    def garble(self, node: str) -> None:
        self._net.garble.add(node)

    def cut_link(self, node: str) -> None:
        self._net.cut.add(frozenset(self._link_of(node)))

    def slow_down(self, node: str) -> None:
        if node in self._net.network.users:
            self._net.slow[node] = 15

    def shape_link(self, node: str) -> None:
        link, rate = self._link_of(node), self._rng.choice([20_000, 200_000]) * self._library.scale
        self._net.shapes[link] = Shape(rate, self._rng.choice([0, 0.02, 0.2]))

    def flap(self, node: str) -> None:
        """The node's links lose a message, again and again."""
        for _ in range(self._rng.randint(2, 6)):
            self._net.garble.add(node)
            for _ in range(10):
                self._net.tick()

    def lose_clients(self, node: str) -> None:
        for fetch in self._stage.fetches:
            if fetch.user == node:
                fetch.leave()
        self._stage.abandon(node)

    def flip_cached_bit(self, node: str) -> None:
        files = self._net.disks[node].cache.files.values() if node != SERVER else ()
        if blobs := [blob for blob in files if blob.data]:
            data = self._rng.choice(blobs).data
            data[self._rng.randrange(len(data))] ^= 1 << self._rng.randrange(8)

    def lose_cache(self, node: str) -> None:
        if node != SERVER:
            self._net.disks[node].cache.files.clear()

    def fill_disk(self, node: str) -> None:
        if node != SERVER:
            self._net.disks[node].full = True

    def edit_file(self, node: str) -> None:
        self._library.write(self._library.any_name())

    def change_metadata(self, node: str) -> None:
        for name in self._library.versions:
            if self._rng.random() < 0.7:
                self._library.change_metadata(name)

    def grow_file(self, node: str) -> None:
        """A slow copy, with pauses shorter and longer than it takes a file to settle."""
        name = self._library.any_name()
        for _ in range(self._rng.randint(2, 5)):
            self._library.append(name, 500)
            self._net.wait(self._rng.choice([0.1, 1, 3]))

    def lose_library(self, node: str) -> None:
        """The folder goes, or only what is in it, for a while or until the faults end."""
        if self._library.lost:
            return
        self._library.lose()
        # A server does not start on a folder that is not there.
        running = SERVER in self._net.nodes and self._net.server.edition
        if not running or self._rng.random() < 0.5:
            self._library.folder.mkdir()
            if self._rng.random() < 0.3:
                return
        self._net.wait(self._rng.choice([0.5, 4, 12]))
        self._library.restore()

    def move_clock(self, node: str) -> None:
        """The server's date jumps, and it may start again without its state."""
        self._net.wall_ns += self._rng.choice([-86_400, -3600, 3600, 86_400]) * 10**9
        if self._rng.random() < 0.5:
            self._net.kill(SERVER)
            shutil.rmtree(self._stage.server_state, ignore_errors=True)
            self._net.start(SERVER)

    def _link_of(self, node: str) -> tuple[str, str]:
        return self._rng.choice([link for link in self._net.network.named_links if node in link])

    def _dropped_frames(self) -> int:
        return sum(node.dropped_frames for node in self._net.nodes.values())

    def _note_stranded(self) -> None:
        for fetch in self._stage.fetches:
            if fetch.node.replica.outage.has_begun:
                self._stranded[id(fetch)] = fetch

    def _has_excuse(self, fetch: Fetch) -> bool:
        """Only a full disk, no path, or a lost or restless source may fail a request."""
        net, user = self._net, fetch.user
        routes = [[SERVER, above, user] for above in net.network.above(user) if above != SERVER]
        paths = [
            route
            for route in routes or [[SERVER, user]]
            if net.nodes.keys() >= set(route[:-1])
            and net.cut.isdisjoint(map(frozenset, itertools.pairwise(route)))
        ]
        if id(fetch) in self._stranded:
            return True
        # A client that has had part of a file cannot turn to its next version.
        versions = len(self._library.versions[fetch.name]) + 2 * bool(fetch.data)
        return not paths or net.disks[user].full or versions > 3 or self._library.was_lost

    def _heal(self) -> None:
        net = self._net
        for trouble in (net.cut, net.slow, net.shapes, net.garble):
            trouble.clear()
        self._library.restore()
        for disk in net.disks.values():
            disk.full = False
        for name in (*net.disks, SERVER):
            if name not in net.nodes:
                net.start(name)
        net.wait(NOTICE_S)
