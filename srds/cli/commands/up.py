import contextlib
import json
import signal
import sys
from pathlib import Path

import click
import msgspec

from srds.cli.basics import PATH, echo_result, json_option, warn
from srds.cli.http_options import access_log_option, http_options
from srds.cli.options import (
    network_options,
    ranking_options,
    tuning_options,
    warn_of_library_prefix,
)
from srds.cli.origin_options import credentials_option, require_files
from srds.common.http.options import HttpOptions
from srds.common.model.network import Network
from srds.common.model.settings import Settings, Tuning
from srds.launch.node_list import NodeList
from srds.launch.service import run_service
from srds.report.service_tables import up_text
from srds.scenarios.given_ranking import GivenRanking


@click.command("up")
@click.argument("library", type=PATH, required=False)
@click.option(
    "--state", type=PATH, required=True, metavar="DIR", help="Where caches and keys persist."
)
@network_options
@ranking_options
@tuning_options
@credentials_option
@click.option(
    "--port",
    type=click.IntRange(0, 65_000),
    default=0,
    metavar="N",
    help="The server's HTTP port; the users take the next ones.  [default: any free ports]",
)
@http_options
@access_log_option
@json_option
def command(
    library: Path | None,
    state: Path,
    network: Network,
    settings: Settings,
    ranking: GivenRanking,
    tuning: Tuning,
    origin_credentials: Path | None,
    port: int,
    http_options: HttpOptions,
    as_json: bool,
) -> None:
    """Run the whole network on this machine until Ctrl-C, restarting any node that dies.

    \b
    Example:
      srds up library --state state --port 8000
      srds up --origin debian=https://deb.debian.org/debian --cache 20GB --state state
    """

    def announce(nodes: NodeList) -> None:
        echo_result(json.dumps(msgspec.to_builtins(nodes)) if as_json else up_text(nodes, state))

    require_files(library, tuning)
    if library:
        warn_of_library_prefix(library, ranking.pin, tuning.exclude)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    with contextlib.suppress(KeyboardInterrupt):
        run_service(
            library,
            state,
            network,
            settings,
            tuning,
            port,
            http_options,
            announce,
            warn,
            ranking=ranking,
            origin_credentials=origin_credentials,
        )
