"""Restarts, lost links and changes of metadata, none of which changes a file's content.

No name may leave a listing, and nothing that a user holds may be sent to it again.
"""

from srds.common.model.errors import SrdsError
from srds.common.model.network import SERVER
from srds.common.model.settings import Settings
from srds.common.wire.messages import Data, WireMessage
from srds.sim.mishaps import Mishaps
from srds.sim.stage import NOTICE_S, Stage, random_network
from srds.user.node import User

_SIZES = (13, 2000, 9000, 20_000)


def tell(stage: Stage) -> None:
    rng, library = stage.rng, stage.library
    for number in range(rng.randint(2, 4)):
        library.write(f"file-{number}", rng.choice(_SIZES))
    settings = Settings(
        placement=rng.choice(["centralized", "decentralized", "grouped"]),
        cache=rng.choice(["25%", "50%", "100%"]),
        relay_cache=rng.choice(["0", "0", "20%"]),
        max_subfiles=64,
    )
    net = stage.start(random_network(rng)[0], settings)
    net.background_s = rng.choice([0, 0.02, 0.3])
    net.settle()
    assert net.server.edition
    old = {entry.key: entry.name for entry in net.server.edition.catalogue.by_name.values()}

    def forbid_filling(source: str, target: str, message: WireMessage) -> None:
        if isinstance(message, Data) and message.fill:
            for key in old.keys() & {stripe.key for stripe in message.stripes}:
                raise SrdsError(f"{message.users[0]} was sent its part of {old[key]!r} again")

    def check_listings() -> None:
        for user in net.nodes.values():
            if isinstance(user, User) and (catalogue := user.replica.catalogue).serial:
                for name in old.values():
                    if name not in catalogue.by_name:
                        raise SrdsError(f"{user.name} no longer lists {name!r}")

    def add_file(node: str) -> None:
        """Metadata changes just as the new file is about to be published."""
        library.write(f"new-{len(library.versions)}", 1)
        net.wait(rng.choice([0, 1.2, 2.2]))
        mishaps.change_metadata(node)
        net.wait(NOTICE_S)

    stage.watch(forbid_filling)
    net.checks.append(check_listings)
    mishaps = Mishaps(stage)
    events = [mishaps.restart, mishaps.flap, mishaps.shape_link, mishaps.change_metadata, add_file]
    for _ in range(rng.randint(2, 4)):
        mishaps.strike(events)
    mishaps.recover()
    _fetch_twice(stage)


def _fetch_twice(stage: Stage) -> None:
    user, name = stage.rng.choice(stage.net.network.users), stage.library.any_name()
    sent = []
    for _ in range(2):
        stage.fetch(user, name)
        stage.finish()
        stage.net.wait(0.5)
        sent.append(sum(link.sent.payload for link in stage.net.nodes[SERVER].links.values()))
    if sent[1] > sent[0]:
        raise SrdsError(f"{user} was sent {name} again, which it had just downloaded")
