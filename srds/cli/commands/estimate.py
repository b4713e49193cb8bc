import contextlib
from collections.abc import Callable
from pathlib import Path

import click
import msgspec

from srds.cli.basics import PATH, echo_result, json_option, warn
from srds.cli.options import network_options, ranking_options
from srds.common.model.errors import InputError
from srds.common.model.lone_users import lone_users
from srds.common.model.network import DEFAULT_RATE, Network
from srds.common.model.settings import Ranking, Settings
from srds.common.model.units import ambiguous_size, parse_bytes
from srds.launch.progress import Progress
from srds.logs.access_log import read_logs, tied_logs
from srds.logs.clients import ClientMap
from srds.replay.estimate import CURVE_REPLAYS, REPLAYS, Estimator
from srds.report.estimate import estimate_text, verdict, write_figure
from srds.report.figures import check_output
from srds.scenarios.given_ranking import GivenRanking


@click.command("estimate")
@click.argument("logs", metavar="[USER=]LOG...", type=PATH, nargs=-1, required=True)
@network_options
@click.option(
    "--rate",
    metavar="RATE",
    help=f"Each server link's rate, unless --network gives it one.  [default: {DEFAULT_RATE}]",
)
@click.option(
    "--downloads",
    metavar="SIZE",
    help="The part of each user's --cache that srds keeps finished downloads in.  "
    "[default: a tenth with --upload, else none]",
)
@click.option(
    "--clients",
    type=PATH,
    metavar="FILE.csv",
    help="Rows of client and user.  [default: clients are dealt to the users in turn]",
)
@click.option(
    "--files-from",
    type=click.Choice(["origin", "folder"]),
    help="Where srds would get the files. A folder's fill the caches before anyone asks.  "
    "[default: origin if no users can share a message, else folder]",
)
@ranking_options
@click.option("--out", type=PATH, metavar="FILE", help="Plot against cache size: .png, .svg, .pdf.")
@json_option
def command(
    logs: tuple[Path, ...],
    network: Network,
    settings: Settings,
    rate: str | None,
    downloads: str | None,
    clients: Path | None,
    files_from: str | None,
    ranking: GivenRanking,
    out: Path | None,
    as_json: bool,
) -> None:
    """Say from access logs whether srds would beat a plain cache.

    It reads the logs of nginx, Apache, lancache, Squid, Caddy, IIS and CloudFront, and CSV with
    the heading time,client,file,bytes. USER=LOG gives all the clients of that log to one user.

    \b
    Example:
      srds estimate access.log access.log.1.gz -H 4 -r 2 -M 25% --rate 20Mbit/s
    """
    if out:
        check_output(out)
    all_lone = len(lone_users(network)) == len(network.users)
    if rate is None and not all(network.rates) and not (all_lone and network.has_other_limits):
        warn(f"taking each of the server's links as {DEFAULT_RATE}: the gain depends on --rate")
    network = network.with_defaults(rate=DEFAULT_RATE if rate is None else rate)
    if downloads and (fault := ambiguous_size(downloads)):
        raise InputError(f"--downloads {downloads.strip()} {fault}")
    downloads_bytes = None if downloads is None else parse_bytes(downloads)
    chosen = ranking.over(Ranking(popularity="learn"), warn)
    mapping = ClientMap(clients, network.users, warn) if clients else None
    from_origin = files_from == "origin" if files_from else all_lone
    tied = tied_logs(logs, network.users)
    with Progress("reading") as progress:
        size = _size_of(tuple(log.path for log in tied))
        log = read_logs(tied, warn, _counter(progress, "reading", size, "B"))
        work = len(log.times) * (REPLAYS + (CURVE_REPLAYS if out else 0))
        advance = _counter(progress, "replaying requests", work, "")
        estimator = Estimator(
            log, network, chosen, downloads_bytes, mapping, warn, advance, from_origin=from_origin
        )
        estimate = estimator.estimate(settings)
        if out:
            write_figure(out, estimate, estimator.curve(settings))
    estimate = msgspec.structs.replace(estimate, verdict=verdict(estimate))
    echo_result(msgspec.json.encode(estimate) if as_json else estimate_text(estimate))


def _size_of(paths: tuple[Path, ...]) -> int:
    with contextlib.suppress(OSError):  # Reading them names the cause.
        return sum(path.stat().st_size for path in paths)
    return 0


def _counter(progress: Progress, doing: str, total: int, unit: str) -> Callable[[int], None]:
    done = 0

    def advance(count: int) -> None:
        nonlocal done
        done += count
        progress.update(doing, done, total, unit)

    return advance
