"""`srds run`: start every process, fill the caches, deliver one round, check, stop."""

import contextlib
import filecmp
import os
import tempfile
import time
from pathlib import Path

from srds.coding.model.plan import Loads
from srds.common.model.errors import InputError, SrdsError
from srds.common.model.network import SERVER
from srds.common.model.settings import Tuning
from srds.common.model.text import quoted
from srds.common.store.library import scan_library
from srds.common.store.storage import Fingerprint
from srds.common.wire.messages import ByteCounts
from srds.common.wire.status import OwnStatus, PlanSummary, Status
from srds.launch.launcher import Launcher, check_process_count
from srds.launch.progress import Progress
from srds.launch.results import LinkResult, RoundTime, RunResult, UserResult
from srds.launch.workspace import check_outside, check_writable
from srds.scenarios.scenario import Scenario

# One round is a measurement: it waits for every request, and never leaves a slow user out.
ROUND_TUNING = Tuning(
    window_s=30.0,
    link_timeout_s=30.0,
    slow_user_s=86_400.0,
    downloads="1000TB",
    settle_s=0.0,
    absent_s=0.0,
)
_SETTLE_S = 10.0


def run_round(
    scenario: Scenario,
    library: Path,
    out: Path,
    *,
    state: Path | None = None,
    overwrite: bool = False,
    show_progress: bool = False,
) -> RunResult:
    """Raises InputError before anything is written, or SrdsError at the first fault of any node."""
    network = scenario.network
    check_process_count(network)
    scenario.check()
    check_outside(library, out, "the output folder")
    check_outside(library, state or Path(tempfile.gettempdir()), "the state folder")
    targets = {}
    for user, file in scenario.wanted.items():
        name = scenario.files.names[file]
        targets[network.users[user]] = target = out / network.users[user] / name
        _check_target(library, library / name, target, overwrite)
    began, before = time.monotonic(), scan_library(library).files
    with contextlib.ExitStack() as stack:
        folder = state or Path(
            stack.enter_context(
                tempfile.TemporaryDirectory(prefix="srds-", ignore_cleanup_errors=True)
            )
        )
        launcher = Launcher(
            library,
            folder,
            network,
            scenario.settings,
            ROUND_TUNING,
            quiet=True,
            temporary=not state,
            exact=True,
        )
        stack.callback(launcher.close)
        progress = stack.enter_context(Progress("starting", shown=show_progress))
        one = OneRound(scenario, launcher, progress, targets)
        one.fill_caches(began)
        _check_unchanged(library, before)
        result = one.deliver()
        _check_unchanged(library, before)
        return result


def _check_unchanged(library: Path, before: dict[bytes, Fingerprint]) -> None:
    """The server would follow a change, but then the loads are not those of one library."""
    if changed := scan_library(library).files.items() ^ before.items():
        raise SrdsError(f"the source file {quoted(min(changed)[0])} changed during the run")


def _check_target(library: Path, source: Path, target: Path, overwrite: bool) -> None:
    check_outside(library, target, "the output file")
    check_writable(target)
    if overwrite or not os.path.lexists(target):
        return
    if not target.is_file() or not filecmp.cmp(source, target, shallow=False):
        raise InputError(
            f"{quoted(target)} exists and has other content: choose another --out, "
            "or give --overwrite"
        )


