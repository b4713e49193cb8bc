"""What `up`, `status` and `check` print about a running network."""

from pathlib import Path
from typing import Any

from srds.common.model.resources import Resource
from srds.common.model.text import human_bytes, human_rate, printable, utc_time
from srds.common.store.library import MOUNT_IT
from srds.common.wire.status import CutOff, NodeStatus, OwnStatus, ResourceStatus, Status
from srds.launch.node_list import NodeList
from srds.report.columns import table

_UNSEEN = "the server has no path to it: start it, or see its own log or status for the cause"
_LEFT_OUT = "left out as a helper, since it kept uploading wrong bytes: check its disk"


def up_text(listed: NodeList, state: Path) -> str:
    rows = [
        [node.name, f"{node.url}/{'files' if node.role == 'user' else ''}"]
        for node in listed.nodes
        if node.url
    ]
    return (
        f"{table(['node', 'address'], rows, left=2)}\n\nEvery node is serving. The server's "
        f"address is the dashboard. Try `srds ls --state {state}`; Ctrl-C stops everything."
    )


def status_text(status: Status | OwnStatus) -> str:
    if isinstance(status, OwnStatus):
        return _own_text(status)
    tiers = status.tiers
    links = [
        _link_row(f"{k.source} -> {k.to}", k.up, k.payload_bytes, k.wire_bytes, k.placement_bytes)
        for k in status.links
    ]
    lines = [
        f"Files: {status.files} ({human_bytes(status.library_bytes)}). "
        f"Scheme: {printable(status.scheme)}. Rounds: {status.rounds_total}.",
        f"Popularity: {printable(tiers.popularity)}. Files by tier: "
        f"{', '.join(f'{total.files} {total.tier}' for total in tiers.totals)}. "
        f"Still to fill: {human_bytes(tiers.fill_bytes_to_come)}.",
        f"Requests: {tiers.requests}. Hit rate: {tiers.hit_rate:.0%} of their bytes.",
        f"The server sent {human_bytes(status.payload_bytes)}, "
        f"where uncoded routing would send {human_bytes(status.routing_bytes)}.",
        f"It also sent {human_bytes(status.placement_bytes)} to fill caches. With that counted, "
        f"it sent {human_bytes(abs(status.saved_after_filling_bytes))} "
        f"{'more' if status.saved_after_filling_bytes < 0 else 'less'} than routing.",
    ]
    if status.uploaded_bytes:
        lines.append(f"Users sent their neighbours {human_bytes(status.uploaded_bytes)}.")
    if status.lone_users:
        lone = printable(", ".join(status.lone_users))
        lines.append(
            f"Coding would save nothing for these, so each keeps what it asks for: {lone}."
        )
    findings = [printable(f"{user.name} is slow. {user.why}") for user in status.slow_users]
    if not status.files and not status.activity:
        findings.append(f"The server has no files yet. If its library is a share, {MOUNT_IT}.")
    parts = (
        _tables(status.nodes, links),
        _resources(status.resources),
        "\n".join(lines),
        "\n".join(findings),
    )
    return "\n\n".join(filter(None, parts))


def _resources(resources: list[ResourceStatus]) -> str:
    rows = [
        [
            printable(str(Resource(one.kind, one.node, 0))),
            *(
                human_rate(rate) if rate else ""
                for rate in (one.stated_bytes_per_s, one.measured_bytes_per_s)
            ),
            human_rate(one.bytes_per_s),
        ]
        for one in resources
    ]
    return table(["resource", "stated", "measured", "now"], rows) if rows else ""


def _own_text(own: OwnStatus) -> str:
    links = []
    for end in own.links:
        down = end.sent.total > end.received.total
        name = f"{own.node.name} -> {end.peer}" if down else f"{end.peer} -> {own.node.name}"
        counts = end.sent if down else end.received
        links.append(_link_row(name, end.up, counts.payload, counts.wire, counts.placement))
    tables = _tables([own.node], links, cut_off=bool(own.cut_off))
    return f"{tables}\n\n{_cut_off_text(own.cut_off)}" if own.cut_off else tables


def _cut_off_text(cut: CutOff) -> str:
    first = f"This site has been cut off from the server since {utc_time(cut.since_s)}."
    if cut.servable_files is None or cut.servable_bytes is None:
        return f"{first}\nIt is counting what it can still serve."
    return (
        f"{first}\nWith its neighbours, it can still serve {'about ' * cut.estimated}"
        f"{cut.servable_files:,} of {cut.files:,} files "
        f"({human_bytes(cut.servable_bytes)} of {human_bytes(cut.library_bytes)})."
    )


def _link_row(name: str, up: bool, *counts: int) -> list[str]:
    return [printable(name), "up" if up else "DOWN", *map(human_bytes, counts)]


def _state(node: NodeStatus) -> str:
    if node.ready or not node.healthy:
        return "ready" if node.ready else "DOWN"
    return "not ready" if node.role == "server" else "filling"


def _problem(node: NodeStatus) -> str:
    return "; ".join(filter(None, [printable(node.problem), _LEFT_OUT * node.left_out]))


def _tables(nodes: list[NodeStatus], links: list[list[str]], *, cut_off: bool = False) -> str:
    rows = [
        [
            printable(node.name),
            "CUT OFF" if cut_off else _state(node),
            human_bytes(node.cache_bytes),
            human_bytes(node.downloads_bytes),
            _problem(node) if node.healthy or len(nodes) == 1 else _UNSEEN,
        ]
        for node in nodes
    ]
    return "\n\n".join(
        [
            table(["node", "state", "cache", "downloads", "problem"], rows, left=5),
            table(["link", "state", "payload", "wire", "filling"], links, left=2),
        ]
    )


def check_text(report: dict[str, Any], files: int) -> str:
    links = [
        [
            printable(f"{link['from']} -> {link['to']}"),
            f"{link['load']:.4f}",
            *(human_bytes(link[f"{kind}_bytes"]) for kind in ("payload", "wire", "placement")),
        ]
        for link in report["links"]
    ]
    users = [
        [
            printable(user["name"]),
            printable(own[0]) if len(own := user["verified"]) == 1 else f"{len(own)} files",
            f"FAILED: {user['error']}" if user["error"] else "verified",
        ]
        for user in report["users"]
    ]
    verified = len({name for user in report["users"] for name in user["verified"]})
    sent = (
        f"The server sent {human_bytes(report['payload_bytes'])}, "
        f"where uncoded routing would send {human_bytes(report['routing_bytes'])}."
        if report["rounds"] or not verified
        else "The server sent nothing: the users held these files already."
    )
    return "\n\n".join(
        [
            table(["link", "load", "payload", "wire", "filling"], links),
            table(["user", "fetched", "verdict"], users, left=3),
            f"Verified {verified} of the library's {files} files. "
            f"Rounds: {report['rounds']}.\n{sent}",
        ]
    )
