import json

import click

from srds.cli.basics import echo_result, json_option
from srds.common.model.errors import SrdsError
from srds.launch.progress import Progress
from srds.report.paper_check import check_claims, claims_text, verdict


@click.command("paper")
@click.option(
    "--measure/--no-measure", default=True, help="Whether to run each load on real processes."
)
@json_option
def command(measure: bool, as_json: bool) -> None:
    """Print every number that the paper states, beside ours as planned and as measured.

    Measuring takes about a minute. The status is 1 if a figure does not agree.

    \b
    Example:
      srds paper --no-measure
    """
    with Progress("planning") as progress:
        rows = list(check_claims(measure, progress.update))
    if as_json:
        echo_result(json.dumps({"format": 1, "claims": rows, "verdict": verdict(rows)}))
    else:
        click.echo(f"{claims_text(rows)}\n\n{verdict(rows)}")
    if wrong := [f"{row['where']}, {row['what']}" for row in rows if not row["agrees"]]:
        raise SrdsError(f"these do not agree with the paper: {'; '.join(wrong)}")
