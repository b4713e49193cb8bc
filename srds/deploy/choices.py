"""From the options of `srds init` to a deployment: a new one, or an old one with changes."""

import os
from collections.abc import Sequence, Set
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from msgspec import Struct
from msgspec.structs import asdict, replace

from srds.coding.model.stripes import stripe_bytes_for
from srds.common.http.password import read_password
from srds.common.model.config import CONFIG_FILE, Config, changed_tuning
from srds.common.model.errors import InputError, Warn
from srds.common.model.hours import Hours
from srds.common.model.network import Network
from srds.common.model.origins import (
    check_open_origins,
    check_origin_caches,
    name_in,
    parse_origins,
    read_credentials,
)
from srds.common.model.pins import pin_warnings
from srds.common.model.settings import Settings, Tuning
from srds.common.model.text import quoted
from srds.common.model.typed_text import read_text
from srds.common.store.library import MOUNT_IT
from srds.deploy.addresses import choose_addresses
from srds.deploy.removals import Removals, without
from srds.deploy.site import (
    CREDENTIALS_PATH,
    Site,
    credentials_in,
    http_ports,
    local_zone,
    password_in,
)
from srds.deploy.volumes import sample_files
from srds.launch.workspace import check_outside
from srds.scenarios.given_ranking import GivenRanking, ranking_before
from srds.scenarios.growing_library import GrowingScenario
from srds.scenarios.scenario import Files, Scenario
from srds.scenarios.stripe_advice import stripe_advice
from srds.server.popularity.start_counts import by_library_name, unpack_counts


@dataclass(frozen=True)
class Choices:
    """The options, with defaults filled in. `typed` has the names of those that were given."""

    network: Network
    settings: Settings
    ranking: GivenRanking
    tuning: Tuning
    library: Path | None
    addresses: Sequence[str]
    port: int
    http_password_file: Path | None
    origin_credentials: Path | None
    removals: Removals
    typed: Set[str]


def new_site(folder: Path, choices: Choices, warn: Warn) -> Site:
    """Of an old deployment in the folder, only the secrets and the kind of popularity stay."""
    network = choices.network
    config = Config.of(
        network,
        _with_planner_path(choices.settings, warn),
        choices.tuning,
        choose_addresses(network, choices.addresses, warn),
        choices.ranking.over(ranking_before(folder / CONFIG_FILE), warn),
    )
    ports, library = http_ports(network, choices.port), _library(folder, choices)
    password, credentials = _password(folder, choices), _credentials(folder, choices, config.tuning)
    return Site(config, ports, library, password, local_zone(), credentials)


def updated_site(folder: Path, old: Site, choices: Choices, warn: Warn) -> Site:
    """The old deployment, changed only by the options that were typed."""
    old = without(old, choices.removals)
    typed, config = choices.typed, _with_network(old, choices)
    network = config.network()
    coding = replace(config.coding, **_typed(choices.settings, typed))
    config = replace(
        config,
        upload=(choices.network.upload or 0) if "upload" in typed else config.upload,
        coding=_with_planner_path(coding, warn) if "scheme" in typed else coding,
        tuning=changed_tuning(config.tuning, _typed(choices.tuning, typed)),
        tiers=choices.ranking.over(config.tiers, warn),
        addresses=choose_addresses(network, choices.addresses, warn, config.addresses),
    )
    kept = {} if "port" in typed else old.ports
    ports = http_ports(network, min(kept.values(), default=choices.port), kept)
    library = _library(folder, choices) or old.library
    credentials = _updated_credentials(old, choices.origin_credentials, config.tuning)
    return Site(config, ports, library, _password(folder, choices), old.zone, credentials)


