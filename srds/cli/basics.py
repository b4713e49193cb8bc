"""What every command may use. It loads no planner, so that a relay or `get` starts quickly."""

import contextlib
import functools
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import click

Command = Callable[..., None]
Decorator = Callable[[Command], Command]
PATH = click.Path(path_type=Path, readable=False)


def _reserve_stdout(context: click.Context, option: click.Parameter, as_json: bool) -> bool:
    """A planner or a placement of one's own may print. Beside JSON, that goes to standard error."""
    if as_json:
        context.meta["srds.stdout"] = sys.stdout
        context.with_resource(contextlib.redirect_stdout(sys.stderr))
    return as_json


def echo_result(result: str | bytes) -> None:
    """Print to the real standard output, which `json_option` keeps for the result alone."""
    click.echo(result, file=click.get_current_context().meta.get("srds.stdout"))


json_option = click.option(
    "--json",
    "as_json",
    is_flag=True,
    callback=_reserve_stdout,
    help="Print one JSON object, and nothing else.",
)


def warn(message: str) -> None:
    click.echo(f"srds: warning: {message}", err=True)


def bundle(
    options: Sequence[Decorator], gather: Callable[[dict[str, Any]], None] = lambda _: None
) -> Decorator:
    """Several options as one decorator. Before the command is called, `gather` may replace their
    values among its arguments with something that it makes of them."""

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def gathered(**values: Any) -> None:
            gather(values)
            command(**values)

        wrapped: Command = gathered
        for option in reversed(options):
            wrapped = option(wrapped)
        return wrapped

    return decorate
