"""Results as text for a terminal."""

from collections.abc import Sequence
from fractions import Fraction

from srds.coding.theory.analysis import Analysis
from srds.common.model.network import SERVER, Network
from srds.common.model.text import human_bytes, printable
from srds.launch.results import RoundTime, RunResult, beside_routing
from srds.report.columns import table
from srds.report.optimality import Gap
from srds.scenarios.average import Average, Popularity

_MAX_USER_LINKS = 30


def exactly(load: Fraction | float, exact: bool = True) -> str:
    """The fraction, if it is exact and short enough to mean something to a reader."""
    return str(load) if exact and isinstance(load, Fraction) and len(str(load)) <= 16 else ""


def saving(network: Network, own: float, routing: float) -> str:
    """From the time of the server's links, which on equal links is the load of the busiest."""
    if not routing:
        return "The server's links carry nothing."
    change = 1 - own / routing
    verdict = f"{change:.0%} less than" if change > 0 else f"{-change:.0%} more than"
    if abs(change) < 0.005:
        verdict = "the same as"
    fact = f"The busiest server link carries {own:.4f} of a file"
    if network.unequal_rates:
        fact = f"The last server link is done at time {own:.4f}"
    return f"{fact}, {verdict} uncoded routing ({routing:.4f})."


def timing(time: RoundTime, max_upload_load: float) -> str:
    seconds = "" if time.seconds is None else f": {time.seconds:.3g} s at these rates"
    uplink = f"The busiest uplink carries {max_upload_load:.4f} of a file.\n" * bool(
        max_upload_load
    )
    return f"{uplink}The round takes {time.files:.4f} of a server link's time for a file{seconds}."


def run_text(result: RunResult, network: Network) -> str:
    links = [
        [
            f"{link.source} -> {link.to}",
            f"{link.load:.4f}",
            f"{link.planned_load:.4f}",
            human_bytes(link.payload_bytes),
            f"{link.wire_bytes / link.payload_bytes - 1:.2%}" if link.payload_bytes else "",
        ]
        for link in result.links
    ]
    users = [
        [
            user.name,
            printable(user.file or ""),
            "verified" if user.verified else "asked for nothing",
            human_bytes(user.cache_bytes),
        ]
        for user in result.users
    ]
    loads = [(link.source, link.load) for link in result.links]
    uploads = sum(link.upload for link in result.links)
    times = ", ".join(f"{phase} {seconds:.2f}" for phase, seconds in result.seconds.items())
    summary = [saving(network, *beside_routing(result, network))]
    if result.time.seconds is not None:
        summary.append(timing(result.time, result.max_upload_load))
    return "\n\n".join(
        [
            _link_table(
                ["link", "measured", "planned", "payload", "headers"], links, loads, uploads
            ),
            table(["user", "file", "verdict", "cache"], users, left=3),
            "\n".join([*summary, f"Seconds: {times}."]),
        ]
    )


def plan_text(analysis: Analysis, uncoded: Analysis, time: RoundTime, gap: Gap | None) -> str:
    links = [
        [f"{source} -> {to}", f"{float(load):.4f}", exactly(load, analysis.exact)]
        for (source, to), load in analysis.loads.items()
    ]
    loads = [(source, float(load)) for (source, _), load in analysis.loads.items()]
    fraction = exactly(analysis.max_link_load, analysis.exact)
    network = analysis.demand.network
    text = (
        _link_table(["link", "load", "exactly"], links, loads, len(network.upload_links))
        + f"\n\nMax link load: {float(analysis.max_link_load):.4f}{fraction and f' = {fraction}'}\n"
        + saving(network, float(analysis.server_time), float(uncoded.server_time))
    )
    if any(network.rates) or network.has_other_limits:
        text += f"\n{timing(time, float(analysis.max_upload_load))}"
    if network.resources.limits_copies:
        text += f" The last to be done is {printable(analysis.busiest_resource)}."
    wants = analysis.wants
    if analysis.worst_case and len(set(wants.values())) < len(wants) <= _MAX_USER_LINKS:
        requests = ", ".join(f"{user}={printable(file)}" for user, file in wants.items())
        text += f"\nNo demand needs more than this one: {requests}."
    if gap is None:
        return text
    bounds = [
        [bound.assumes, f"{float(bound.load):.4f}", exactly(bound.load), gap.ratio_text(bound)]
        for bound in gap.bounds
    ]
    head = ["lower bound for", gap.quantity, "exactly", "ratio"]
    return f"{text}\n\n{table(head, bounds)}\n\n{gap.verdict()}"


def average_text(mean: Average, popularity: Popularity, quantity: str) -> str:
    text = f"Average {quantity} over {popularity} demands: {float(mean.load):.4f}"
    if mean.samples:
        return f"{text}, with a standard error of {mean.error:.4f} from {mean.samples} samples."
    fraction = exactly(mean.load)
    return f"{text}{fraction and f' = {fraction}'}, with every demand counted."


def _link_table(
    head: list[str], rows: list[list[str]], loads: Sequence[tuple[str, float]], uploads: int
) -> str:
    """Every server link; of many user links, the busiest each way. The last `uploads` lead up."""
    relays = sum(source == SERVER for source, _ in loads)
    down, up = range(relays, len(rows) - uploads), range(len(rows) - uploads, len(rows))
    if len(down) <= _MAX_USER_LINKS:
        return table(head, rows)
    busiest = [rows[max(own, key=lambda row: loads[row][1])] for own in (down, up) if own]
    last = "The last two are the busiest each way" if up else "The last is the busiest"
    return (
        table(head, [*rows[:relays], *busiest])
        + f"\n{last} of {len(down)} user links; --json lists them all."
    )
