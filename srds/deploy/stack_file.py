"""A Docker Swarm stack for any network, with each node's keys as a secret."""

import itertools
from collections import Counter
from collections.abc import Mapping

from srds.common.model.config import CONFIG_FILE
from srds.common.model.network import SERVER
from srds.common.net.keys import KEY_FILE, Keys
from srds.deploy.containers import (
    CHECK,
    CREDENTIALS_FILE,
    DATA,
    HTTP_PORT,
    IMAGE,
    LIBRARY,
    MERGE,
    PASSWORD_FILE,
    PROXY_VARIABLES,
    SERVER_OWNER,
    Table,
    check_entrypoint,
    containers_of,
    fingerprint,
    literal,
    network_names,
    node_defaults,
    read_only_mount,
    time_zone,
    to_yaml,
)
from srds.deploy.site import CREDENTIALS_PATH, Site

STACK_FILE = "stack.yml"
STACK_CONFIG_FILE = "stack.toml"

_HEADING = """\
docker stack deploy --compose-file stack.yml srds

SRDS_SERVER_HOST    the swarm node that has the library
SRDS_LIBRARY        the library's absolute path there, unless `srds init --library` named it
SRDS_OWNER          UID:GID, to run the server as the owner of a library that others cannot read
TZ                  the time zone of fill_hours
SRDS_IMAGE          the image, which every host must have or be able to pull

{ports}
"""
_CLOSED = """\
No port is published, since Swarm would open it on every interface. To publish the ports behind a
password, give `srds init` the option --http-password-file."""
_OPEN = """\
HTTP is published behind the password, on the host where each node runs: the server's at port
{port}, and the users' at the ports after it."""
_SECRETS = "/run/secrets"
_DEFAULT_ADDRESSES = 256  # Swarm gives an overlay a /24.
# While ZeroMQ looks up a name it serves none of the node's links. A stack has no `dns_opt`, so the
# name of an absent task is kept from the host's name servers, and given up after a second.
_QUICK_LOOKUPS = {"RES_OPTIONS": "timeout:1 attempts:1"}
_LOCAL_NAMES = {
    "dns": "127.0.0.1",
    "dns_search": ".",
    "environment": _QUICK_LOOKUPS,
}


