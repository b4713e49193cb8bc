"""The outcome of `run` and `plan`, and its JSON form."""

from collections import defaultdict
from dataclasses import asdict, dataclass
from fractions import Fraction
from typing import Any, NamedTuple

from srds.coding.theory.analysis import Analysis
from srds.coding.theory.formulas import time_for
from srds.common.model.network import SERVER, Network
from srds.scenarios.scenario import Scenario

RESULT_FORMAT = 1


class RoundTime(NamedTuple):
    """When the last server link or uplink would be done, at the network's rates.

    `files` counts in the time that the fastest server link takes for the largest file asked for.
    `seconds` is None unless the files have sizes and the network has some rate.
    """

    files: float
    seconds: float | None

    @classmethod
    def of(cls, scenario: Scenario, files: float) -> "RoundTime":
        network, sizes = scenario.network, scenario.files.sizes
        if not sizes or not (any(network.rates) or network.has_other_limits):
            return cls(files, None)
        largest = max(sizes[file] for file in scenario.wanted.values())
        return cls(files, files * largest / max(network.server_rates))


@dataclass(frozen=True)
class LinkResult:
    """The byte counts are the sockets' own, and both ends of the link agree on them.
    An `upload` link leads from a user to a relay."""

    source: str
    to: str
    load: float
    planned_load: float
    routing_load: float
    payload_bytes: int
    wire_bytes: int
    placement_bytes: int
    upload: bool = False


@dataclass(frozen=True)
class UserResult:
    """For a user who asked for nothing, `file`, `path` and `verified` are None."""

    name: str
    file: str | None
    path: str | None
    verified: bool | None
    cache_bytes: int


@dataclass(frozen=True)
class RunResult:
    scheme: str
    links: list[LinkResult]
    users: list[UserResult]
    seconds: dict[str, float]
    notes: list[str]
    time: RoundTime

    @property
    def max_link_load(self) -> float:
        return max(link.load for link in self.links)

    @property
    def max_server_link_load(self) -> float:
        return max(link.load for link in self.links if link.source == SERVER)

    @property
    def max_user_link_load(self) -> float:
        return max(link.load for link in self.links if link.source != SERVER and not link.upload)

    @property
    def max_upload_load(self) -> float:
        """The most that one user uploaded, over all its relays together."""
        totals: dict[str, float] = defaultdict(float)
        for link in self.links:
            if link.upload:
                totals[link.source] += link.load
        return max(totals.values(), default=0.0)

    @property
    def routing_load(self) -> float:
        """The busiest server link under uncoded routing with no uploads, for the same round."""
        return max(link.routing_load for link in self.links if link.source == SERVER)

    def to_json(self) -> dict[str, Any]:
        links = [
            {
                "from": link.source,
                "to": link.to,
                **_load("load", link.load),
                "planned_load": round(link.planned_load, 6),
                "payload_bytes": link.payload_bytes,
                "wire_bytes": link.wire_bytes,
                "placement_bytes": link.placement_bytes,
            }
            for link in self.links
        ]
        return _head(self.scheme, self, self.routing_load, self.time, exact=False) | {
            "links": links,
            "users": [asdict(user) for user in self.users if user.file is not None],
            "seconds": {phase: round(seconds, 4) for phase, seconds in self.seconds.items()},
        }


def objective_of(result: RunResult, network: Network) -> float:
    """The measured counterpart of `Analysis.objective`."""
    return result.time.files if network.judged_by_time else result.max_link_load


def beside_routing(result: RunResult, network: Network) -> tuple[float, float]:
    """The busiest server link's load, and the same for uncoded routing. Where those links differ in
    speed, the time of the last to finish."""
    links = [link for link in result.links if link.source == SERVER]
    own = time_for(network, [link.load for link in links])
    return float(own), float(time_for(network, [link.routing_load for link in links]))


def plan_json(
    scheme: str, analysis: Analysis, routing_load: float, time: RoundTime
) -> dict[str, Any]:
    links = [
        {"from": source, "to": to, **_load("load", load, analysis.exact)}
        for (source, to), load in analysis.loads.items()
    ]
    return _head(scheme, analysis, routing_load, time, exact=analysis.exact) | {
        "links": links,
        "quantity": analysis.quantity,
        "wants": analysis.wants,
        "worst_case": analysis.worst_case,
    }


def _head(
    scheme: str,
    loads: Analysis | RunResult,
    routing_load: float,
    time: RoundTime,
    *,
    exact: bool,
) -> dict[str, Any]:
    return {
        "format": RESULT_FORMAT,
        "scheme": scheme,
        **_load("max_link_load", loads.max_link_load, exact),
        **_load("max_server_link_load", loads.max_server_link_load, exact),
        **_load("max_user_link_load", loads.max_user_link_load, exact),
        **_load("max_upload_load", loads.max_upload_load, exact),
        "routing_load": round(routing_load, 6),
        "time": round(time.files, 6),
        "time_s": time.seconds and round(time.seconds, 6),
        "notes": loads.notes,
    }


def _load(name: str, load: Fraction | float, exact: bool = False) -> dict[str, Any]:
    return {name: round(float(load), 6), f"{name}_exact": str(load) if exact else None}
