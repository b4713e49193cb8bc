"""`srds run --report`: one HTML file that needs nothing else."""

import base64
import hashlib
import json
import os
import tempfile
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

from srds.common.model.errors import InputError, SrdsError
from srds.common.model.network import SERVER
from srds.common.model.text import counted, human_bytes, printable, quoted
from srds.common.store.storage import drafted
from srds.launch.results import RunResult, objective_of
from srds.launch.workspace import check_outside, check_writable
from srds.report.optimality import gap_of
from srds.report.page_messages import picker_data
from srds.report.page_schemes import other_schemes
from srds.report.page_tables import (
    bounds,
    link_table,
    markup,
    scheme_table,
    tag,
    tiles,
    user_table,
    verdict,
)
from srds.scenarios.scenario import Scenario

_STYLES = ("common/theme.css", "common/drawing.css", "report/report.css")
_SCRIPTS = (
    *("common/elements.js", "common/drawing.js"),
    *("report/steps.js", "report/picker.js", "report/report.js"),
)


def check_report_path(report: Path, scenario: Scenario, library: Path, out: Path) -> None:
    """Raise InputError now, so that no run is wasted on a report that cannot be kept."""
    check_outside(library, report, "the report")
    target = _resolved(report)
    check_writable(target)
    for user, file in scenario.wanted.items():
        output = _resolved(out / scenario.network.users[user] / scenario.files.names[file])
        if output.is_relative_to(target) or target.is_relative_to(output):
            raise InputError(f"the report {quoted(report)} is in the way of {quoted(output)}")
    folder = next(parent for parent in target.parents if os.path.lexists(parent))
    try:
        # Only a trial shows a name that is too long, or a file system that refuses even root.
        with tempfile.TemporaryDirectory(prefix=".srds-", dir=folder) as trial:
            Path(trial, target.relative_to(folder)).mkdir(parents=True)
    except OSError as error:
        raise InputError(f"cannot write {quoted(report)}: {error.strerror}") from None
    if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
        raise InputError(f"cannot write {quoted(report)}: it is not a writable, ordinary file")


def write_report(report: Path, scenario: Scenario, result: RunResult, command: str) -> None:
    page = _page(scenario, result, command)
    with drafted(_resolved(report)) as draft:
        draft.write_text(page, encoding="utf-8", newline="\n")


def _resolved(path: Path) -> Path:
    """A link is written through, as a shell would, and not replaced."""
    return Path(os.path.realpath(path))


def _page(scenario: Scenario, result: RunResult, command: str) -> str:
    data, absent = _drawing(result), []
    try:
        data["picker"] = picker_data(scenario, result)
    except SrdsError as error:
        absent = [tag("p", f"The messages are not listed: {error}.", id="no-picker")]
    gap = gap_of(scenario, objective_of(result, scenario.network))
    style, script = ("\n".join(map(_asset, names)) for names in (_STYLES, _SCRIPTS))
    return Template(_asset("report/report.html")).substitute(
        style=style,
        style_hash=_hash(style),
        script=script,
        script_hash=_hash(script),
        data=json.dumps(data).replace("<", "\\u003c"),  # So that no name can end the element.
        setup=markup(tag("p", _setup(scenario), kind="hint")),
        notes=markup(*(tag("p", f"Note: {note}.", kind="notice") for note in result.notes)),
        tiles=markup(*tiles(result, scenario.network, gap)),
        no_picker=markup(*absent),
        schemes=markup(scheme_table(result, scenario.network, other_schemes(scenario))),
        bounds=markup(*bounds(gap)),
        links=markup(link_table(result)),
        users=markup(user_table(result)),
        command=markup(tag("pre", command, id="command")),
    )


def _setup(scenario: Scenario) -> str:
    network, budget = scenario.network, scenario.budget()
    low, high = (f"{float(pick(budget.users)):.0%}" for pick in (min, max))
    facts = [
        f"scheme {scenario.settings.scheme}",
        counted(len(network.relay_nodes), "relay"),
        counted(len(network.users), "user"),
        counted(len(scenario.files.names), "file")
        + f", {human_bytes(sum(scenario.files.sizes or []))}",
        f"each user caches {low if low == high else f'{low} to {high}'}",
    ]
    if budget.relay:
        facts.append(f"each relay {float(budget.relay):.0%}")
    if helpers := sum(map(bool, network.upload_rates)):
        facts.append(f"{counted(helpers, 'user')} may upload")
    return " · ".join(facts)


def _drawing(result: RunResult) -> dict[str, Any]:
    """The nodes and links as common/assets/drawing.js takes them."""
    nodes = [{"name": SERVER, "role": "server", "caption": "library"}]
    users = {user.name for user in result.users}
    for link in result.links:
        if link.source == SERVER and link.to not in users:
            caption = f"{human_bytes(link.payload_bytes)} in"
            nodes.append({"name": link.to, "role": "relay", "caption": caption})
    for user in result.users:
        file = printable(user.file or "")
        nodes.append(
            {
                "name": user.name,
                "role": "user",
                "state": "good" if user.verified else "",
                "caption": f"✓ {file}" if user.verified else verdict(user),
                "title": f"{file} {verdict(user)}".strip(),
            }
        )
    uploaded = {(link.to, link.source): link.load for link in result.links if link.upload}
    links = [
        {
            "from": link.source,
            "to": link.to,
            "weight": link.load,
            "label": f"load {link.load:.4f}",
            "title": f"{link.source} → {link.to}: measured {link.load:.4f}, "
            f"planned {link.planned_load:.4f}"
            + (f"; uploaded {up:.4f}" if (up := uploaded.get((link.source, link.to))) else ""),
        }
        for link in result.links
        if not link.upload
    ]
    return {"nodes": nodes, "links": links}


def _asset(name: str) -> str:
    package, _, file = name.partition("/")
    return files(f"srds.{package}").joinpath("assets", file).read_text(encoding="utf-8")


def _hash(source: str) -> str:
    return "sha256-" + base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()