def stack_file(site: Site, config: bytes, keys: Mapping[str, Keys]) -> bytes:
    """`config` is the content of STACK_CONFIG_FILE. Ports are published only with a password."""
    containers, password = containers_of(site.network), site.password
    # Swarm replaces an unhealthy task, and gives it no name in DNS. So "not ready" passes too,
    # which a node says while its cache fills or the nodes above it are away.
    defaults = node_defaults(b"ready") | _LOCAL_NAMES
    # Swarm cannot change a configuration or a secret, so each is named after its content.
    config_name = f"config-{fingerprint(config)}"
    defaults["configs"] = [{"source": config_name, "target": f"{_SECRETS}/{CONFIG_FILE}"}]
    services: dict[str, Table] = {}
    secrets: Table = {}
    shared_secrets: list[Table] = []
    password_path = password and f"{_SECRETS}/{PASSWORD_FILE}"
    if password:
        # Hashed with a secret, so that the name is no help in guessing the password.
        name = f"{PASSWORD_FILE}-{fingerprint(keys[SERVER].secret + password.encode())}"
        secrets[name] = {"file": f"./{PASSWORD_FILE}"}
        shared_secrets = [{"source": name, "target": PASSWORD_FILE}]
    for container in containers:
        own = keys[container.node]
        public = b"".join([own.public, own.catalogue, *own.peers.values()])
        secret = f"{container.service}-{fingerprint(public)}"
        secrets[secret] = {"file": literal(f"./keys/{container.node}/{KEY_FILE}")}
        service = services[container.service] = {
            MERGE: defaults,
            "command": container.command(
                LIBRARY if site.has_folder else None,
                f"{_SECRETS}/{CONFIG_FILE}",
                f"{_SECRETS}/{KEY_FILE}",
                password_path,
            ),
            "networks": list(container.networks),
            "volumes": [f"{container.service}:{DATA}"],
            "secrets": [{"source": secret, "target": KEY_FILE}, *shared_secrets],
            # A virtual address would add a hop, and hide that a task has moved.
            "deploy": {"endpoint_mode": "dnsrr"},
        }
        if container.role == "server":
            secrets |= _make_server(service, site, keys[SERVER])
        if password and container.role != "relay":
            # An internal network cannot publish, and the routing mesh needs a virtual address.
            service["networks"].append(f"published-{container.role}")
            port = site.ports[container.node]
            service["ports"] = [{"target": HTTP_PORT, "published": port, "mode": "host"}]
    services[CHECK] = {
        "image": IMAGE,
        **_LOCAL_NAMES,
        "entrypoint": check_entrypoint(containers, password_path),
        **({"secrets": shared_secrets} if password else {}),
        "read_only": True,
        "cap_drop": ["ALL"],
        "networks": network_names(containers),
        "deploy": {
            "replicas": 0,
            "endpoint_mode": "dnsrr",
            "restart_policy": {"condition": "none"},
        },
    }
    document = {
        "version": "3.8",
        "x-node": defaults,
        "services": services,
        "networks": _overlays(services, internal=network_names(containers)),
        "volumes": {container.service: {} for container in containers},
        "configs": {config_name: {"file": f"./{STACK_CONFIG_FILE}"}},
        "secrets": secrets,
    }
    about_ports = _OPEN.format(port=site.ports[SERVER]) if password else _CLOSED
    return to_yaml(_HEADING.format(ports=about_ports), document)


def _make_server(service: Table, site: Site, keys: Keys) -> Table:
    """Add what only the server has to its service. Returns the secrets that this needs."""
    host = "${SRDS_SERVER_HOST:?name the swarm node that has the library}"
    service["deploy"]["placement"] = {"constraints": [f"node.hostname == {host}"]}
    service["user"], service["environment"] = SERVER_OWNER, _QUICK_LOOKUPS | time_zone(site.zone)
    if site.has_folder:
        source = literal(str(site.library)) if site.library else "${SRDS_LIBRARY:?name the library}"
        service["volumes"].append(read_only_mount(source, LIBRARY))
    if site.config.tuning.origins:
        # The other networks are internal, and the other nodes ask no name server outside.
        service["networks"].append("outward")
        service["environment"], service["dns"] = time_zone(site.zone) | PROXY_VARIABLES, []
    if not site.credentials:
        return {}
    name = f"{CREDENTIALS_FILE}-{fingerprint(keys.secret + site.credentials.encode())}"
    service["secrets"].append({"source": name, "target": CREDENTIALS_FILE})
    service["command"].append(f"--origin-credentials={_SECRETS}/{CREDENTIALS_FILE}")
    return {name: {"file": f"./{CREDENTIALS_PATH}"}}


def _overlays(services: Mapping[str, Table], internal: list[str]) -> Table:
    """An overlay that could outgrow Swarm's default subnet gets one of its own."""
    members = Counter(name for service in services.values() for name in service["networks"])
    overlays: Table = {}
    numbers = itertools.count(1)
    for name, count in members.items():
        overlays[name] = {"driver": "overlay", "internal": name in internal, "attachable": True}
        # A task, the one that replaces it and its host each take an address; so may some clients.
        if (addresses := 3 * count + 16) > _DEFAULT_ADDRESSES:
            number, prefix = next(numbers), 32 - (addresses - 1).bit_length()
            subnet = f"${{SRDS_SUBNET_{number}:-10.{200 + number}.0.0/{prefix}}}"
            overlays[name]["ipam"] = {"config": [{"subnet": subnet}]}
    return overlays
