"""srds.toml: what every node of a deployment is told. It holds no secret and no library path."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

import msgspec

from srds.common.model.errors import InputError
from srds.common.model.hours import Hours
from srds.common.model.network import Network
from srds.common.model.node_tables import RelayTable, UserTable, network_of, tables_of
from srds.common.model.origins import name_in, parse_origins
from srds.common.model.settings import Ranking, Settings, Tuning
from srds.common.model.text import quoted
from srds.common.model.typed_text import TomlValueError, read_text, toml_fault
from srds.common.model.units import CacheSize, parse_bytes, parse_rate

CONFIG_FILE = "srds.toml"
_TEXT_KEYS = ("cache", "relay_cache", "rate", "medium", "fill_hours", "fill_rate")


class Config(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """`addresses` gives the HOST:PORT at which the server and each relay are dialled.
    `upload` is the rate of every user that has none in its own table."""

    format: Literal[1]
    upload: str | Literal[0] | msgspec.UnsetType = msgspec.UNSET
    coding: Settings = Settings()
    tuning: Tuning = Tuning()
    tiers: Ranking = Ranking()
    addresses: dict[str, str]
    relays: dict[str, RelayTable] = {}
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
        relays, users = tables_of(network)
        return cls(
            format=1,
            upload=network.upload or msgspec.UNSET,
            coding=coding,
            tuning=tuning,
            tiers=tiers or Ranking(),
            addresses=addresses,
            relays=relays,
            users=users,
        )

    def network(self) -> Network:
        upload = None if self.upload is msgspec.UNSET else str(self.upload)
        return network_of(self.relays, self.users).with_defaults(upload=upload)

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
    for key, parse in (("fill_hours", Hours.parse), ("fill_rate", parse_rate)):
        try:
            if text := getattr(tuning, key):
                parse(text)
        except InputError as error:
            raise TomlValueError(("tuning", key), str(error)) from None


def changed_tuning(tuning: Tuning, given: Mapping[str, Any]) -> Tuning:
    """With these values by key. A list is added to, and an origin replaces that of its name."""
    changes = dict(given)
    for key, value in given.items():
        if isinstance(value, tuple):
            entries = (*getattr(tuning, key), *value)
            unique = {name_in(entry) if key == "origins" else entry: entry for entry in entries}
            changes[key] = tuple(unique.values())
    return msgspec.structs.replace(tuning, **changes)


def _as_in_a_network_file(top: dict[str, Any]) -> dict[str, Any]:
    """A number stands for its text, so `cache = 2` is `cache = "2"`. One pin needs no list."""
    groups = [group for key in ("relays", "users") if isinstance(group := top.get(key), dict)]
    for table in (top.get("coding"), *(table for group in groups for table in group.values())):
        if not isinstance(table, dict):
            continue
        for key, value in table.items():
            if key in _TEXT_KEYS and type(value) in (int, float):
                table[key] = str(value)
            elif key == "pin" and isinstance(value, str):
                table[key] = [value]
    return top


def read_config(path: Path) -> tuple[Config, Network]:
    text = read_text(path)
    try:
        config = msgspec.convert(_as_in_a_network_file(tomllib.loads(text)), Config)
        CacheSize.parse(config.coding.cache)
        CacheSize.parse(config.coding.relay_cache)
        check_tuning(config.tuning)
        return config, config.network()
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{quoted(path)}: {toml_fault(text, error)}") from None
    except TomlValueError as error:
        raise error.in_file(path, text) from None
    except (msgspec.ValidationError, InputError) as error:
        raise InputError(f"{quoted(path)}: {error}") from None
