"""The addresses at which nodes that are started by hand find the server and the relays."""

import ipaddress
import itertools
import re
from collections.abc import Iterable, Mapping

from srds.common.model.errors import InputError, Warn
from srds.common.model.network import SERVER, Network
from srds.common.model.text import quoted, suggestion
from srds.common.net.addresses import split_address
from srds.deploy.containers import LINK_PORT

_LOOPBACK = "127.0.0.1"
_ADDRESS = re.compile(r"(?P<host>\[[0-9a-f:.]+\]|\w[\w.-]*)(:(?P<port>\d{1,5}))?", re.A | re.I)


def choose_addresses(
    network: Network,
    given: Iterable[str],
    warn: Warn,
    kept: Mapping[str, str] | None = None,
) -> dict[str, str]:
    """From `NAME=HOST[:PORT]`. A node that is not given one keeps its address in `kept`, or
    else gets a port of its own on loopback."""
    listeners = (SERVER, *network.relay_nodes)
    before = {node: kept[node] for node in listeners if kept and node in kept}
    ports = {node: split_address(address)[1] for node, address in before.items()}
    free = (port for port in itertools.count(LINK_PORT) if port not in ports.values())
    ports = {node: ports.get(node) or next(free) for node in listeners}
    hosts: dict[str, str] = {}
    for text in given:
        node, equals, address = text.rpartition("=")
        where = f"--address {quoted(text)}"
        if not equals or not (match := _ADDRESS.fullmatch(address)):
            raise InputError(f"{where} is not of the form NAME=HOST or NAME=HOST:PORT")
        if node in network.users:
            raise InputError(f"{where}: nothing connects to a user, so it has no address")
        if node not in ports:
            raise InputError(f"{where}: there is no {quoted(node)}: {suggestion(node, ports)}")
        if node in hosts:
            raise InputError(f"{where}: {quoted(node)} has an address already")
        hosts[node], ports[node] = match["host"].lower(), int(match["port"] or ports[node])
        if not 0 < ports[node] < 65536:
            raise InputError(f"{where}: a port is from 1 to 65535")
        if _is_unspecified(hosts[node]):
            raise InputError(f"{where}: give the address that other nodes connect to")
    hosts = {node: address.rpartition(":")[0] for node, address in before.items()} | hosts
    nodes: dict[str, str] = {}
    for node, port in ports.items():
        address = f"{hosts.get(node, _LOOPBACK)}:{port}"
        if (other := nodes.setdefault(address, node)) != node:
            raise InputError(f"{quoted(other)} and {quoted(node)} both have the address {address}")
    spread = any(host != _LOOPBACK for host in hosts.values())
    if spread and (local := [quoted(node) for node in ports if node not in hosts]):
        warn(f"no --address for {', '.join(local)}: only nodes on the same host can connect")
    return {node: address for address, node in nodes.items()}


def _is_unspecified(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_unspecified
    except ValueError:
        return False
