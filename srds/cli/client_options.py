"""The options of the commands that talk to a running node."""

from pathlib import Path
from typing import Any

import click

from srds.cli.basics import PATH, Decorator, bundle
from srds.cli.http_options import certificate_option, password_option
from srds.common.model.errors import InputError
from srds.common.wire.status import Role
from srds.launch.client import base_url, use_certificate, use_password
from srds.launch.node_list import NodeList

_DEFAULT_URLS = {"server": "http://127.0.0.1:8000", "user": "http://127.0.0.1:8080"}

give_password = password_option(
    "The file that holds the node's password, if it has one.",
    expose_value=False,
    callback=lambda _context, _option, path: use_password(path),
)
give_certificate = certificate_option(
    "The node's own certificate, to accept at any address and whoever signed it.",
    expose_value=False,
    callback=lambda _context, _option, path: use_certificate(path),
)


def nodes_in(state: Path) -> NodeList:
    """The nodes of `srds up`, whose certificate is trusted from now on."""
    nodes = NodeList.read(state)
    if nodes.tls_cert:
        use_certificate(Path(nodes.tls_cert))
    return nodes


def node_address(role: Role) -> Decorator:
    """Options that say which node to ask. The command receives its `url`."""

    def locate(values: dict[str, Any]) -> None:
        state, node = values.pop("state"), values.pop("node")
        if node and not state:
            raise InputError("--node needs --state, the state folder of `srds up`")
        url = nodes_in(state).url_of(node, role) if state else values["url"]
        values["url"] = base_url(url or _DEFAULT_URLS[role])

    options = [
        click.option(
            "--url",
            envvar="SRDS_URL",
            show_envvar=True,
            help=f"The node's HTTP address.  [default: {_DEFAULT_URLS[role]}]",
        ),
        click.option(
            "--state",
            type=PATH,
            metavar="DIR",
            help="Find the node in the state folder of `srds up`.",
        ),
        click.option(
            "--node",
            "--user",
            metavar="NAME",
            help=f"With --state, which node.  [default: the first {role}]",
        ),
        give_password,
        give_certificate,
    ]
    return bundle(options, locate)
