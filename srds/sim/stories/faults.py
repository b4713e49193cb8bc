"""Any scheme on any network, under every fault: no wrong byte, and no error without a cause."""

import random

from msgspec.structs import replace

from srds.common.model.settings import Settings
from srds.sim.mishaps import Mishaps
from srds.sim.stage import TUNING, Stage, random_network

_SCHEMES = ("srds",) * 3 + ("srds-ies", "routing", "network-coding", "direct", "multi-server")
_SCHEMES_FOR_COMBINATIONS = (*_SCHEMES, "zewail-yener", "optimal", "best")
_SEVERAL_STRIPES = 260  # The scale at which the larger files have more than one stripe.


def tell(stage: Stage) -> None:
    rng = stage.rng
    scale = stage.library.scale = _SEVERAL_STRIPES if rng.random() < 0.06 else 1
    for number in range(rng.randint(1, 4)):
        stage.library.write(f"file-{number}")
    network, is_combination = random_network(rng)
    settings = _random_settings(rng, _SCHEMES_FOR_COMBINATIONS if is_combination else _SCHEMES)
    downloads = rng.choice(["4GiB", "4GiB", str(10_000 * scale), "0"])
    tuning = replace(TUNING, downloads=downloads)
    net = stage.start(network, settings, tuning)
    net.background_s = rng.choice([0, 0, 0.02, 0.3])
    net.s_per_byte = rng.choice([0, 0, 2e-6 / scale])
    mishaps = Mishaps(stage)
    events = [
        mishaps.kill,
        mishaps.restart,
        mishaps.restart,
        mishaps.garble,
        mishaps.cut_link,
        mishaps.slow_down,
        mishaps.shape_link,
        mishaps.flap,
        mishaps.lose_clients,
        mishaps.flip_cached_bit,
        mishaps.lose_cache,
        mishaps.fill_disk,
        mishaps.edit_file,
        mishaps.grow_file,
        mishaps.lose_library,
        mishaps.move_clock,
    ]
    if rng.random() < 0.7:
        net.settle()
    for _ in range(rng.randint(1, 5)):
        mishaps.strike(events)
    mishaps.recover()


def _random_settings(rng: random.Random, schemes: tuple[str, ...]) -> Settings:
    scheme = rng.choice(schemes)
    own_placement = scheme in ("zewail-yener", "best")
    return Settings(
        scheme=scheme,
        placement="centralized"
        if own_placement
        else rng.choice(["centralized", "centralized", "decentralized", "grouped"]),
        cache=rng.choice(["0", "50/3%", "25%", "100/3%", "50%", "1", "100%"]),
        relay_cache=rng.choice(["0", "0", "0", "20%"]),
        max_subfiles=0 if own_placement else 64,
    )
