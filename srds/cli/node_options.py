"""The options of the three node programs. They load no planner, so that a relay starts quickly."""

import click

from srds.cli.basics import PATH, Decorator, bundle
from srds.cli.http_options import access_log_option, http_options
from srds.common.model.config import CONFIG_FILE
from srds.common.wire.status import Role


def node_options(role: Role, http: str) -> Decorator:
    options: list[Decorator] = [
        click.option(
            "--config",
            type=PATH,
            default=CONFIG_FILE,
            show_default=True,
            help="The deployment's configuration, as `srds init` writes it.",
        ),
        click.option(
            "--keys",
            type=PATH,
            help="This node's key file or folder.  [default: keys/NAME beside the configuration]",
        ),
        click.option(
            "--state",
            type=PATH,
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
        click.option("--scratch", type=PATH, hidden=True),
    ]
    if role != "server":
        options.insert(0, click.option("--name", required=True, help=f"Which {role} this is."))
    if role == "user":
        options.append(access_log_option)
    else:
        text = "Where the nodes below connect.  [default: this node's port in the configuration]"
        options.append(click.option("--listen", "address", metavar="HOST:PORT", help=text))

    return bundle(options)
