"""The relay's process."""

import time
from typing import NoReturn

from srds.common.store.storage import Disk
from srds.launch.node_process import NodeProcess
from srds.relay.node import Relay


def run_relay(process: NodeProcess) -> NoReturn:
    process.run(
        Relay(
            process.name,
            process.network,
            process.transport,
            process.config.tuning,
            Disk.at(process.state),
            process.verify_key,
            process.first_id,
            time.time,
        )
    )
