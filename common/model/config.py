"""srds.toml: what every node of a deployment is told. It holds no secret and no library path."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

import msgspec

from srds.common.model.errors import InputError
from srds.common.model.hours import Hours
from srds.common.model.network import Network
from srds.common.model.origins import name_in, parse_origins
from srds.common.model.settings import Ranking, Settings, Tuning
from srds.common.model.text import quoted
from srds.common.model.typed_text import read_text, toml_fault
from srds.common.model.units import CacheSize, parse_bytes, parse_rate

CONFIG_FILE = "srds.toml"


class _Table(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    pass


class RelayTable(_Table, frozen=True, omit_defaults=True):
    users: tuple[str, ...]
    rate: str | None = None


class UserTable(_Table, frozen=True, omit_defaults=True):
    cache: str | None = None
    upload: str | Literal[0] | None = None


class Config(_Table, frozen=True, kw_only=True):
    """`addresses` gives the HOST:PORT at which the server and each relay are dialled.
    `upload` is the rate of every user that has none in its own table."""

    format: Literal[1]
    upload: str | Literal[0] | msgspec.UnsetType = msgspec.UNSET
    coding: Settings = Settings()
    tuning: Tuning = Tuning()
    tiers: Ranking = Ranking()
    addresses: dict[str, str]
    relays: dict[str, RelayTable]
    users: dict[str, UserTable] = {}

    @classmethod
    def of(
        cls,
        network: Network,
        coding: Settings,
        tuning: Tuning,
        addresses: dict[str, str],
        tiers: Ranking | None = None,
    ) -> "Config":
        relays = zip(network.relays, network.users_of, network.rates, strict=True)
        own = zip(network.users, network.caches, network.uploads, strict=True)
        return cls(
            format=1,
            upload=network.upload or msgspec.UNSET,
            coding=coding,
            tuning=tuning,
            tiers=tiers or Ranking(),
            addresses=addresses,
            relays={
                name: RelayTable(users=tuple(network.users[user] for user in users), rate=rate)
                for name, users, rate in relays
            },
            users={
                name: UserTable(cache=cache, upload=upload)
                for name, cache, upload in own
                if cache or upload
            },
        )

    def network(self) -> Network:
        users = self.users.items()
        return Network.from_links(
            {name: relay.users for name, relay in self.relays.items()},
            {name: relay.rate for name, relay in self.relays.items() if relay.rate},
            {name: user.cache for name, user in users if user.cache is not None},
            {name: str(user.upload) for name, user in users if user.upload is not None},
        ).with_defaults(upload=None if self.upload is msgspec.UNSET else str(self.upload))

    def to_toml(self) -> bytes:
        import tomli_w  # Imported late: nodes only read.

        return tomli_w.dumps(msgspec.to_builtins(self)).encode()


def check_tuning(tuning: Tuning) -> None:
    """Raise InputError unless the values that are text can be read."""
    parse_bytes(tuning.downloads)
    parse_bytes(tuning.origin_disk)
    parse_origins(tuning.origins)
    for glob in tuning.include:
        # Otherwise `docs/*` would serve `docs/.env`, and `.config/app` would match nothing.
        if not glob.rstrip("/").rpartition("/")[2].startswith("."):
            raise InputError(
                f"--include {quoted(glob)} must name the file or folder that begins with a dot, "
                "such as '.config' or 'docs/.*'"
            )
    if tuning.fill_hours:
        Hours.parse(tuning.fill_hours)
    if tuning.fill_rate:
        parse_rate(tuning.fill_rate)


def changed_tuning(tuning: Tuning, given: Mapping[str, Any]) -> Tuning:
    """With these values by key. A list is added to, and an origin replaces that of its name."""
    changes = dict(given)
    for key, value in given.items():
        if isinstance(value, tuple):
            entries = (*getattr(tuning, key), *value)
            unique = {name_in(entry) if key == "origins" else entry: entry for entry in entries}
            changes[key] = tuple(unique.values())
    return msgspec.structs.replace(tuning, **changes)


def _with_caches_as_text(top: dict[str, Any]) -> dict[str, Any]:
    """`cache = 2` means `cache = "2"`, as it does in a network file."""
    users = top.get("users")
    for table in (top.get("coding"), *(users.values() if isinstance(users, dict) else ())):
        for key in ("cache", "relay_cache"):
            if isinstance(table, dict) and type(table.get(key)) in (int, float):
                table[key] = str(table[key])
    return top


def read_config(path: Path) -> tuple[Config, Network]:
    text = read_text(path)
    try:
        config = msgspec.convert(_with_caches_as_text(tomllib.loads(text)), Config)
        CacheSize.parse(config.coding.cache)
        CacheSize.parse(config.coding.relay_cache)
        check_tuning(config.tuning)
        return config, config.network()
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{quoted(path)}: {toml_fault(text, error)}") from None
    except (msgspec.ValidationError, InputError) as error:
        raise InputError(f"{quoted(path)}: {error}") from None
