"""`srds up`: keep a whole network running on this machine."""

import contextlib
import time
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

from srds.common.http.options import HttpOptions
from srds.common.model.errors import InputError, Warn
from srds.common.model.network import SERVER, Network
from srds.common.model.origins import check_open_origins, check_origin_caches, read_credentials
from srds.common.model.settings import Settings, Tuning
from srds.common.wire.status import Status
from srds.launch.launcher import LAUNCHED_FILE, Child, Launcher, check_process_count, describe_exit
from srds.launch.node_list import NODES_FILE, ListedNode, NodeList
from srds.launch.node_process import http_url
from srds.launch.workspace import check_outside
from srds.scenarios.given_ranking import GivenRanking, ranking_before
from srds.scenarios.growing_library import GrowingScenario
from srds.scenarios.scenario import Files
from srds.scenarios.stripe_advice import stripe_advice

_RESTART_PAUSE_S = 1.0  # The least time from one start of a node to the next.


def run_service(
    library: Path | None,
    state: Path,
    network: Network,
    settings: Settings,
    tuning: Tuning,
    http_port: int,
    http_options: HttpOptions,
    announce: Callable[[NodeList], object],
    warn: Warn,
    *,
    ranking: GivenRanking,
    origin_credentials: Path | None = None,
) -> NoReturn:
    """Start every node, `announce` them once they are ready, and restart any that dies."""
    check_process_count(network)
    http_options.check(network.users[0])  # One error now, in place of one from each node.
    check_origin_caches(settings, network, tuning)
    check_open_origins(tuning)
    read_credentials(origin_credentials, tuning)
    largest_bytes = 0
    # With origins, the folder is only a part of the library.
    if (
        library
        and not tuning.origins
        and (files := Files.served_from(library, tuning, lambda _: None))
    ):
        GrowingScenario.of(network, settings, files).check()
        largest_bytes = max(files.sizes or [0])
    if library:
        check_outside(library, state, "the state folder")
    launcher = Launcher(
        library,
        state,
        network,
        settings,
        tuning,
        ranking=ranking.over(ranking_before(state / LAUNCHED_FILE), warn),
        http_port=http_port,
        http_options=http_options,
        origin_credentials=origin_credentials,
    )
    ready = False

    def record() -> None:
        try:
            _nodes_of(launcher, http_options).write(state)
        except OSError as error:
            warn(f"cannot write {NODES_FILE}: {error.strerror}")

    def restart(child: Child) -> None:
        status = child.process.returncode if child.process else 0
        if status == InputError.exit_status and not ready:
            launcher.fail(child)
        warn(f"{child.name} {describe_exit(status)}; starting it again")
        time.sleep(max(0.0, child.started_at + _RESTART_PAUSE_S - time.monotonic()))
        launcher.start(child)
        record()

    with contextlib.closing(launcher):
        launcher.on_exit = restart
        record()
        # Filling that is held back on purpose may take days, and files are served meanwhile.
        held_back = tuning.fill_hours or tuning.fill_rate
        launcher.wait_for(_is_serving if held_back else lambda status: status.ready, "placement")
        ready = True
        stripe_bytes = launcher.ask([SERVER], "status", Status)[SERVER].stripe_bytes
        if advice := stripe_advice(stripe_bytes, largest_bytes):
            warn(advice)
        announce(_nodes_of(launcher, http_options))
        while True:
            launcher.watch(3600.0)


def _is_serving(status: Status) -> bool:
    """Whether every link is up and every node has a catalogue, full or not."""
    linked = all(link.up for link in status.links)
    nodes = [node for node in status.nodes if node.role != "server"]
    published = bool(status.files) or status.ready  # With only origins, it may have no file yet.
    return linked and published and all(node.ready or node.missing_files for node in nodes)


def _nodes_of(launcher: Launcher, options: HttpOptions) -> NodeList:
    return NodeList(
        tls_cert=str(options.tls_cert.absolute()) if options.tls_cert else None,
        nodes=[
            ListedNode(
                child.name,
                child.role,
                child.process.pid if child.process else None,
                http_url(child.sockets["http"], options.scheme)
                if "http" in child.sockets
                else None,
            )
            for child in launcher.children.values()
        ],
    )
