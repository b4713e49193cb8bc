"""The options of an HTTP port, which the node programs and `up` share."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from srds.cli.password_option import require_password
from srds.common.http.cors import parse_origin
from srds.common.http.options import HttpOptions

_FILE: dict[str, Any] = {"type": click.Path(path_type=Path, readable=False), "metavar": "FILE"}

access_log_option = click.option(
    "--access-log",
    help="Log each request to a gateway here, in the combined format. {node} is the user's name.",
    **_FILE,
)


def http_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """The command receives them together as `http_options`, with `--access-log` if it has that."""

    @click.option(
        "--http-name",
        multiple=True,
        metavar="NAME",
        help="A full host name that HTTP clients may use.",
    )
    @click.option(
        "--http-allow-origin",
        multiple=True,
        metavar="URL",
        help="A site whose pages may read what is served, such as a web player's, or * for all.",
    )
    @require_password
    @click.option(
        "--tls-cert",
        envvar="SRDS_TLS_CERT",
        show_envvar=True,
        help="Serve HTTPS in place of HTTP, with this certificate chain in PEM.",
        **_FILE,
    )
    @click.option(
        "--tls-key",
        envvar="SRDS_TLS_KEY",
        show_envvar=True,
        help="The certificate's private key.  [default: in the certificate's file]",
        **_FILE,
    )
    @functools.wraps(command)
    def gathered(**values: Any) -> Any:
        chosen = HttpOptions(
            tuple(name.lower() for name in values.pop("http_name")),
            tuple(map(parse_origin, values.pop("http_allow_origin"))),
            values.pop("http_password_file"),
            values.pop("tls_cert"),
            values.pop("tls_key"),
            values.pop("access_log", None),
        )
        return command(http_options=chosen, **values)

    return gathered
