import contextlib
import shlex
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from srds.cli.basics import PATH, warn
from srds.cli.http_options import password_option
from srds.cli.options import (
    network_options,
    ranking_options,
    tuning_options,
    warn_of_library_prefix,
)
from srds.cli.origin_options import credentials_option
from srds.common.model.config import CONFIG_FILE
from srds.common.model.errors import InputError
from srds.common.model.lone_users import lone_users
from srds.common.model.text import counted, printable, quoted
from srds.deploy.choices import Choices, check_site, new_site, updated_site
from srds.deploy.containers import PASSWORD_FILE
from srds.deploy.removals import Removals
from srds.deploy.savings import savings_text
from srds.deploy.site import CREDENTIALS_PATH, DEFAULT_PORT, Site
from srds.deploy.site_changes import changes_between, changes_text, filling_text
from srds.deploy.site_folder import read_site, update_site, write_site

_NEXT_STEPS = """\
Wrote a deployment of {nodes}. Keep {folder}/keys private.
{savings}

With Compose, in that folder (the dashboard is at http://127.0.0.1:{port}):
  docker compose up --build --detach
  docker compose run --rm check
By hand, with {others} alike:
  srds server {arguments}
  srds user {user_arguments}
With systemd: see the top of each unit in {folder}/systemd.
On a swarm: see the top of {folder}/stack.yml."""


@click.command("init")
@click.argument("folder", metavar="DIR", type=PATH)
@network_options
@ranking_options
@tuning_options
@click.option(
    "--library",
    type=PATH,
    metavar="DIR",
    help="The folder that the containers serve.  [default: $SRDS_LIBRARY at start, or a sample]",
)
@click.option(
    "--address",
    "addresses",
    multiple=True,
    metavar="NAME=HOST[:PORT]",
    help="Where the server or a relay is, if started by hand.  [default: loopback, from port 7400]",
)
@click.option(
    "--port",
    type=click.IntRange(1, 60_000),
    default=DEFAULT_PORT,
    show_default=True,
    metavar="N",
    help="Where the server's HTTP is published; the users take the next ports.",
)
@password_option("The password that the containers ask HTTP clients for. With it, Swarm publishes.")
@credentials_option
@click.option(
    "--update",
    is_flag=True,
    help="Change only what is given in DIR's deployment, and say which nodes must hear of it. "
    "Origins, their credentials and patterns are added to those that it has.",
)
@click.option(
    "--remove-origin", multiple=True, metavar="NAME", help="With --update: drop an origin."
)
@click.option(
    "--remove-origin-credentials", multiple=True, metavar="NAME", help="Or only its credentials."
)
@click.option("--remove-open-origin", multiple=True, metavar="NAME", help="Undo an --open-origin.")
@click.option("--remove-pin", multiple=True, metavar="GLOB", help="Undo a --pin.")
@click.option("--remove-exclude", multiple=True, metavar="GLOB", help="Undo an --exclude.")
@click.option("--remove-include", multiple=True, metavar="GLOB", help="Undo an --include.")
@click.option(
    "--overwrite",
    is_flag=True,
    help="Replace DIR's deployment: what is not given returns to its default. Keys are kept.",
)
def command(folder: Path, update: bool, overwrite: bool, **options: Any) -> None:
    """Write a deployment to DIR: configuration, keys, and files for systemd, Compose and Swarm.

    \b
    Example:
      srds init site -H 4 -r 2 -M 2
    """
    removals = Removals(*(options.pop(f"remove_{kind}") for kind in Removals._fields))
    choices = Choices(**options, removals=removals, typed=_typed_options())
    if update and overwrite:
        raise InputError("--update keeps what is not given and --overwrite does not: give only one")
    if any(choices.removals) and not update:
        raise InputError("the --remove options change a deployment that exists: add --update")
    if update and not (folder / CONFIG_FILE).exists():
        raise InputError(f"{quoted(folder)} has no {CONFIG_FILE} to update: leave out --update")
    if choices.library:
        warn_of_library_prefix(choices.library, choices.ranking.pin, choices.tuning.exclude)
    if update:
        _update(folder, choices)
    else:
        _write(folder, choices, overwrite)


def _typed_options() -> set[str]:
    context = click.get_current_context()
    sources = {name: context.get_parameter_source(name) for name in context.params}
    return {name for name, source in sources.items() if source is ParameterSource.COMMANDLINE}


def _update(folder: Path, choices: Choices) -> None:
    old = read_site(folder, warn)
    site = updated_site(folder, old, choices, warn)
    filling = filling_text(folder, old, site, check_site(site, warn))
    changes = changes_between(old, site, update_site(folder, old, site, warn))
    if _lone_names(site) != _lone_names(old):
        filling += f"\n{savings_text(site.network)}"
    click.echo(changes_text(changes, filling) or "Nothing changes.")


def _lone_names(site: Site) -> set[str]:
    return {site.network.users[user] for user in lone_users(site.network)}


def _write(folder: Path, choices: Choices, overwrite: bool) -> None:
    site, old = new_site(folder, choices, warn), None
    files = check_site(site, warn)
    with contextlib.suppress(InputError):  # There is none, or it is too damaged to compare.
        old = read_site(folder, lambda _: None)
    rekeyed = write_site(folder, site, overwrite=overwrite)
    if old and any(changes := changes_between(old, site, rekeyed)):
        click.echo(changes_text(changes, filling_text(folder, old, site, files)) + "\n")
    relays, users = site.network.relay_nodes, counted(len(site.network.users), "user")
    user_arguments = [f"--name={site.network.users[0]}", "--config", str(folder / CONFIG_FILE)]
    shown = printable(shlex.quote(str(folder)))
    click.echo(
        _NEXT_STEPS.format(
            nodes=f"{counted(len(relays), 'relay')} and {users}" if relays else users,
            savings=savings_text(site.network),
            others="each `srds relay` and `srds user`" if relays else "each user",
            user_arguments=printable(shlex.join(user_arguments)),
            folder=shown,
            arguments=printable(shlex.join(_server_arguments(folder, site))),
            port=choices.port,
        )
    )


def _server_arguments(folder: Path, site: Site) -> list[str]:
    words = [site.library or "LIBRARY"] if site.has_folder else []
    words += ["--config", folder / CONFIG_FILE]
    words += ["--http-password-file", folder / PASSWORD_FILE] if site.password else []
    words += ["--origin-credentials", folder / CREDENTIALS_PATH] if site.credentials else []
    return list(map(str, words))
