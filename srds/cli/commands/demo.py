import json

import click

from srds.cli.basics import echo_result, json_option
from srds.common.model.network import Network
from srds.common.model.settings import Settings
from srds.common.model.text import human_bytes
from srds.launch.generated import run_generated
from srds.report.tables import saving
from srds.scenarios.scenario import Files, Scenario

_FILE_BYTES = 8 << 20


@click.command("demo")
@json_option
def command(as_json: bool) -> None:
    """Run the paper's first example on generated files, on real processes.

    \b
    Example:
      srds demo
    """
    scenario = Scenario.of(Network.combination(4, 2), Settings(cache="2"), Files.numbered(6))
    result = run_generated(scenario, _FILE_BYTES, show_progress=True)
    if as_json:
        echo_result(json.dumps(result.to_json()))
        return
    planned = scenario.analyse()
    verified = sum(bool(user.verified) for user in result.users)
    cached = human_bytes(max(user.cache_bytes for user in result.users))
    click.echo(
        f"A server, 4 relays and 6 users ran as 11 processes, each user on 2 relays.\n"
        f"Each user cached a third ({cached}) of 6 files of {human_bytes(_FILE_BYTES)}, "
        f"then asked for a different one.\n"
        f"The server sent {len(planned.plan.messages)} XOR messages, "
        f"and {verified} of 6 users rebuilt and verified their file.\n\n"
        f"  server to relay: measured {result.max_server_link_load:.4f} of a file, "
        f"planned {planned.max_server_link_load}\n"
        f"  relay to user:   measured {result.max_user_link_load:.4f} of a file, "
        f"planned {planned.max_user_link_load}\n\n"
        f"{saving(scenario.network, result.max_server_link_load, result.routing_load)}\n"
        f"Try your own folder: srds run FOLDER --out out"
    )
