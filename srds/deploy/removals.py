"""What `srds init --update` is asked to take out of a deployment."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

from msgspec.structs import replace

from srds.common.model.errors import InputError
from srds.common.model.origins import name_in
from srds.common.model.text import quoted
from srds.deploy.site import Site
from srds.scenarios.given_ranking import pin_pattern


class Removals(NamedTuple):
    """The values of `--remove-origin` and so on."""

    origin: Sequence[str]
    origin_credentials: Sequence[str]
    open_origin: Sequence[str]
    pin: Sequence[str]
    exclude: Sequence[str]
    include: Sequence[str]


def without(site: Site, removals: Removals) -> Site:
    """An origin takes its credentials with it, and is no longer open."""
    tuning, tiers = site.config.tuning, site.config.tiers
    origins = _left("origin", [*map(name_in, tuning.origins)], removals.origin)
    open_origins = _left("open-origin", tuning.open_origins, removals.open_origin)
    tuning = replace(
        tuning,
        origins=tuple(entry for entry in tuning.origins if name_in(entry) in origins),
        open_origins=tuple(name for name in open_origins if name not in removals.origin),
        exclude=_left("exclude", tuning.exclude, removals.exclude),
        include=_left("include", tuning.include, removals.include),
    )
    tiers = replace(tiers, pin=_left("pin", tiers.pin, [*map(pin_pattern, removals.pin)]))
    config = replace(site.config, tuning=tuning, tiers=tiers)
    return dataclasses.replace(site, config=config, credentials=_credentials_left(site, removals))


def _credentials_left(site: Site, removals: Removals) -> str | None:
    lines = (site.credentials or "").splitlines(keepends=True)
    # Only the names of origins may be shown: a faulty line could be a bare secret.
    origins = map(name_in, site.config.tuning.origins)
    names = [name for name in origins if name in map(name_in, lines)]
    _left("origin-credentials", names, removals.origin_credentials)
    gone = {*removals.origin, *removals.origin_credentials}
    return "".join(line for line in lines if name_in(line) not in gone) or None


def _left(option: str, present: Sequence[str], removed: Sequence[str]) -> tuple[str, ...]:
    for name in removed:
        if name not in present:
            listed = ", ".join(map(quoted, present)) or "none"
            raise InputError(
                f"--remove-{option}: the deployment has no {quoted(name)}. It has {listed}"
            )
    return tuple(name for name in present if name not in removed)
