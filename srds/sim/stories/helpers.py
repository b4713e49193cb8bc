"""Users upload to their neighbours, and one of them turns slow, dead, damaged or false.

That may cost the others a pause, but never an error, a wrong byte or a part of their caches.
"""

from msgspec.structs import replace

from srds.common.model.errors import SrdsError
from srds.common.model.network import SERVER
from srds.common.model.packing import Buffer
from srds.common.model.settings import Settings
from srds.common.wire.envelope import decode, encode
from srds.common.wire.upload_messages import Upload
from srds.sim.memory_network import Shape
from srds.sim.stage import TUNING, Stage, log, neighbourly_network

_SIZES = (2000, 9000, 20_000)
_SCALE = 20  # Tiny files are not worth a helper.
_BYTES_PER_S = 100_000 * _SCALE  # Of each server link.


def tell(stage: Stage) -> None:
    rng, stage.library.scale = stage.rng, _SCALE
    for number in range(rng.randint(2, 4)):
        stage.library.write(f"file-{number}", rng.choice(_SIZES))
    uplink = rng.choice([_BYTES_PER_S // 4, _BYTES_PER_S, 5 * _BYTES_PER_S])
    network = neighbourly_network(rng).with_defaults(
        rate=f"{8 * _BYTES_PER_S}bit/s", upload=f"{8 * uplink}bit/s"
    )
    settings = Settings(
        scheme=rng.choice(["srds", "srds", "optimal", "routing"]),
        placement=rng.choice(["centralized", "centralized", "decentralized", "grouped"]),
        cache=rng.choice(["25%", "50%"]),
        max_subfiles=64,
    )
    net = stage.start(network, settings, replace(TUNING, downloads=rng.choice(["4GiB", "0"])))
    net.settle()
    net.shapes |= {(SERVER, relay): Shape(_BYTES_PER_S) for relay in network.relays}
    net.uplinks |= dict.fromkeys(network.users, uplink)
    bad = BadHelper(stage, rng.choice(network.users))
    others = [user for user in network.users if user != bad.name]
    caches = {user: dict(net.disks[user].cache.files) for user in others}

    stage.request(others)
    for _ in range(rng.choice([0, 12, 16, 25])):
        net.tick()
    event = rng.choice([bad.crawl, bad.freeze, bad.die, bad.rot, bad.lie, bad.lie])
    log.info("at %.2f s: %s, %s", net.now, event.__name__, bad.name)
    event()
    for _ in range(2):
        stage.request(others)
        stage.finish()
    for user, entries in caches.items():
        if net.disks[user].cache.files != entries:
            raise SrdsError(f"{user} lost a part of its cache to the faults of {bad.name}")
    if bad.name not in net.nodes:
        net.start(bad.name)


class BadHelper:
    def __init__(self, stage: Stage, name: str) -> None:
        self.name, self._net, self._rng = name, stage.net, stage.rng

    def crawl(self) -> None:
        """A frame takes a second on its uplink, or longer than the link's timeout."""
        self._net.uplinks[self.name] = TUNING.frame_bytes * _SCALE / self._rng.choice([1, 5])

    def freeze(self) -> None:
        """It hardly takes its messages any more."""
        self._net.slow[self.name] = 60

    def die(self) -> None:
        self._net.kill(self.name)

    def rot(self) -> None:
        """A bit flips in the later half of each of its files, where their data is."""
        disk = self._net.disks[self.name]
        for blob in (*disk.cache.files.values(), *disk.downloads.files.values()):
            if size := len(blob.data):
                blob.data[self._rng.randrange(size // 2, size)] ^= 1

    def lie(self) -> None:
        """It sends well-formed uploads of wrong bytes, always or now and then."""
        share = self._rng.choice([0.2, 1.0])

        def falsify(source: str, target: str, frames: list[Buffer]) -> None:
            if source == self.name:
                envelope, payload = decode(frames)
                if isinstance(envelope.message, Upload) and self._rng.random() < share:
                    wrong = self._rng.randbytes(len(payload))
                    frames[:] = encode(envelope.sequence, envelope.message, wrong)

        self._net.taps.append(falsify)
