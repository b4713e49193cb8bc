from pathlib import Path

import click

from srds.cli.basics import PATH, warn
from srds.cli.http_options import require_password
from srds.common.http.password import read_password
from srds.common.model.config import read_config
from srds.common.model.text import quoted
from srds.common.store.library import MOUNT_IT
from srds.deploy.containers import NODE_OWNER
from srds.deploy.volumes import (
    choose_library,
    fill_volumes,
    is_library_empty,
    parse_owner,
    sample_files,
)
from srds.scenarios.scenario import Files


@click.command("provision", hidden=True)
@click.argument("volumes", type=PATH)
@click.option("--config", type=PATH, required=True, help="The deployment's configuration.")
@click.option("--keys", type=PATH, help="A key folder for each node.  [default: make keys, once]")
@require_password
@click.option("--library", help="The host's folder that the server mounts.  [default: a sample]")
@click.option("--owner", default=NODE_OWNER, metavar="UID:GID", help="Who relays and users run as.")
@click.option("--server-owner", default=NODE_OWNER, metavar="UID:GID", help="And the server.")
def command(
    volumes: Path,
    config: Path,
    keys: Path | None,
    http_password_file: Path | None,
    library: str | None,
    owner: str,
    server_owner: str,
) -> None:
    """Fill each node's volume under VOLUMES. The Compose service `setup` runs this.

    \b
    Example:
      srds provision /volumes --config /given/srds.toml
    """
    settings, network = read_config(config)
    password = read_password(http_password_file) if http_password_file else None
    fill_volumes(volumes, settings, keys, password, parse_owner(owner), parse_owner(server_owner))
    sample = Files([], []) if settings.tuning.origins else sample_files(network)
    choose_library(volumes, None if library else sample)
    if library and is_library_empty():
        warn(f"the library {quoted(library)} is empty: if it is a share, {MOUNT_IT}")
    instead = "a sample" if sample.names else "what the origins have"
    click.echo(
        f"Every node has its keys. The library is {quoted(library) if library else instead}."
    )
