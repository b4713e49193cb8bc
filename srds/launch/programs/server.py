"""The server's process."""

import asyncio
import contextlib
import logging
import threading
import time
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

from srds.coding.schemes import budget_for
from srds.coding.tiers.placing import place_tier
from srds.common.model.errors import InputError
from srds.common.model.network import SERVER
from srds.common.model.origins import check_origin_caches, read_credentials
from srds.common.store.catalogue import Catalogue
from srds.common.store.library import MOUNT_IT
from srds.launch.node_config import NodeConfig
from srds.launch.node_process import NodeProcess, Reloading
from srds.launch.workspace import check_outside
from srds.scenarios.own_scheme import scheme_for
from srds.server.node import Server
from srds.server.origin.access import OriginAccess
from srds.server.popularity.start_counts import unpack_counts
from srds.server.popularity.tiering import Tiering
from srds.server.publishing.publisher import Publisher

if TYPE_CHECKING:
    from srds.common.http.messages import Response
    from srds.common.http.routes import Pages


def run_server(
    process: NodeProcess,
    library: Path | None,
    origin_credentials: Path | None,
    *,
    exact: bool,
) -> NoReturn:
    if library:
        check_outside(library, process.state, "the state folder")
        with contextlib.suppress(OSError):  # The server says by itself why it cannot read it.
            if not process.config.tuning.origins and not any(library.iterdir()):
                logging.getLogger("srds").warning(
                    "the library is empty: if it is a share, %s", MOUNT_IT
                )
    network, settings = process.network, process.config.coding
    check_origin_caches(settings, network, process.config.tuning)
    credentials = read_credentials(origin_credentials, process.config.tuning)
    scheme = scheme_for(settings)
    signing_key = process.keys.signing if process.keys else None
    tiering = Tiering(network, scheme, settings, process.config.tiers, process.state, time.time_ns)
    publisher = Publisher(
        library,
        process.state,
        network,
        scheme,
        settings,
        signing_key,
        time.time_ns,
        tiering,
        exact=exact,
        with_credentials=credentials,
    )
    server = Server(
        network,
        scheme,
        settings,
        process.transport,
        process.config.tuning,
        publisher,
        process.loop.spawn,
        process.first_id,
        _origin_access(process, credentials) if process.config.tuning.origins else None,
    )

    def pages() -> "Pages":
        from srds.common.http.tier_listing import tier_listing
        from srds.server.status.pages import ServerPages

        def tiers() -> "Response":
            catalogue = edition.catalogue if (edition := server.edition) else Catalogue()
            requests = tiering.counts.requests([entry.name for entry in catalogue.entries])
            return tier_listing(catalogue.entries, catalogue.tier_name, requests, SERVER)

        return ServerPages(lambda: process.loop.call(server.status), tiers)

    def check(new: NodeConfig) -> None:
        tuning = new.config.tuning
        if not library and not tuning.origins:
            raise InputError("there would be nothing to serve: no library, and no origin")
        check_origin_caches(new.config.coding, new.network, tuning)
        read_credentials(origin_credentials, tuning)
        _check_placement(new, edition.catalogue if (edition := server.edition) else Catalogue())

    process.run(
        server,
        pages,
        {
            "status": lambda _: process.loop.call(server.status),
            "plan": lambda _: process.loop.call(server.party_summary),
        },
        Reloading(check, counters=server.totals()),
    )


def _origin_access(process: NodeProcess, credentials: dict[str, str]) -> OriginAccess:
    from srds.server.origin.client import HttpClient  # Imported late: it takes a while.

    access = OriginAccess(
        HttpClient(), credentials, asyncio.new_event_loop(), process.transport.wake
    )
    threading.Thread(target=access.loop.run_forever, name="origins", daemon=True).start()
    return access


def _check_placement(new: NodeConfig, catalogue: Catalogue) -> None:
    """As the next server will place it: a cache may be larger than the library is just now."""
    settings, scheme = new.config.coding, scheme_for(new.config.coding)
    if new.config.tiers.start:
        unpack_counts(new.config.tiers.start)
    if catalogue.by_name and not (scheme.slow_to_place and settings.placement == "centralized"):
        files, size = len(catalogue.by_name), catalogue.total_bytes
        place_tier(
            scheme,
            new.network,
            budget_for(new.network, settings, files, size, clamp=True),
            settings,
        )
