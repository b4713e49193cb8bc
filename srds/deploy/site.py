"""A deployment as `srds init` describes it."""

import itertools
import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Literal

import msgspec

from srds.common.http.password import read_password
from srds.common.model.config import Config
from srds.common.model.errors import InputError
from srds.common.model.network import SERVER, Network
from srds.common.model.text import quoted
from srds.common.model.typed_text import read_text
from srds.deploy.containers import CREDENTIALS_FILE, PASSWORD_FILE

COMPOSE_FILE = "docker-compose.yml"
START_FILE = "start.json"
CREDENTIALS_PATH = f"keys/{SERVER}/{CREDENTIALS_FILE}"
DEFAULT_PORT = 8000


class StartFile(msgspec.Struct, frozen=True, kw_only=True):
    """The fields of a `Site` that neither srds.toml nor a file of secrets has.

    This uses `json`, since msgspec refuses a path that is not UTF-8.
    """

    format: Literal[1] = 1
    ports: dict[str, int]
    library: str | None
    zone: str

    @classmethod
    def read(cls, path: Path) -> "StartFile":
        text = read_text(path)
        try:
            return msgspec.convert(json.loads(text), cls)
        except ValueError as error:
            raise InputError(f"{quoted(path)}: {error}") from None

    def to_json(self) -> bytes:
        return json.dumps(msgspec.structs.asdict(self), indent=2).encode() + b"\n"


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
        return self.network.nodes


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
