import os
import subprocess
import sys

import pytest

from srds.sim.schedule import STORIES, run_schedule
from srds.sim.stories import helpers


@pytest.mark.parametrize(
    "first", [0, *(pytest.param(first, marks=pytest.mark.slow) for first in range(25, 200, 25))]
)
def test_fault_schedules(first):
    for seed in range(first, first + 25):
        assert "simulated seconds" in run_schedule(seed)


def test_stories_of_helpers_do_have_uploads():
    seeds = [seed for seed in range(32) if STORIES[seed % len(STORIES)] is helpers.tell]
    assert any(not run_schedule(seed).endswith(" 0 uploaded") for seed in seeds)


def test_a_user_whose_catalogue_lags_does_not_blame_a_file_that_has_settled():
    assert "simulated seconds" in run_schedule(3472)


@pytest.mark.slow
def test_a_seed_replays_alike_in_another_process():
    command = [sys.executable, "-m", "srds.sim", "0", "11"]
    replayed = subprocess.run(
        command,
        env=os.environ | {"PYTHONHASHSEED": "7"},
        capture_output=True,
        text=True,
        check=True,
    )
    assert replayed.stdout.splitlines() == [f"seed {s}: {run_schedule(s)}" for s in range(12)]
