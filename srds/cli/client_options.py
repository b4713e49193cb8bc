"""The options of the commands that talk to a running node."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from srds.cli.password_option import password_option
from srds.common.model.errors import InputError
from srds.common.model.status import Role
from srds.launch.client import base_url, use_certificate, use_password
from srds.launch.node_list import NodeList

Command = Callable[..., None]
_PATH = click.Path(path_type=Path)
_DEFAULT_URLS = {"server": "http://127.0.0.1:8000", "user": "http://127.0.0.1:8080"}

give_password = password_option(
    "The file that holds the node's password, if it has one.",
    expose_value=False,
    callback=lambda _context, _option, path: use_password(path),
)
give_certificate = click.option(
    "--tls-cert",
    type=click.Path(path_type=Path, readable=False),
    envvar="SRDS_TLS_CERT",
    show_envvar=True,
    metavar="FILE",
    help="The node's own certificate, to accept at any address and whoever signed it.",
    expose_value=False,
    callback=lambda _context, _option, path: use_certificate(path),
)


def nodes_in(state: Path) -> NodeList:
    """The nodes of `srds up`, whose certificate is trusted from now on."""
    nodes = NodeList.read(state)
    if nodes.tls_cert:
        use_certificate(Path(nodes.tls_cert))
    return nodes


def node_address(role: Role) -> Callable[[Command], Command]:
    """Options that say which node to ask. The command receives its `url`."""

    def decorate(command: Command) -> Command:
        @click.option(
            "--url",
            envvar="SRDS_URL",
            show_envvar=True,
            help=f"The node's HTTP address.  [default: {_DEFAULT_URLS[role]}]",
        )
        @click.option(
            "--state",
            type=_PATH,
            metavar="DIR",
            help="Find the node in the state folder of `srds up`.",
        )
        @click.option(
            "--node",
            "--user",
            metavar="NAME",
            help=f"With --state, which node.  [default: the first {role}]",
        )
        @give_password
        @give_certificate
        @functools.wraps(command)
        def located(url: str | None, state: Path | None, node: str | None, **values: Any) -> None:
            if node and not state:
                raise InputError("--node needs --state, the state folder of `srds up`")
            url = nodes_in(state).url_of(node, role) if state else url
            command(url=base_url(url or _DEFAULT_URLS[role]), **values)

        return located

    return decorate
