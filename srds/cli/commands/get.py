import functools
from pathlib import Path

import click

from srds.cli.basics import PATH
from srds.cli.client_options import node_address
from srds.common.model.text import human_bytes, quoted
from srds.launch.client import save_file
from srds.launch.progress import Progress


@click.command("get")
@click.argument("name")
@click.option("-o", "--out", type=PATH, help="A file or a folder to write to.  [default: here]")
@click.option("--overwrite", is_flag=True, help="Replace the file if it exists.")
@node_address("user")
def command(name: str, out: Path | None, overwrite: bool, url: str) -> None:
    """Fetch the file NAME through a running user node.

    \b
    Example:
      srds get file-1 --state state --user user-2
    """
    doing = f"fetching {quoted(name)}"
    with Progress(doing) as progress:
        show = functools.partial(progress.update, doing)
        target = save_file(url, name, out, overwrite=overwrite, on_progress=show)
    click.echo(f"{quoted(target)}: {human_bytes(target.stat().st_size)}, verified")
