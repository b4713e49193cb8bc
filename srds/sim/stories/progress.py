"""Mixed sizes on links of unequal and changing rates, with no fault.

Every user that waits must advance, also beside another's many small files, and the links of a
user that waits must not lie idle. A large download may wait its turn behind a stripe of another
large one, since that is how the two come to be coded together.
"""

from srds.common.model.errors import SrdsError
from srds.common.model.network import SERVER
from srds.common.model.settings import Settings
from srds.common.wire.messages import Data, WireMessage
from srds.sim.memory_network import Shape
from srds.sim.stage import Stage, log, neighbourly_network

_SCALE = 20  # So that a large file is several times the head start that an idle user is given.
_LARGE_BYTES, _SMALL_BYTES, _SMALL_FILES = 30_000, 1200, 40
_CROWD = 8  # Clients at the user that fetches the small files.
_RATES = (8000, 16_000, 80_000)  # Bytes a second. A frame takes about 0.1 s on the slowest.
_MAX_STARVED_S = 2.0  # Several turns of every user on the slowest link.
_MAX_IDLE_S = 1.0  # Time to gather requests, and for a link whose rate has fallen to drain.


def tell(stage: Stage) -> None:
    rng, stage.library.scale = stage.rng, _SCALE
    network = neighbourly_network(rng)
    crowded, *others = rng.sample(network.users, min(3, len(network.users)))
    small = [f"small-{number}" for number in range(_SMALL_FILES)]
    for name in small:
        stage.library.write(name, _SMALL_BYTES)
    for user in others:
        stage.library.write(f"large-{user}", _LARGE_BYTES)
    scheme = rng.choice(["srds", "srds", "routing", "optimal"])
    net = stage.start(network, Settings(scheme=scheme, cache=rng.choice(["0", "25%"])))
    if rng.random() < 0.7:
        net.settle()
    else:  # The caches fill meanwhile.
        net.run_until(lambda: net.server.status().files == len(stage.library.versions))

    def change_rate(relay: str) -> None:
        net.shapes[SERVER, relay] = shape = Shape(
            _SCALE * rng.choice(_RATES), rng.choice([0, 0.02])
        )
        log.info("at %.2f s: %s, %s", net.now, relay, shape)

    def keep_crowd_busy() -> None:
        waiting = sum(f.user == crowded and f.result is None for f in stage.fetches)
        if small and waiting < _CROWD:
            stage.fetch(crowded, small.pop())

    for relay in network.relays:
        change_rate(relay)
    net.checks += [keep_crowd_busy, _Progress(stage, others).check]
    for user in others:
        net.wait(rng.choice([0.05, 0.3]))
        stage.fetch(user, f"large-{user}")
        change_rate(rng.choice(network.relays))
    stage.finish()


class _Progress:
    """When each user last had no request open or was sent data, and when each link carried any."""

    def __init__(self, stage: Stage, with_large_files: list[str]) -> None:
        self._stage, self._net, self._with_large_files = stage, stage.net, with_large_files
        self._advanced_at = dict.fromkeys(self._net.network.users, self._net.now)
        self._used_at = dict.fromkeys(self._net.network.relays, self._net.now)
        stage.watch(self._on_message)

    def _on_message(self, source: str, target: str, message: WireMessage) -> None:
        if isinstance(message, Data) and source != SERVER:
            self._used_at[source] = self._net.now
            if message.fill:
                return
            self._advanced_at[target] = self._net.now
            if target in self._with_large_files:
                for user in self._with_large_files:
                    if source in self._net.network.above(user):
                        self._advanced_at[user] = self._net.now

    def check(self) -> None:
        now = self._net.now
        waiting = {fetch.user for fetch in self._stage.fetches if fetch.result is None}
        for user, advanced_at in self._advanced_at.items():
            if user not in waiting:
                self._advanced_at[user] = now
            elif now - advanced_at > _MAX_STARVED_S:
                raise SrdsError(f"{user} has waited {_MAX_STARVED_S} s for any byte")
            elif now - advanced_at > _MAX_IDLE_S:
                used_at = max(self._used_at[relay] for relay in self._net.network.above(user))
                if now - used_at > _MAX_IDLE_S:
                    raise SrdsError(f"{user} has waited {_MAX_IDLE_S} s while its links were idle")
