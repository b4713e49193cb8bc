"""`srds paper`: each number that the paper states, beside ours as planned and as measured."""

from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import Any

from srds.launch.generated import run_generated
from srds.report.columns import table
from srds.scenarios.claims import Claim, LinkLoads, claims

_FILE_BYTES = 1 << 20
_TOLERANCE = 0.005  # For a measured load: whole bytes and the padding of codes add a little.

Row = dict[str, Any]
"""One claim, as `--json` prints it."""


def check_claims(measure: bool, announce: Callable[[str], object]) -> Iterator[Row]:
    runs: dict[object, LinkLoads] = {}
    for claim in claims():
        announce(f"{claim.where}: {claim.what}")
        scenario = claim.scenario
        key = (scenario.network, scenario.settings)
        if measure and claim.read and key not in runs:
            links = run_generated(scenario, _FILE_BYTES).links
            runs[key] = {(link.source, link.to): link.load for link in links}
        yield _compare(claim, runs.get(key))


def _compare(claim: Claim, loads: LinkLoads | None) -> Row:
    analysis = claim.scenario.analyse()
    planned = (
        claim.derive(analysis) if claim.derive else claim.read(analysis.loads) if claim.read else []
    )
    measured = claim.read(loads) if claim.read and loads else []
    expected = claim.corrected or [Fraction(figure) for figure in claim.printed.split()]
    near = not measured or all(
        abs(float(ours) / float(theirs) - 1) <= _TOLERANCE
        for ours, theirs in zip(measured, expected, strict=True)
    )
    return {
        "where": claim.where,
        "what": claim.what,
        "paper": claim.printed.split(),
        "planned": [str(figure) for figure in planned],
        "measured": [round(float(figure), 6) for figure in measured] or None,
        "misprint": bool(claim.corrected),
        "agrees": planned == expected and near,
    }


def claims_text(rows: list[Row]) -> str:
    cells = [
        [
            row["where"],
            row["what"],
            " ".join(row["paper"]),
            " ".join(row["planned"]),
            " ".join(f"{figure:.4f}" for figure in row["measured"] or ()),
            "DIFFERS" if not row["agrees"] else "misprint" if row["misprint"] else "",
        ]
        for row in rows
    ]
    return table(["section", "figure", "paper", "planned", "measured", ""], cells, left=6)


def verdict(rows: list[Row]) -> str:
    if wrong := sum(not row["agrees"] for row in rows):
        return f"Verdict: {wrong} of {len(rows)} figures do not agree with the paper."
    misprints = sum(row["misprint"] for row in rows)
    measured = sum(bool(row["measured"]) for row in rows)
    return (
        f"Verdict: all {len(rows)} figures agree with the paper ({misprints} after correcting a "
        "misprint). "
        + (
            f"{measured} were also measured on real processes, within {_TOLERANCE:.1%}."
            if measured
            else "None was measured."
        )
    )