def check_site(site: Site, warn: Warn) -> Files | None:
    """Refuse settings that cannot be placed. Returns the files, if a folder has them all."""
    network, config = site.network, site.config
    hours = filter(None, [config.tuning.fill_hours, *(one.fill_hours for one in network.policies)])
    if not site.zone and not all(Hours.parse(text).zone for text in hours):
        warn(
            "this machine's time zone has no name: name one in the hours, or containers fill by UTC"
        )
    check_open_origins(config.tuning)
    check_origin_caches(config.coding, network, config.tuning)
    if config.tuning.origins:  # Then the library has no size yet, and caches may well exceed it.
        if site.library and not site.library.is_dir():
            raise InputError(f"the library {quoted(site.library)} is not a folder")
        return None
    if not site.library:
        scenario = GrowingScenario.of(network, config.coding, sample_files(network))
        try:
            scenario.budget()
        except InputError as error:
            # The cache may well suit the library that is named later.
            warn(f"on the sample library, {error}. Give --library to check the settings on yours")
        else:
            _check_placement(scenario, None, warn)
        return None
    if files := Files.served_from(site.library, config.tuning, warn):
        scenario = GrowingScenario.of(network, config.coding, files)
        _check_placement(scenario, max(files.sizes or [0]), warn)
    else:
        warn(f"the library {quoted(site.library)} has no file yet: if it is a share, {MOUNT_IT}")
    if site.library.stat().st_mode & 0o005 != 0o005:
        warn(
            f"others cannot read {quoted(site.library)}: "
            "for containers, set SRDS_OWNER to its UID:GID"
        )
    names = set(map(os.fsencode, files.names if files else ()))
    for warning in pin_warnings(config.tiers.pin, network, names):
        warn(warning)
    if config.tiers.start and not by_library_name(unpack_counts(config.tiers.start), names):
        warn("the counts of --popularity name no file of the library")
    return files


def _with_network(old: Site, choices: Choices) -> Config:
    """A network file replaces the links and all that it can say of them. `-H` and `-r` can say
    nothing of rates and caches, so the nodes that stay keep theirs."""
    config, network, typed = old.config, choices.network, choices.typed
    if "network" in typed:
        given = Config.of(network, config.coding, config.tuning, {})
        return replace(config, relays=given.relays, users=given.users)
    if not typed & {"relays", "relays_per_user"}:
        return config
    relays = len((network if "relays" in typed else old.network).relays)
    if not (degree := (network if "relays_per_user" in typed else old.network).combination_degree):
        raise InputError("this is not a combination network: give both -H and -r, or --network")
    network = Network.combination(relays, degree)
    tables = Config.of(network, config.coding, config.tuning, {}).relays
    return replace(
        config,
        relays={n: replace(config.relays.get(n, t), users=t.users) for n, t in tables.items()},
        users={name: own for name, own in config.users.items() if name in network.users},
    )


def _typed(given: Struct, typed: Set[str]) -> dict[str, Any]:
    return {key: value for key, value in asdict(given).items() if key in typed}


def _library(folder: Path, choices: Choices) -> Path | None:
    if not choices.library:
        return None
    check_outside(choices.library, folder, "the deployment, with its secret keys,")
    return choices.library.resolve()


def _password(folder: Path, choices: Choices) -> str | None:
    """A deployment keeps its password, so that leaving out the option cannot open it."""
    given = choices.http_password_file
    return read_password(given) if given else password_in(folder)


def _credentials(folder: Path, choices: Choices, tuning: Tuning) -> str | None:
    if given := choices.origin_credentials:
        read_credentials(given, tuning)
        return read_text(given)
    if kept := credentials_in(folder):
        read_credentials(folder / CREDENTIALS_PATH, tuning)  # It may name an origin that has gone.
    return kept


def _updated_credentials(old: Site, file: Path | None, tuning: Tuning) -> str | None:
    """Those in the file are added, and replace those of the same origin."""
    given = read_credentials(file, tuning)
    kept = [line for line in (old.credentials or "").splitlines() if name_in(line) not in given]
    before, after = parse_origins(old.config.tuning.origins), parse_origins(tuning.origins)
    for name in before.keys() & map(name_in, kept):
        if urlsplit(before[name])[:2] != urlsplit(after[name])[:2]:
            raise InputError(
                f"the origin {quoted(name)} has credentials, which would now go to another "
                f"address: give --origin-credentials again, or --remove-origin-credentials {name}"
            )
    if not file:
        return old.credentials
    added = [line for line in read_text(file).splitlines() if name_in(line) in given]
    return "".join(f"{line}\n" for line in kept + added) or None


def _check_placement(scenario: Scenario, longest_file: int | None, warn: Warn) -> None:
    if advice := stripe_advice(stripe_bytes_for(scenario.place()), longest_file):
        warn(advice)


def _with_planner_path(settings: Settings, warn: Warn) -> Settings:
    """The server may be started in any folder, so a planner's file is named in full."""
    file, colon, function = settings.scheme.rpartition(":")
    if not colon:
        return settings
    file = os.path.abspath(file)
    warn(f"the image does not hold {quoted(file)}: start the server by hand, or mount it there")
    return replace(settings, scheme=f"{file}:{function}")
