"""Convert a deployment of 0.1.0 to 0.3.0, which has no start.json. Its first update writes one."""

import contextlib
import re
from pathlib import Path

import yaml

from srds.common.model.errors import Warn
from srds.common.model.network import SERVER, Network
from srds.common.model.text import quoted
from srds.deploy.containers import LIBRARY, containers_of
from srds.deploy.site import COMPOSE_FILE, StartFile, local_zone


def start_of_old_site(folder: Path, network: Network, warn: Warn) -> StartFile:
    """Those releases left the ports, the library and the time zone in the Compose file."""
    ports: dict[str, int] = {}
    library, zone = None, local_zone()
    try:
        services = yaml.safe_load((folder / COMPOSE_FILE).read_bytes())["services"]
        server = services[SERVER]
    except (OSError, yaml.YAMLError, LookupError, TypeError):
        warn(
            f"cannot read {quoted(folder / COMPOSE_FILE)}: "
            "give --library and --port again, unless they were the defaults"
        )
        return StartFile(ports=ports, library=library, zone=zone)
    # The file may have been edited, so each part that is no longer as it was written is skipped.
    edited = contextlib.suppress(LookupError, TypeError, StopIteration)
    for container in containers_of(network):
        with edited:
            published = services[container.service]["ports"][0]
            ports[container.node] = int(re.findall(r"(\d+)\}?:\d+$", published)[0])
    with edited:
        mounts = (mount for mount in server["volumes"] if isinstance(mount, dict))
        source = next(mount["source"] for mount in mounts if mount["target"] == LIBRARY)
        library = None if source.startswith("${") else source.replace("$$", "$")
    with edited:
        zone = re.findall(r"^\$\{TZ:-(.*)\}$", server["environment"]["TZ"])[0]
    return StartFile(ports=ports, library=library, zone=zone)
