"""The options for origins."""

from pathlib import Path

import click

from srds.cli.basics import PATH
from srds.common.model.errors import InputError
from srds.common.model.settings import Tuning

ORIGIN_OPTIONS = [
    click.option(
        "--origin",
        "origins",
        multiple=True,
        metavar="NAME=URL",
        help="Serve this HTTP or HTTPS upstream under /files/NAME/, fetching on demand.",
    ),
    click.option(
        "--open-origin",
        "open_origins",
        multiple=True,
        metavar="NAME",
        help="Let anyone who reaches a gateway read this origin, though it has credentials.",
    ),
    click.option(
        "--origin-disk",
        metavar="SIZE",
        help=f"The server's room for files from origins.  [default: {Tuning().origin_disk}]",
    ),
]

credentials_option = click.option(
    "--origin-credentials",
    type=PATH,
    metavar="FILE",
    help="For the server alone: lines of NAME=USER:PASSWORD or NAME=Bearer TOKEN.",
)


def require_files(library: Path | None, tuning: Tuning) -> None:
    if not library and not tuning.origins:
        raise InputError("there is nothing to serve: give a LIBRARY folder, or --origin NAME=URL")
