"""A node's key file: its own secrets, and the public keys of its neighbours."""

import os
from pathlib import Path
from typing import Annotated, Literal

import msgspec
from nacl.public import PrivateKey
from nacl.signing import SigningKey

from srds.common.model.errors import InputError
from srds.common.model.network import SERVER, Network
from srds.common.model.text import quoted
from srds.common.store.storage import write_atomically

KEY_FILE = "keys.json"
KeyBytes = Annotated[bytes, msgspec.Meta(min_length=32, max_length=32)]


class Keys(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    """`peers` is the list of allowed keys. Only the server has the `signing` key."""

    format: Literal[1]
    node: str
    secret: KeyBytes
    peers: dict[str, KeyBytes]
    catalogue: KeyBytes
    signing: KeyBytes | None = None

    @property
    def public(self) -> bytes:
        return bytes(PrivateKey(self.secret).public_key)


def make_keys(network: Network, existing: dict[str, Keys] | None = None) -> dict[str, Keys]:
    """Keys for every node. Nodes of `existing` keep their secrets and learn new neighbours."""
    kept = existing or {}
    nodes = network.nodes
    secrets = {node: kept[node].secret if node in kept else os.urandom(32) for node in nodes}
    public = {node: bytes(PrivateKey(secret).public_key) for node, secret in secrets.items()}
    signing = (kept[SERVER].signing if SERVER in kept else None) or os.urandom(32)
    peers: dict[str, dict[str, bytes]] = {node: {} for node in nodes}
    for upper, lower in network.named_links:
        peers[upper][lower], peers[lower][upper] = public[lower], public[upper]
    return {
        node: Keys(
            format=1,
            node=node,
            secret=secrets[node],
            peers=peers[node],
            catalogue=bytes(SigningKey(signing).verify_key),
            signing=signing if node == SERVER else None,
        )
        for node in nodes
    }


def provide_keys(network: Network, folder: Path) -> None:
    """Give each node a key file in `folder/<node>/`. No secret that exists is ever replaced."""
    nodes = network.nodes
    existing = {n: read_keys(folder / n) for n in nodes if (folder / n / KEY_FILE).exists()}
    for node, keys in make_keys(network, existing).items():
        if keys != existing.get(node):
            write_keys(folder / node, keys)


def write_keys(folder: Path, keys: Keys) -> None:
    """Into the node's own key folder, which only its owner can read."""
    folder.mkdir(0o700, parents=True, exist_ok=True)
    text = msgspec.json.format(msgspec.json.encode(keys)) + b"\n"
    write_atomically(folder / KEY_FILE, text, 0o600)


def read_keys(path: Path) -> Keys:
    """From a key file, or from the folder that holds one."""
    file = path / KEY_FILE if path.is_dir() else path
    try:
        return msgspec.json.decode(file.read_bytes(), type=Keys)
    except OSError as error:
        raise InputError(f"cannot read the keys {quoted(file)}: {error.strerror}") from None
    except msgspec.DecodeError as error:
        raise InputError(f"{quoted(file)} is not a key file: {error}") from None