class OneRound:
    """The two phases of a run, on a launcher that has just started its nodes."""

    def __init__(
        self, scenario: Scenario, launcher: Launcher, progress: Progress, targets: dict[str, Path]
    ) -> None:
        self._scenario, self._launcher, self._progress = scenario, launcher, progress
        self._targets = targets
        self._sizes = scenario.files.sizes or []
        self._files = {
            scenario.network.users[user]: scenario.files.names[file]
            for user, file in scenario.wanted.items()
        }
        budget = scenario.budget()
        shares = sum(budget.users) + budget.relay * len(scenario.network.relays)
        self._cache_bytes = float(shares * sum(self._sizes))
        self._unit = max(self._sizes[file] for file in scenario.wanted.values()) or 1
        self._links = (*scenario.network.named_links, *scenario.network.named_upload_links)
        self._verified_at: dict[str, float] = {}
        self._seconds: dict[str, float] = {}
        self._rounds = 0
        self.waited_s = 0.0  # From the requests to the last verified file.

    def fill_caches(self, began: float) -> None:
        launcher = self._launcher
        launcher.wait_for(self._started, "start-up")
        started = time.monotonic()
        launcher.wait_for(self._placed, "placement")
        self._seconds = {"startup": started - began, "placement": time.monotonic() - started}

    def deliver(self) -> RunResult:
        launcher = self._launcher
        self._verified_at.clear()
        self._rounds = launcher.ask([SERVER], "status", Status)[SERVER].rounds_total + 1
        asked_at = time.monotonic()
        for user, name in self._files.items():
            launcher.order(user, "deliver", name=name, party=len(self._files))
        launcher.wait_for(self._delivered, "delivery")
        for user, target in self._targets.items():
            launcher.order(user, "save", name=self._files[user], path=str(target.absolute()))
        launcher.wait_for(self._saved, "writing the files")
        plan = launcher.ask([SERVER], "plan", PlanSummary)[SERVER]
        nodes, counts = self._agreed_counters()
        verified_at = max(self._verified_at.values())
        self.waited_s = verified_at - asked_at
        seconds = self._seconds | {
            "planning": plan.planning_s,
            "delivery": max(0.0, verified_at - (plan.sending_at or asked_at)),
        }
        return RunResult(
            self._scenario.settings.scheme,
            self._link_results(plan, counts),
            [self._user(name, nodes[name]) for name in self._scenario.network.users],
            seconds,
            plan.notes,
            self._time(counts),
        )

    def _started(self, status: Status) -> bool:
        _raise_problems(status)
        return all(link.up for link in status.links)

    def _placed(self, status: Status) -> bool:
        _raise_problems(status, connected=True)
        if status.activity:
            self._progress.update(status.activity)
        else:
            held = sum(node.cache_bytes for node in status.nodes)
            self._progress.update("filling the caches", held, self._cache_bytes)
        return status.ready

    def _delivered(self, status: Status) -> bool:
        _raise_problems(status, connected=True)
        for user in self._targets:
            if (at := self._launcher.answer(user, "deliver", float)) is not None:
                self._verified_at[user] = at
        if status.rounds_total > self._rounds:
            raise SrdsError(
                f"one round was not enough: {status.rounds[1].note or 'a user asked again'}"
            )
        verified = len(self._verified_at) == len(self._targets)
        if status.rounds_total < self._rounds or status.rounds[0].state == "planning":
            self._progress.update("planning")
            return verified and status.rounds_total < self._rounds  # Nothing had to be sent.
        latest = status.rounds[0]
        self._progress.update("delivering", latest.payload_bytes, latest.planned_bytes)
        return latest.state != "sending" and verified

    def _saved(self, status: Status) -> bool:
        self._progress.update("writing the files")
        return all(self._launcher.answer(user, "save", bool) for user in self._targets)

    def _agreed_counters(self) -> tuple[dict[str, OwnStatus], list[ByteCounts]]:
        """Each link's counts, once its two ends agree. Heartbeats never stop, and are left out."""
        deadline = time.monotonic() + _SETTLE_S
        while True:
            nodes = self._launcher.ask(self._launcher.children, "counters", OwnStatus)
            for name, own in nodes.items():
                if own.node.problem:
                    raise SrdsError(f"{name}: {own.node.problem}")
            try:
                return nodes, agreed_counts(self._links, nodes)
            except SrdsError:
                if time.monotonic() > deadline:
                    raise
            self._launcher.watch(0.02)

    def _link_results(self, plan: PlanSummary, counts: list[ByteCounts]) -> list[LinkResult]:
        unit, down = self._unit, len(self._scenario.network.named_links)
        figures = zip(
            self._links,
            counts,
            [*plan.planned_bytes, *plan.upload_bytes],
            [*plan.routing_bytes, *[0] * (len(self._links) - down)],
            strict=True,
        )
        return [
            LinkResult(
                *link,
                c.payload / unit,
                planned / unit,
                routing / unit,
                c.payload,
                c.wire,
                c.placement,
                upload=place >= down,
            )
            for place, (link, c, planned, routing) in enumerate(figures)
        ]

    def _time(self, counts: list[ByteCounts]) -> RoundTime:
        """What the counted payload takes at the network's rates. A run's links are not slowed."""
        network, payloads = self._scenario.network, [own.payload for own in counts]
        by_link = dict(zip(self._links, payloads, strict=True))
        relays, users = network.relays, network.users
        seconds = Loads(
            [by_link[SERVER, relay] for relay in relays],
            {(r, u): by_link.get((relays[r], users[u]), 0) for r, u in network.links},
            {(u, r): by_link[users[u], relays[r]] for u, r in network.upload_links},
        ).seconds(network)
        return RoundTime.of(self._scenario, seconds * max(network.server_rates) / self._unit)

    def _user(self, name: str, own: OwnStatus) -> UserResult:
        if name not in self._targets:
            return UserResult(name, None, None, None, own.node.cache_bytes)
        path = str(self._targets[name])
        return UserResult(
            name, self._files[name], path, name in self._verified_at, own.node.cache_bytes
        )


def agreed_counts(
    links: tuple[tuple[str, str], ...], nodes: dict[str, OwnStatus]
) -> list[ByteCounts]:
    ends = {(name, end.peer): end for name, own in nodes.items() for end in own.links}
    for source, to in links:
        sent, received = ends[source, to].sent, ends[to, source].received
        for kind in ("payload", "wire", "placement"):
            if getattr(sent, kind) != getattr(received, kind):
                raise SrdsError(
                    f"the counters disagree: {source} sent {getattr(sent, kind)} {kind} bytes, "
                    f"and {to} received {getattr(received, kind)}"
                )
    return [ends[link].sent for link in links]


def _raise_problems(status: Status, *, connected: bool = False) -> None:
    for node in status.nodes:
        if node.problem:
            raise SrdsError(f"{node.name}: {node.problem}")
    for link in status.links:
        if connected and not link.up:
            raise SrdsError(f"the link from {link.source} to {link.to} went down")
