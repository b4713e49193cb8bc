"""Faults at users who choose what they cache: on links of their own, on a medium, or with pins.

No disk may exceed its size, and in the end each user must hold its pinned file.
"""

import dataclasses
import random

from msgspec.structs import replace

from srds.common.model.errors import SrdsError
from srds.common.model.network import FillPolicy, Network
from srds.common.model.settings import Ranking, Settings
from srds.sim.mishaps import Mishaps
from srds.sim.stage import TUNING, Stage

_SIZES = (13, 2000, 6000, 6000, 12_000)
_CACHE_BYTES = 14_000


def tell(stage: Stage) -> None:
    rng = stage.rng
    for number in range(rng.randint(3, 7)):
        stage.library.write(f"file-{number}", rng.choice(_SIZES))
    net = stage.start(
        _with_pins(stage, _random_network(rng)),
        Settings(cache=f"{_CACHE_BYTES}B"),
        replace(TUNING, downloads=rng.choice(["4GiB", "9000", "0"])),
        ranking=Ranking(popularity="learn"),
    )
    mishaps = Mishaps(stage)
    net.checks.append(lambda: _check_sizes(stage))

    def pin_anew(_: str) -> None:
        for user in net.network.users:
            stage.abandon(user)
        net.change_network(_with_pins(stage, net.network))

    events = [pin_anew, mishaps.flip_cached_bit, *mishaps.everyday_faults]
    for _ in range(rng.randint(2, 5)):
        net.wait(rng.choice([0, 0, 1, 12]))  # The longest lets the links become idle.
        mishaps.strike(events)
    mishaps.recover()
    for user, (name,), _, _ in net.network.policies:
        node = net.user(user)
        if not node.store.cache.has_whole(node.replica.catalogue.by_name[name.encode()]):
            raise SrdsError(f"{user} does not hold {name}, which is pinned there")


def _random_network(rng: random.Random) -> Network:
    rates = {f"direct-{n}": "10 Mbit/s" for n in range(rng.randint(0, 2))}
    links = {"hub": ["ann", "bob", "cy"]} if not rates or rng.random() < 0.6 else {}
    media = {"hub": "20 Mbit/s"} if links and rng.random() < 0.4 else {}
    network = Network.from_links(links, rates, media=media)
    return network.with_defaults(upload=rng.choice([None, None, "1Gbit/s"]))


def _with_pins(stage: Stage, network: Network) -> Network:
    users = [user for user in network.users if stage.rng.random() < 0.5]
    policies = (FillPolicy(user, pin=(stage.library.any_name(),)) for user in users)
    return dataclasses.replace(network, policies=tuple(policies))


def _check_sizes(stage: Stage) -> None:
    for user in stage.net.network.users:
        stage.check_cache(user, _CACHE_BYTES)
