import json

import click

from srds.cli.basics import echo_result, json_option
from srds.cli.client_options import node_address
from srds.launch.listing import listing_with_tiers
from srds.report.listing import listing_text


@click.command("ls")
@node_address("user")
@json_option
def command(url: str, as_json: bool) -> None:
    """List the library, with each file's tier and requests.

    With --state or the server's --url, these are the chosen tiers and all users' requests. With
    --user or a user's --url, they are what that user's cache holds now, and its own requests.

    \b
    Example:
      srds ls --state state
    """
    given = click.get_current_context().params
    listing = listing_with_tiers(url, None if given["node"] else given["state"])
    if as_json:
        echo_result(json.dumps(listing))
    elif listing["files"]:
        click.echo(listing_text(listing))
