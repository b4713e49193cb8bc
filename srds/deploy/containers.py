"""What the Compose file and the Swarm stack share: names, networks, commands and YAML."""

import hashlib
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import yaml

from srds.common.model.network import SERVER, Network
from srds.common.wire.status import Role

Table = dict[str, Any]

IMAGE = "${SRDS_IMAGE:-srds}"
NODE_OWNER = "10001:10001"  # The Dockerfile's USER.
SERVER_OWNER = f"${{SRDS_OWNER:-{NODE_OWNER}}}"
DATA = "/data"
LIBRARY = "/library"
LINK_PORT = 7400
HTTP_PORT = 8080
PASSWORD_FILE = "http-password"
CREDENTIALS_FILE = "origin-credentials"  # It lies with the server's keys.
# The variables that lead the server to its origins through a proxy. One without a value is passed
# on if it is set where the containers are started.
PROXY_VARIABLES = {
    spell(f"{kind}_proxy"): None
    for kind in ("http", "https", "all", "no")
    for spell in (str.lower, str.upper)
}
CHECK = "check"
BACKBONE = "backbone"
# An engine's default address pools hold about 30 networks, for all of its projects together.
MAX_RELAY_NETWORKS = 8

# Short enough that Swarm's 63 characters also hold a stack's name and a secret's suffix.
_HOST_NAME = re.compile(r"[a-z]([a-z0-9-]{0,28}[a-z0-9])?")
# The other services, names that every container resolves to itself, and two that Docker's YAML
# reader takes for booleans although PyYAML does not quote them.
_RESERVED = re.compile(r"setup|check|localhost|ip6-.*|y|n")


@dataclass(frozen=True)
class Container:
    """`service` also names the node's host and its volume."""

    node: str
    role: Role
    service: str
    networks: tuple[str, ...]

    def command(
        self, library: str | None, config: str, keys: str, password: str | None
    ) -> list[str]:
        return [
            self.role,
            *filter(None, [library if self.role == "server" else f"--name={literal(self.node)}"]),
            f"--config={config}",
            f"--keys={keys}",
            f"--state={DATA}/state",
            f"--http=0.0.0.0:{HTTP_PORT}",
            *_password_option(password),
        ]


def containers_of(network: Network) -> list[Container]:
    """The server first. Only relays and direct users join its network, so no other user has a
    route to it."""
    relays, services = network.relay_nodes, _service_names(network.nodes[1:])
    apart = len(relays) <= MAX_RELAY_NETWORKS
    below = {relay: f"via-{services[relay]}" if apart else "access" for relay in relays}
    users = (
        (user, dict.fromkeys(below.get(network.relays[relay], BACKBONE) for relay in own))
        for user, own in zip(network.users, network.relays_of, strict=True)
    )
    return [
        Container(SERVER, "server", SERVER, (BACKBONE,)),
        *(Container(relay, "relay", services[relay], (BACKBONE, below[relay])) for relay in relays),
        *(Container(user, "user", services[user], tuple(joined)) for user, joined in users),
    ]


def _service_names(nodes: Sequence[str]) -> dict[str, str]:
    """A suffix comes from the name, not its place, so a node keeps its volume as others join."""
    names = {
        node: node.lower()
        for node in nodes
        if _HOST_NAME.fullmatch(node.lower()) and not _RESERVED.fullmatch(node.lower())
    }
    taken = set(names.values())
    for node in nodes:
        plain = unicodedata.normalize("NFKD", node).encode("ascii", "ignore").decode().lower()
        stem = "-".join(re.findall("[a-z0-9]+", plain)).lstrip("0123456789-")[:20].rstrip("-")
        seed = node
        while node not in names:
            seed = fingerprint(seed.encode())
            if (name := f"{stem or 'node'}-{seed}") not in taken:
                names[node] = name
                taken.add(name)
    return names


def fingerprint(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:8]


