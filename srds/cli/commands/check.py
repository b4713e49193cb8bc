import json
from collections.abc import Sequence
from pathlib import Path

import click

from srds.cli.basics import PATH, echo_result, json_option, warn
from srds.cli.client_options import give_certificate, give_password, nodes_in
from srds.common.model.errors import InputError, SrdsError
from srds.common.model.text import printable
from srds.launch.check import check_network
from srds.launch.client import base_url
from srds.report.service_tables import check_text


@click.command("check")
@click.option("--state", type=PATH, metavar="DIR", help="The state folder of `srds up`.")
@click.option("--server", metavar="URL", help="Or the server's HTTP address,")
@click.option("--user", "users", multiple=True, metavar="URL", help="and each user's.")
@click.option(
    "--rounds",
    type=click.IntRange(1),
    metavar="N",
    help="Stop after N files for each user.  [default: when every file has been fetched]",
)
@click.option(
    "--wait",
    "wait_s",
    type=click.IntRange(0),
    default=60,
    show_default=True,
    metavar="SECONDS",
    help="How long to wait for a network that is not ready and makes no progress.",
)
@give_password
@give_certificate
@json_option
def command(
    state: Path | None,
    server: str | None,
    users: Sequence[str],
    rounds: int | None,
    wait_s: int,
    as_json: bool,
) -> None:
    """Have all users of a running network fetch at once, verify every file, and count the bytes.

    \b
    Example:
      srds check --state state
    """
    if state and not server and not users:
        server, *users = nodes_in(state).urls().values()
    elif state or not server or not users:
        raise InputError("give either --state, or --server and a --user for each user")
    report, files = check_network(base_url(server), [*map(base_url, users)], rounds, wait_s, warn)
    echo_result(json.dumps(report) if as_json else check_text(report, files))
    if failed := [user for user in report["users"] if user["error"]]:
        raise SrdsError(f"{printable(failed[0]['name'])}: {failed[0]['error']}")
