"""The server goes away, and relays and users restart, leave or go wrong meanwhile.

A user must get just those files that it and its helpers hold between them, an error for any other
at once, and a true count in its status. When the server is back, it must send nothing again.
"""

from srds.common.model.errors import SrdsError
from srds.common.model.intervals import Intervals
from srds.common.model.network import SERVER, Network
from srds.common.model.settings import Settings
from srds.common.store.precode import is_recoverable
from srds.common.wire.messages import Data, WireMessage
from srds.sim.stage import NOTICE_S, TUNING, Stage, log, neighbourly_network
from srds.sim.stories.helpers import BadHelper

_SIZES = (0, 13, 2000, 9000, 20_000)
_SCALES = (20, 20, 20, 260)  # At the last, the larger files have several stripes.
_KNOWN_S = TUNING.link_timeout_s + 4  # By then all know what has happened, and have counted again.
_ERROR_WITHIN_S = 2.0


def tell(stage: Stage) -> None:
    rng, library = stage.rng, stage.library
    library.scale = rng.choice(_SCALES)
    for number in range(rng.randint(2, 4)):
        library.write(f"file-{number}", rng.choice(_SIZES))
    shape = neighbourly_network(rng)
    uploads = {user: f"{library.scale} Mbit/s" for user in shape.users if rng.random() < 0.85}
    network = Network.from_links({r: shape.below(r) for r in shape.relays}, uploads=uploads)
    coded = len(network.relays) > 1 and rng.random() < 0.3
    settings = Settings(
        scheme="zewail-yener" if coded else "srds",
        placement="centralized"
        if coded
        else rng.choice(["centralized", "decentralized", "grouped"]),
        cache=rng.choice(["0", "25%", "50%", "75%"]),
        relay_cache=rng.choice(["0", "0", "20%"]),
        max_subfiles=0 if coded else 64,
    )
    net = stage.start(network, settings)
    net.settle()
    judge = _Judge(stage, set(uploads))
    judge.fetch_some()

    net.kill(sleeper := rng.choice(network.users))  # It misses a change of the catalogue.
    library.write(latest := "new", 1)
    net.wait(NOTICE_S)
    net.run_until(lambda: not any(n.missing_files for n in net.server.status().nodes if n.healthy))
    judge.note_caches()
    if rng.random() < 0.5:
        net.kill(SERVER)
    else:
        net.cut |= {frozenset((SERVER, relay)) for relay in network.relays}
    net.wait(_KNOWN_S)
    net.start(sleeper)

    for _ in range(rng.randint(1, 3)):
        for node in rng.sample([*network.relays, *network.users], rng.randint(0, 2)):
            event = net.kill if node in net.nodes and rng.random() < 0.4 else net.start
            log.info("at %.2f s: %s, %s", net.now, event.__name__, node)
            event(node)
        net.wait(_KNOWN_S)
        judge.check_statuses(latest)
        judge.fetch_some()
    if rng.random() < 0.5:
        judge.fetch_past_a_bad_helper()
    else:
        judge.check_return()


