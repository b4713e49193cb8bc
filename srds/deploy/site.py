"""A deployment as `srds init` describes it, and how one that it wrote is read back."""

import contextlib
import itertools
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import yaml

from srds.common.http.password import read_password
from srds.common.model.config import CONFIG_FILE, Config, read_config
from srds.common.model.errors import Warn
from srds.common.model.network import SERVER, Network
from srds.common.model.text import quoted
from srds.common.model.typed_text import read_text
from srds.deploy.containers import CREDENTIALS_FILE, LIBRARY, PASSWORD_FILE, containers_of

COMPOSE_FILE = "docker-compose.yml"
CREDENTIALS_PATH = f"keys/{SERVER}/{CREDENTIALS_FILE}"
DEFAULT_PORT = 8000


@dataclass(frozen=True)
class Site:
    """The configuration, and the choices that matter only for starting the nodes.

    `ports` has the HTTP port of the server and of each user. `zone` is the operator's time zone,
    which containers need for `fill_hours`. `credentials` is the text of the server's logins at
    its origins.
    """

    config: Config
    ports: Mapping[str, int]
    library: Path | None = None
    password: str | None = None
    zone: str = ""
    credentials: str | None = None

    @cached_property
    def network(self) -> Network:
        return self.config.network()

    @property
    def has_folder(self) -> bool:
        """Whether the server is given a library folder, perhaps one that is named at its start."""
        return bool(self.library or not self.config.tuning.origins)

    @property
    def nodes(self) -> tuple[str, ...]:
        return (SERVER, *self.network.relays, *self.network.users)


def http_ports(
    network: Network, first: int = DEFAULT_PORT, kept: Mapping[str, int] | None = None
) -> dict[str, int]:
    """Nodes in `kept` stay where their clients find them. The others take the next free ports."""
    kept = kept or {}
    free = (port for port in itertools.count(first) if port not in kept.values())
    return {node: kept.get(node) or next(free) for node in (SERVER, *network.users)}


def local_zone() -> str:
    """The name of this machine's time zone, such as Europe/Paris. Empty if it is not known."""
    given = os.environ.get("TZ", "").removeprefix(":")
    if given and not given.startswith("/"):
        return given
    return os.path.realpath(given or "/etc/localtime").partition("/zoneinfo/")[2]


def password_in(folder: Path) -> str | None:
    path = folder / PASSWORD_FILE
    return read_password(path) if os.path.lexists(path) else None


def credentials_in(folder: Path) -> str | None:
    path = folder / CREDENTIALS_PATH
    return read_text(path) if os.path.lexists(path) else None


def read_site(folder: Path, warn: Warn) -> Site:
    """What srds.toml does not say is taken from the Compose file, where every release put it."""
    config, network = read_config(folder / CONFIG_FILE)
    password, credentials = password_in(folder), credentials_in(folder)
    try:
        services = yaml.safe_load((folder / COMPOSE_FILE).read_bytes())["services"]
        server = services[SERVER]
    except (OSError, yaml.YAMLError, LookupError, TypeError):
        warn(
            f"cannot read {quoted(folder / COMPOSE_FILE)}: "
            "give --library and --port again, unless they were the defaults"
        )
        return Site(config, http_ports(network), None, password, local_zone(), credentials)
    ports, library, zone = {}, None, local_zone()
    # The file may have been edited, so each part that is no longer as it was written is skipped.
    edited = contextlib.suppress(LookupError, TypeError, StopIteration)
    for container in containers_of(network):
        with edited:
            published = services[container.service]["ports"][0]
            ports[container.node] = int(re.findall(r"(\d+)\}?:\d+$", published)[0])
    with edited:
        mounts = (mount for mount in server["volumes"] if isinstance(mount, dict))
        source = next(mount["source"] for mount in mounts if mount["target"] == LIBRARY)
        library = None if source.startswith("${") else folder / source.replace("$$", "$")
    with edited:
        zone = re.findall(r"^\$\{TZ:-(.*)\}$", server["environment"]["TZ"])[0]
    ports = http_ports(network, ports.get(SERVER) or DEFAULT_PORT, ports)
    return Site(config, ports, library and library.absolute(), password, zone, credentials)
