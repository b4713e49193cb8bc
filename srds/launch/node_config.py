"""One node's configuration and keys, read from their files and checked against each other."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from srds.common.model.config import Config, changed_tuning, read_config
from srds.common.model.errors import InputError
from srds.common.model.network import SERVER, Network
from srds.common.model.origins import check_open_origins
from srds.common.model.text import quoted, suggestion
from srds.common.net.addresses import split_address
from srds.common.net.keys import Keys, read_keys
from srds.common.wire.status import Role


@dataclass(frozen=True)
class NodeConfig:
    """`above` has the address of each node that this one dials. `listen` is where those below
    connect, and None for a user. `keys` is None under --insecure."""

    config: Config
    network: Network
    keys: Keys | None
    above: dict[str, str]
    listen: str | None


def read_node_config(
    role: Role,
    name: str,
    path: Path,
    keys_path: Path | None,
    listen: str | None,
    overrides: Mapping[str, Any],
) -> NodeConfig:
    """`listen` and `overrides` are from the command line. They change the configuration's address
    and its tuning."""
    config, network = read_config(path)
    config = replace(config, tuning=changed_tuning(config.tuning, overrides))
    if role == "server":
        check_open_origins(config.tuning)
    known = {"server": (SERVER,), "relay": network.relay_nodes, "user": network.users}[role]
    if role == "relay" and name in network.direct:
        raise InputError(
            f"{quoted(name)} has a link of its own, and needs no relay: use `srds user`"
        )
    if name not in known:
        raise InputError(f"{quoted(path)} has no {role} {quoted(name)}: {suggestion(name, known)}")
    keys = _read_own_keys(keys_path, name, network) if keys_path else None
    above = {peer: _address_of(peer, config) for peer in network.above(name)}
    own = None if role == "user" else listen or _to_listen_on(_address_of(name, config))
    return NodeConfig(config, network, keys, above, own)


def _read_own_keys(path: Path, name: str, network: Network) -> Keys:
    if not path.exists():
        raise InputError(
            f"there are no keys at {quoted(path)}: give --keys, which `srds init` makes, "
            "or --insecure"
        )
    keys = read_keys(path)
    if keys.node != name:
        raise InputError(
            f"{quoted(path)} has the keys of {quoted(keys.node)}, not of {quoted(name)}"
        )
    for peer in network.above(name):
        if peer not in keys.peers:
            raise InputError(f"{quoted(path)} lists no key for {quoted(peer)}")
    return keys


def _address_of(node: str, config: Config) -> str:
    if node not in config.addresses:
        raise InputError(f"the configuration has no address for {quoted(node)}")
    split_address(config.addresses[node])
    return config.addresses[node]


def _to_listen_on(address: str) -> str:
    """Others may know this host by a name or an address that no interface here has."""
    host, port = split_address(address)
    if host in ("localhost", "::1") or host.startswith("127."):
        return address
    return f"[::]:{port}" if ":" in host else f"0.0.0.0:{port}"
