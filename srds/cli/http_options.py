"""The options of an HTTP port, which the node programs, `up` and the clients share."""

from typing import Any

import click

from srds.cli.basics import PATH, Decorator, bundle
from srds.common.http.cors import parse_origin
from srds.common.http.options import HttpOptions


def _file_option(flag: str, variable: str, text: str, **behaviour: Any) -> Decorator:
    return click.option(
        flag, type=PATH, envvar=variable, show_envvar=True, metavar="FILE", help=text, **behaviour
    )


def password_option(text: str, **behaviour: Any) -> Decorator:
    return _file_option("--http-password-file", "SRDS_HTTP_PASSWORD_FILE", text, **behaviour)


def certificate_option(text: str, **behaviour: Any) -> Decorator:
    return _file_option("--tls-cert", "SRDS_TLS_CERT", text, **behaviour)


require_password = password_option("Ask HTTP clients for the password in this file.")
access_log_option = click.option(
    "--access-log",
    type=PATH,
    metavar="FILE",
    help="Log each request to a gateway here, in the combined format. {node} is the user's name.",
)


def _gather_http(values: dict[str, Any]) -> None:
    values["http_options"] = HttpOptions(
        tuple(name.lower() for name in values.pop("http_name")),
        tuple(map(parse_origin, values.pop("http_allow_origin"))),
        values.pop("http_password_file"),
        values.pop("tls_cert"),
        values.pop("tls_key"),
        values.pop("access_log", None),
    )


http_options = bundle(
    [
        click.option(
            "--http-name",
            multiple=True,
            metavar="NAME",
            help="A full host name that HTTP clients may use.",
        ),
        click.option(
            "--http-allow-origin",
            multiple=True,
            metavar="URL",
            help="A site whose pages may read what is served, such as a web player's, "
            "or * for all.",
        ),
        require_password,
        certificate_option("Serve HTTPS in place of HTTP, with this certificate chain in PEM."),
        _file_option(
            "--tls-key",
            "SRDS_TLS_KEY",
            "The certificate's private key.  [default: in the certificate's file]",
        ),
    ],
    _gather_http,
)
"""The command receives them together as `http_options`, with `--access-log` if it has that."""
