from pathlib import Path
from typing import Any

import click
from msgspec.structs import replace

from srds.cli.basics import PATH, warn
from srds.cli.node_options import node_options
from srds.cli.options import library_options, ranking_options, size_warnings, warn_of_library_prefix
from srds.cli.origin_options import credentials_option, require_files
from srds.common.model.units import cache_warnings
from srds.launch.node_process import NodeProcess
from srds.launch.programs.server import run_server
from srds.scenarios.given_ranking import GivenRanking


@click.command("server")
@click.argument("library", type=PATH, required=False)
@node_options("server", http="127.0.0.1:8000")
@ranking_options
@library_options
@credentials_option
@click.option("--exact", is_flag=True, hidden=True)
def command(
    library: Path | None,
    ranking: GivenRanking,
    overrides: dict[str, Any],
    origin_credentials: Path | None,
    exact: bool,
    **options: Any,
) -> None:
    """Run the server node, on the folder LIBRARY, on origins, or on both.

    \b
    Example:
      srds server library --config site/srds.toml
    """
    if library:
        warn_of_library_prefix(library, ranking.pin, overrides.get("exclude", ()))
    process = NodeProcess("server", overrides=overrides, **options)
    coding, tuning = process.config.coding, process.config.tuning
    if not options["supervised"]:  # A launcher has said so already.
        caches = [coding.cache, coding.relay_cache, *process.network.caches]
        for warning in cache_warnings(caches) + size_warnings(tuning):
            warn(warning)
    process.config = replace(process.config, tiers=ranking.over(process.config.tiers, warn))
    require_files(library, tuning)
    run_server(process, library, origin_credentials, exact=exact)
