"""Each seed tells one story: a random network and library, events, and what must hold."""

import random
import tempfile
from collections.abc import Callable
from pathlib import Path

from srds.common.model.errors import SrdsError
from srds.common.model.network import SERVER
from srds.sim.stage import Stage
from srds.sim.stories import changes, faults, helpers, origins, outages, progress, sites, thrift

Story = Callable[[Stage], None]

STORIES: tuple[Story, ...] = (
    faults.tell,
    changes.tell,
    sites.tell,
    helpers.tell,
    outages.tell,
    progress.tell,
    origins.tell,
    thrift.tell,
)
"""Seeds take these in turn."""


def run_schedule(seed: int) -> str:
    """Raise SrdsError if the network misbehaves. The summary is the same on every replay."""
    with tempfile.TemporaryDirectory(prefix="srds-sim-") as folder:
        stage = Stage(random.Random(seed), Path(folder))
        try:
            STORIES[seed % len(STORIES)](stage)
            return stage.summary()
        except SrdsError as error:
            raise SrdsError(
                f"seed {seed}: {error}; replay it with `python -m srds.sim {seed}`"
            ) from error
        finally:
            stage.net.kill(SERVER)