def link_addresses(containers: Sequence[Container]) -> dict[str, str]:
    return {c.node: f"{c.service}:{LINK_PORT}" for c in containers if c.role != "user"}


def network_names(containers: Sequence[Container]) -> list[str]:
    return list(dict.fromkeys(name for container in containers for name in container.networks))


def check_entrypoint(containers: Sequence[Container], password: str | None) -> list[str]:
    nodes = [f"--{c.role}={c.service}:{HTTP_PORT}" for c in containers if c.role != "relay"]
    return ["srds", "check", *nodes, *_password_option(password)]


def _password_option(path: str | None) -> list[str]:
    return [f"--http-password-file={path}"] if path else []


def node_defaults(healthy: bytes) -> Table:
    """The settings of every node. It is healthy if its answer to `/health` has those bytes."""
    # This runs every few seconds in every container, so it imports no Python code at all, unless
    # a 400 says that the port speaks TLS. On the container's own loopback nothing is verified.
    probe = (
        f"import _socket; at = (b'127.0.0.1', {HTTP_PORT}); "
        r"ask = lambda s: s.connect(at) or s.sendall(b'GET /health HTTP/1.0\r\n\r\n') "
        "or b''.join(iter(lambda: s.recv(999), b'')); said = ask(_socket.socket()); "
        "ssl = said.startswith(b'HTTP/1.1 400') and __import__('ssl'); "
        "said = ask(ssl._create_unverified_context().wrap_socket(ssl.socket())) if ssl else said; "
        f"raise SystemExit({healthy!r} not in said)"
    )
    return {
        "image": IMAGE,
        "init": True,  # As process 1, Python would ignore a SIGTERM that came while it starts.
        "read_only": True,
        "cap_drop": ["ALL"],
        "healthcheck": {
            "test": ["CMD", "python", "-IS", "-c", probe],
            "interval": "5s",
            "timeout": "5s",
            "start_period": "60s",
        },
        "logging": {"driver": "json-file", "options": {"max-size": "10m", "max-file": "3"}},
    }


def read_only_mount(source: str, target: str) -> Table:
    """In the long form, since the short form would create a missing source."""
    return {"type": "bind", "source": source, "target": target, "read_only": True}


def time_zone(default: str) -> Table:
    """The server's variables. Without TZ a container's clock, and so `fill_hours`, is in UTC."""
    return {"TZ": f"${{TZ:-{default or 'UTC'}}}"}


def literal(text: str) -> str:
    """Text in which Compose substitutes no variable."""
    return text.replace("$", "$$")


class _MergeKey:
    pass


MERGE: Any = _MergeKey()
"""YAML's `<<`. Its value is the document's `x-node` table."""


class _Dumper(yaml.SafeDumper):
    def generate_anchor(self, node: yaml.Node) -> str:
        return "node"

    def ignore_aliases(self, data: Any) -> bool:
        return not (isinstance(data, dict) and "healthcheck" in data)

    def increase_indent(self, flow: bool = False, indentless: bool = False) -> None:
        super().increase_indent(flow, False)


def _represent_list(dumper: yaml.SafeDumper, items: list[object]) -> yaml.Node:
    """On one line if the items are short words, which no YAML reader could split differently."""
    words = all(isinstance(item, str) and re.fullmatch(r"[\w-]+", item) for item in items)
    return dumper.represent_sequence("tag:yaml.org,2002:seq", items, flow_style=words)


_Dumper.add_representer(list, _represent_list)
_Dumper.add_representer(
    _MergeKey, lambda dumper, _: dumper.represent_scalar("tag:yaml.org,2002:merge", "<<")
)


def to_yaml(heading: str, document: Table) -> bytes:
    comment = "".join(f"# {line}".rstrip() + "\n" for line in heading.splitlines())
    return (comment + yaml.dump(document, Dumper=_Dumper, sort_keys=False, width=1000)).encode()
