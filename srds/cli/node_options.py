"""The options of the three node programs. They load no planner, so that a relay starts quickly."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

from srds.cli.http_options import access_log_option, http_options
from srds.common.model.config import CONFIG_FILE
from srds.common.model.status import Role

F = TypeVar("F", bound=Callable[..., Any])
_PATH = click.Path(path_type=Path)


def node_options(role: Role, http: str) -> Callable[[F], F]:
    options: list[Callable[[Any], Any]] = [
        click.option(
            "--config",
            type=_PATH,
            default=CONFIG_FILE,
            show_default=True,
            help="The deployment's configuration, as `srds init` writes it.",
        ),
        click.option(
            "--keys",
            type=_PATH,
            help="This node's key file or folder.  [default: keys/NAME beside the configuration]",
        ),
        click.option(
            "--state",
            type=_PATH,
            help="Where this node keeps its files.  [default: state/NAME beside the configuration]",
        ),
        click.option(
            "--http",
            default=http,
            show_default=True,
            metavar="HOST:PORT",
            help="Where to serve HTTP, or 'off'.",
        ),
        http_options,
        click.option(
            "--insecure",
            is_flag=True,
            help="No encryption and no keys: anyone who reaches the port can read the library.",
        ),
        click.option("--supervised", is_flag=True, hidden=True),
        click.option("--scratch", type=_PATH, hidden=True),
    ]
    if role != "server":
        options.insert(0, click.option("--name", required=True, help=f"Which {role} this is."))
    if role == "user":
        options.append(access_log_option)
    else:
        text = "Where the nodes below connect.  [default: this node's port in the configuration]"
        options.append(click.option("--listen", "address", metavar="HOST:PORT", help=text))

    def decorate(function: F) -> F:
        for option in reversed(options):
            function = option(function)
        return function

    return decorate
