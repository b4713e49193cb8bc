"""The [relays.NAME] and [users.NAME] tables, which a network file and srds.toml both have."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Literal

from msgspec import Struct
from msgspec.structs import asdict, replace

from srds.common.model.errors import InputError
from srds.common.model.hours import Hours
from srds.common.model.network import FillPolicy, Network
from srds.common.model.text import quoted, suggestion
from srds.common.model.typed_text import TomlValueError
from srds.common.model.units import CacheSize, parse_rate, parse_upload

_PARSERS: dict[str, Callable[[str], object]] = {
    "rate": parse_rate,
    "medium": parse_rate,
    "cache": CacheSize.parse,
    "upload": parse_upload,
    "fill_hours": Hours.parse,
    "fill_rate": parse_rate,
}


class _NodeTable(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, omit_defaults=True):
    """`rate` is that of the link that leads to the node."""

    rate: str | None = None
    fill_hours: str | None = None
    fill_rate: str | None = None


class RelayTable(_NodeTable, frozen=True):
    users: tuple[str, ...]
    medium: str | None = None


class UserTable(_NodeTable, frozen=True):
    cache: str | None = None
    upload: str | Literal[0] | None = None
    pin: tuple[str, ...] = ()


def network_of(relays: Mapping[str, RelayTable], users: Mapping[str, UserTable]) -> Network:
    """Raises TomlValueError for a fault that has a place in the file."""
    behind = {user for relay in relays.values() for user in relay.users}
    for name, user in users.items():
        _check_values(("users", name), user)
        if name in relays or not (name in behind or user.rate):
            raise TomlValueError(("users", name), _no_such_user(name, behind))
    for name, relay in relays.items():
        _check_values(("relays", name), relay)
    nodes: dict[str, RelayTable | UserTable] = {**relays, **users}
    network = Network.from_links(
        {name: relay.users for name, relay in relays.items()},
        {name: node.rate for name, node in nodes.items() if node.rate},
        {name: user.cache for name, user in users.items() if user.cache is not None},
        {name: str(user.upload) for name, user in users.items() if user.upload is not None},
        {name: relay.medium for name, relay in relays.items() if relay.medium},
    )
    policies = [
        FillPolicy(name, users[name].pin if name in users else (), node.fill_hours, node.fill_rate)
        for name, node in sorted(nodes.items())
    ]
    return dataclasses.replace(network, policies=tuple(one for one in policies if any(one[1:])))


def tables_of(network: Network) -> tuple[dict[str, RelayTable], dict[str, UserTable]]:
    """The reverse of `network_of`. A user with nothing of its own has no table."""
    relays = {
        name: RelayTable(users=tuple(network.users[user] for user in own), rate=rate, medium=medium)
        for name, own, rate, medium in zip(
            network.relays, network.users_of, network.rates, network.media, strict=True
        )
    }
    users = {
        name: UserTable(rate=rate, cache=cache, upload=upload)
        for name, rate, cache, upload in zip(
            network.users, network.user_rates, network.caches, network.uploads, strict=True
        )
    }
    for name in network.direct:
        users[name] = replace(users[name], rate=relays.pop(name).rate)
    for name, pin, hours, rate in network.policies:
        if name in users:
            users[name] = replace(users[name], pin=pin, fill_hours=hours, fill_rate=rate)
        else:
            relays[name] = replace(relays[name], fill_hours=hours, fill_rate=rate)
    return relays, {name: table for name, table in users.items() if table != UserTable()}


def _check_values(place: tuple[str, ...], table: RelayTable | UserTable) -> None:
    for key, value in asdict(table).items():
        if key in _PARSERS and value is not None:
            try:
                _PARSERS[key](str(value))
            except InputError as error:
                raise TomlValueError((*place, key), str(error)) from None


def _no_such_user(name: str, behind: set[str]) -> str:
    hint = suggestion(name, sorted(behind))
    return (
        f"the user {quoted(name)} has no relay: list it in a relay's users, or give the `rate` of "
        f"its own link from the server{f'; {hint}' if hint.endswith('?') else ''}"
    )
