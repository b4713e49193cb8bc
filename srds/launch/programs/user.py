"""The user's process."""

import os
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from srds.common.model.errors import InputError
from srds.common.model.node_settings import stated_cache
from srds.common.model.units import parse_bytes
from srds.common.store.storage import Disk, drafted
from srds.launch.node_config import NodeConfig
from srds.launch.node_process import NodeProcess, Reloading
from srds.user.gateway.fetching import fetch_all
from srds.user.node import User

if TYPE_CHECKING:
    from srds.common.http.routes import Pages


def run_user(process: NodeProcess) -> NoReturn:
    user = User(
        process.name,
        process.network,
        process.transport,
        process.config.tuning,
        Disk.at(process.state),
        process.verify_key,
        process.first_id,
        time.time,
    )
    user.keeper.allotment.stated_size = stated_cache(user.name, process.config)

    def pages() -> "Pages":
        from srds.user.gateway.content import Content
        from srds.user.gateway.routes import Gateway

        return Gateway(process.loop, user, Content(process.loop, user))

    def deliver(order: dict[str, Any]) -> float:
        """Fetch a file, and return the time at which all of it was verified."""
        fetch_all(process.loop, user, os.fsencode(order["name"]), order["party"], lambda _: None)
        return time.monotonic()

    def save(order: dict[str, Any]) -> bool:
        """Move that file out of the downloads, so that a later run measures a delivery too."""
        name, loop = os.fsencode(order["name"]), process.loop
        with drafted(Path(order["path"])) as draft, open(draft, "wb") as file:
            entry = fetch_all(loop, user, name, 0, lambda part: file.write(part.data))
        loop.call(lambda: user.store.downloads.retain(lambda key: key != entry.key))
        return True

    def check(new: NodeConfig) -> None:
        if new.keys and new.keys.catalogue != process.verify_key:
            raise InputError("these keys are those of another server: restart this user")

    def apply(new: NodeConfig) -> None:
        """In place, so that the clients keep their connections."""
        user.tuning, network = new.config.tuning, new.network
        user.keeper.allotment.stated_size = stated_cache(user.name, new.config)
        user.store.downloads.room.limit_bytes = parse_bytes(user.tuning.downloads)
        user.helping.uploader.bytes_per_s = network.upload_rates[network.users.index(user.name)]

    process.run(user, pages, {"deliver": deliver, "save": save}, Reloading(check, apply))