class _Judge:
    """It goes by the server's placement and by the clients' results, not by what nodes say."""

    def __init__(self, stage: Stage, helpers: set[str]) -> None:
        self._stage, self._net, self._helpers = stage, stage.net, helpers
        self._downloaded: set[tuple[str, str]] = set()
        self._cached: set[tuple[str, str]] = set()

    def note_caches(self) -> None:
        assert self._net.server.edition
        self._edition = edition = self._net.server.edition
        for entry in edition.catalogue.entries:
            for node, disk in self._net.disks.items():
                if (
                    f"{entry.key.hex()}.{edition.catalogue.stamp(node, entry).hex()}"
                    in disk.cache.files
                ):
                    self._cached.add((node, entry.name.decode()))

    def fetch_some(self) -> None:
        """One user at a time, since each download changes what the others can have."""
        stage, net, away = self._stage, self._net, SERVER not in self._net.nodes or self._net.cut
        for user in self._running_users():
            name = stage.library.any_name()
            if stage.rng.random() < 0.5 or not self._knows(user, name):
                continue
            expected = not away or self._can_have(user, name)
            received, fetch = self._received_bytes(user), stage.fetch(user, name)
            stage.finish(None if expected else lambda one: one.total_s <= _ERROR_WITHIN_S)
            if not expected and (fetch.data or isinstance(fetch.result, bytes)):
                raise SrdsError(f"{user} was handed bytes of {name}, which nobody near it holds")
            if expected and self._received_bytes(user) > received:
                self._downloaded.add((user, name))
            net.wait(0.6)

    def check_statuses(self, latest: str) -> None:
        for user in self._running_users():
            if self._relays_of(user) and not self._knows(user, latest):
                raise SrdsError(f"{user} has not got the last catalogue from its relay")
            cut_off = self._net.nodes[user].own_status().cut_off
            if not cut_off or cut_off.servable_files is None:
                raise SrdsError(f"{user} does not say that it is cut off, and what it can serve")
            count = sum(self._can_have(user, name) for name in self._stage.library.versions)
            if self._knows(user, latest) and cut_off.servable_files != count:
                raise SrdsError(f"{user} counts {cut_off.servable_files} files, and not {count}")

    def fetch_past_a_bad_helper(self) -> None:
        """Whatever the others hold without it must still come."""
        stage = self._stage
        if len(users := self._running_users()) < 2:
            return
        user, name = stage.rng.sample(users, 2)
        bad = BadHelper(stage, name)
        self._helpers.discard(name)
        event = stage.rng.choice([bad.die, bad.rot, bad.lie])
        log.info("at %.2f s: %s, %s", self._net.now, event.__name__, name)
        event()
        for file in stage.library.versions:
            if self._knows(user, file):
                stage.fetch(user, file)
        stage.finish(lambda fetch: not self._can_have(user, fetch.name))

    def check_return(self) -> None:
        net = self._net
        names = {entry.key: entry.name.decode() for entry in self._edition.catalogue.entries}

        def forbid_repeats(source: str, target: str, message: WireMessage) -> None:
            if source == SERVER and isinstance(message, Data):
                held = self._cached if message.fill else self._downloaded
                for item in message.items:
                    for term in item.terms:
                        name = names[message.stripes[term.stripe].key]
                        if again := {(message.users[u], name) for u in term.users} & held:
                            raise SrdsError(f"the server sent {again} again")

        self._stage.watch(forbid_repeats)
        net.cut.clear()
        for node in {SERVER, *net.disks} - net.nodes.keys():
            net.start(node)
        net.wait(NOTICE_S)
        net.settle()
        for user, name in sorted(self._downloaded):
            self._stage.fetch(user, name)
        self._stage.finish()
        if any(node.own_status().cut_off for node in net.nodes.values()):
            raise SrdsError("a user still says that it is cut off")

    def _received_bytes(self, user: str) -> int:
        return sum(link.received.payload for link in self._net.nodes[user].links.values())

    def _running_users(self) -> list[str]:
        return [user for user in self._net.network.users if user in self._net.nodes]

    def _relays_of(self, user: str) -> list[str]:
        return [relay for relay in self._net.network.above(user) if relay in self._net.nodes]

    def _knows(self, user: str, name: str) -> bool:
        return name.encode() in self._net.user(user).replica.catalogue.by_name

    def _can_have(self, user: str, name: str) -> bool:
        network, relays = self._net.network, self._relays_of(user)
        near = {other for relay in relays for other in network.below(relay)}
        users = {user} | (near & self._helpers & self._net.nodes.keys())
        if any((one, name) in self._downloaded for one in users):
            return True
        entry = self._edition.catalogue.by_name[name.encode()]
        for number in range(entry.stripe_count):
            stripe, layout = entry.stripe(number), self._edition.layout(entry.key, number)
            known = Intervals()
            for node in (one for one in (*users, *relays) if (one, name) in self._cached):
                if node in users:
                    ranges = layout.held_by_user(network.users.index(node))
                else:
                    ranges = layout.held_by_relay(network.relays.index(node))
                if node in self._helpers or node in relays:  # They keep what rounding left.
                    ranges.append((int(layout.offsets[-1]), int(layout.lengths[-1])))
                for offset, length in ranges:
                    known.add(offset, length)
            if not (
                known.covers(0, stripe.size) or is_recoverable(stripe.size, stripe.codes, known)
            ):
                return False
        return True
