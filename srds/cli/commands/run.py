import json
from pathlib import Path

import click

from srds.cli.basics import PATH, echo_result, json_option, warn
from srds.cli.options import demand_options, network_options, rate_option
from srds.common.model.network import Network
from srds.common.model.settings import Settings
from srds.common.model.text import quoted
from srds.launch.one_round import run_round
from srds.launch.progress import Progress
from srds.report.tables import run_text
from srds.scenarios.scenario import Files, NamedRequest, Scenario
from srds.scenarios.worst_demand import with_worst_demand


@click.command("run")
@click.argument("library", type=PATH)
@click.option(
    "--out", type=PATH, required=True, metavar="DIR", help="Files arrive as DIR/USER/FILE."
)
@network_options
@rate_option
@demand_options
@click.option(
    "--state", type=PATH, metavar="DIR", help="Keep the caches here.  [default: a temporary folder]"
)
@click.option("--overwrite", is_flag=True, help="Replace output files that have other content.")
@click.option(
    "--report", type=PATH, metavar="FILE.html", help="Also write the result as one web page."
)
@json_option
def command(
    library: Path,
    out: Path,
    network: Network,
    settings: Settings,
    requests: list[NamedRequest] | None,
    state: Path | None,
    overwrite: bool,
    report: Path | None,
    as_json: bool,
) -> None:
    """Deliver one round of the folder LIBRARY on real processes, and measure it.

    \b
    Example:
      srds run library -H 4 -r 2 -M 2 --out out --report report.html
    """
    scenario = Scenario.of(network, settings, Files.in_library(library, warn), requests)
    if requests is None:
        with Progress("planning"):
            scenario = with_worst_demand(scenario)
    if report:
        # Imported late: a run without a report should not pay for it.
        from srds.cli.command_line import typed_command
        from srds.report.page import check_report_path, write_report

        check_report_path(report, scenario, library, out)
    result = run_round(scenario, library, out, state=state, overwrite=overwrite, show_progress=True)
    result.notes.extend(scenario.notes)
    for note in result.notes:
        warn(note)
    echo_result(json.dumps(result.to_json()) if as_json else run_text(result, network))
    if report:
        with Progress("writing the report"):
            write_report(report, scenario, result, typed_command(click.get_current_context()))
        click.echo(f"The report is in {quoted(report)}.", err=True)
