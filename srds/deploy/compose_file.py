"""docker-compose.yml for any network, in the part of the format that Compose 1.29 and 2 share."""

from dataclasses import dataclass

from srds.common.model.config import CONFIG_FILE
from srds.common.net.keys import KEY_FILE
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
    Container,
    Table,
    check_entrypoint,
    containers_of,
    literal,
    network_names,
    node_defaults,
    read_only_mount,
    time_zone,
    to_yaml,
)
from srds.deploy.site import Site

LIBRARY_LINK = "library"  # In the server's volume: the sample, or a link to the mounted folder.
# `setup` mounts the library as a "secret", the one kind of mount whose source no Compose creates.
# So a mistyped folder stops the start, before the server's own mount could create it.
LIBRARY_SECRET = "library"

_HEADING = """\
docker compose up --build --detach    start the network
docker compose run --rm check         have all users fetch at once, and print the link counters

To take a changed configuration without cutting a download, with NODE as each that must hear:
  docker compose up setup
  docker compose up --detach --remove-orphans
  docker compose exec -T NODE sh -c 'kill -HUP 1'

{library}
SRDS_OWNER=UID:GID       run the server as the owner of a library that others cannot read
SRDS_PORTS=0             publish on any free ports
TZ=Europe/Paris          the time zone of fill_hours
{bind}SRDS_IMAGE, SRDS_BASE_IMAGE    the image's name, and what it is built on
"""
_ANY_LIBRARY = "SRDS_LIBRARY=./folder    serve this folder, and not the sample library"
_BESIDE_ORIGINS = "SRDS_LIBRARY=./folder    serve this folder beside the origins"
_ANY_ADDRESS = "SRDS_BIND=0.0.0.0        publish beyond loopback\n"
_CONFINED = {"pull_policy": "never", "security_opt": ["no-new-privileges:true"]}
# With these the engine says at once that a stopped container has no address. Otherwise it asks
# the host's name servers, and while they are slow ZeroMQ serves none of the node's other links.
_LOCAL_NAMES = {"dns_search": ".", "dns_opt": ["ndots:1"]}


@dataclass(frozen=True)
class Sources:
    """Paths from the Compose file's folder. Without `keys`, they are made at the first start."""

    build: str
    config: str
    keys: str | None
    password: str | None = None


def compose_file(site: Site, sources: Sources) -> bytes:
    containers = containers_of(site.network)
    defaults = node_defaults(b"HTTP/1.1 200") | _CONFINED | _LOCAL_NAMES
    defaults |= {
        "restart": "unless-stopped",
        "depends_on": {"setup": {"condition": "service_completed_successfully"}},
    }
    fixed = literal(str(site.library)) if site.library else None
    # Compose has no optional mount, so with no folder named it mounts nothing useful.
    library = fixed or "${SRDS_LIBRARY:-/dev/null}"
    password = sources.password and f"{DATA}/{PASSWORD_FILE}"
    host = "${SRDS_BIND:-127.0.0.1}" if password else "127.0.0.1"
    services = {"setup": _setup(containers, sources, fixed)}
    for container in containers:
        service = services[container.service] = {MERGE: defaults, **_node(container, password)}
        if container.role == "server":
            service["volumes"].append(_mount(library, LIBRARY))
            service["environment"] = time_zone(site.zone)
            if site.config.tuning.origins:
                _reach_origins(service, site)
            service["user"] = SERVER_OWNER
        if container.role != "relay":
            port = site.ports[container.node]
            service["ports"] = [f"{host}:${{SRDS_PORTS:-{port}}}:{HTTP_PORT}"]
    services[CHECK] = _check(containers, password)
    document = {
        "x-node": defaults,
        "services": services,
        "networks": {name: {} for name in network_names(containers)},
        "volumes": {name: {} for name in _volumes(containers, sources)},
        "secrets": {LIBRARY_SECRET: {"file": library}},
    }
    about = "The library is the folder that `srds init --library` named." if fixed else _ANY_LIBRARY
    about = about if site.has_folder else _BESIDE_ORIGINS
    return to_yaml(_HEADING.format(library=about, bind=_ANY_ADDRESS if password else ""), document)


def _reach_origins(server: Table, site: Site) -> None:
    """A private authority's file is mounted at the path that the host's SSL_CERT_FILE names."""
    server["environment"] |= PROXY_VARIABLES | {"SSL_CERT_FILE": None}
    server["volumes"].append(_mount("${SSL_CERT_FILE:-/dev/null}", "${SSL_CERT_FILE:-/unused}"))
    if site.credentials:
        server["command"].append(f"--origin-credentials={DATA}/{CREDENTIALS_FILE}")


def _mount(source: str, target: str) -> Table:
    """From version 2.35 on, Compose creates a missing source unless the mount has some option.

    `create_host_path: false` would say so, but Compose 1.29 refuses it. This one is the default.
    From 5.0.2 on no option helps: see LIBRARY_SECRET.
    """
    return read_only_mount(source, target) | {"bind": {"propagation": "rprivate"}}


def _volumes(containers: list[Container], sources: Sources) -> list[str]:
    """One for each node, and one from which `check` reads the password."""
    return [container.service for container in containers] + [CHECK] * bool(sources.password)


def _node(container: Container, password: str | None) -> Table:
    library, config, keys = (f"{DATA}/{name}" for name in (LIBRARY_LINK, CONFIG_FILE, KEY_FILE))
    return {
        "command": container.command(library, config, keys, password),
        "networks": list(container.networks),
        "volumes": [f"{container.service}:{DATA}"],
    }


def _setup(containers: list[Container], sources: Sources, library: str | None) -> Table:
    """Root, briefly and with no network: the host's files belong to someone else."""
    given = {CONFIG_FILE: sources.config, "keys": sources.keys, PASSWORD_FILE: sources.password}
    return {
        "image": IMAGE,
        "build": {
            "context": sources.build,
            "args": {"BASE_IMAGE": "${SRDS_BASE_IMAGE:-python:3.11-slim}"},
        },
        "command": [
            "provision",
            "/volumes",
            f"--config=/given/{CONFIG_FILE}",
            *(["--keys=/given/keys"] if sources.keys else []),
            *([f"--http-password-file=/given/{PASSWORD_FILE}"] if sources.password else []),
            f"--library={library or '${SRDS_LIBRARY:-}'}",
            f"--server-owner={SERVER_OWNER}",
        ],
        "user": "0:0",
        "read_only": True,
        "cap_drop": ["ALL"],
        "cap_add": ["CHOWN", "DAC_OVERRIDE"],
        "security_opt": _CONFINED["security_opt"],
        "network_mode": "none",
        "secrets": [LIBRARY_SECRET],
        "volumes": [
            *(_mount(path, f"/given/{name}") for name, path in given.items() if path),
            *(f"{name}:/volumes/{name}" for name in _volumes(containers, sources)),
        ],
    }


def _check(containers: list[Container], password: str | None) -> Table:
    """It depends on no service: Compose would recreate them if a variable were left out."""
    return {
        "image": IMAGE,
        **_CONFINED,
        **_LOCAL_NAMES,
        "profiles": ["check"],
        "entrypoint": check_entrypoint(containers, password),
        **({"volumes": [f"{CHECK}:{DATA}:ro"]} if password else {}),
        "init": True,
        "read_only": True,
        "cap_drop": ["ALL"],
        "networks": network_names(containers),
    }
