import json

import click

from srds.cli.basics import echo_result, json_option, warn
from srds.cli.options import (
    average_option,
    demand_options,
    file_options,
    network_options,
    rate_option,
)
from srds.coding.delivery.baselines import routing
from srds.coding.theory.analysis import Analysis
from srds.common.model.network import Network
from srds.common.model.settings import Settings
from srds.launch.progress import Progress
from srds.launch.results import RoundTime, plan_json
from srds.report.notation import explanation
from srds.report.optimality import gap_json, gap_of
from srds.report.tables import average_text, plan_text
from srds.scenarios.average import Popularity, average_load
from srds.scenarios.scenario import Files, NamedRequest, Scenario
from srds.scenarios.worst_demand import with_worst_demand


@click.command("plan")
@network_options
@rate_option
@file_options
@demand_options
@average_option
@click.option("--explain", is_flag=True, help="List the messages in the paper's notation.")
@json_option
def command(
    network: Network,
    settings: Settings,
    files: Files,
    requests: list[NamedRequest] | None,
    average: Popularity | None,
    explain: bool,
    as_json: bool,
) -> None:
    """Give a round's exact loads, its time and its lower bounds, without moving bytes.

    \b
    Example:
      srds plan -H 4 -r 2 --files 6 -M 2 --explain
    """
    scenario = Scenario.of(network, settings, files, requests)
    with Progress("planning"):
        if requests is None:
            scenario = with_worst_demand(scenario)
        analysis = scenario.analyse()
        gap = gap_of(scenario, analysis.objective)
        mean = average and average_load(scenario, analysis, average)
    if mean:
        analysis = mean.added_to(analysis)
    uncoded = Analysis(analysis.placement, analysis.demand, routing(analysis.demand))
    routing_load = float(uncoded.max_server_link_load)
    time = RoundTime.of(scenario, analysis.time)
    for note in analysis.notes:
        warn(note)
    if explain:
        for line in explanation(analysis):
            click.echo(line, err=as_json)
        click.echo(err=as_json)
    if as_json:
        result = plan_json(settings.scheme, analysis, routing_load, time) | gap_json(gap)
        echo_result(json.dumps(result | (mean.to_json() if mean else {})))
    else:
        click.echo(plan_text(analysis, uncoded, time, gap))
        if average and mean:
            click.echo(f"\n{average_text(mean, average, analysis.quantity)}")
