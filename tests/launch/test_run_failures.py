"""A run that meets a fault ends with status 1 and the reason, and leaves nothing behind."""

import os
import re
import signal
import subprocess

import pytest

from support.commands import KIB, SRDS, make_library, wait_until

# A planner that stops the run between placement and delivery until the test lets it go on.
GATE = """
import pathlib, time
from srds.coding.delivery.srds import srds

def gated(demand):
    here = pathlib.Path(__file__)
    here.with_name("waiting").touch()
    while not here.with_name("go").exists():
        time.sleep(0.02)
    return srds(demand)
"""


class PausedRun:
    def __init__(self, folder, process):
        self.folder, self.process = folder, process

    def ending(self):
        (self.folder / "go").touch()
        _, errors = self.process.communicate(timeout=20)
        assert "Traceback" not in errors
        return self.process.returncode, errors


@pytest.fixture
def paused(request, tmp_path, library, processes_under):
    contents = make_library(library, [300 * KIB] * 3)
    (tmp_path / "gate.py").write_text(GATE)
    (tmp_path / "scratch").mkdir()
    command = [
        *SRDS,
        "run",
        library,
        "--out",
        tmp_path / "out",
        *getattr(request, "param", "-H2 -r1").split(),
        "--scheme",
        f"{tmp_path}/gate.py:gated",
    ]
    with subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | {"TMPDIR": str(tmp_path / "scratch")},
    ) as process:
        wait_until((tmp_path / "waiting").exists)
        yield PausedRun(tmp_path, process)
        process.kill()
    wait_until(lambda: not processes_under())
    assert not os.listdir(tmp_path / "scratch")
    for path in (tmp_path / "out").glob("*/*"):
        assert path.read_bytes() == contents[path.name]


def test_a_process_dies(paused, processes_under):
    users = [p for p in processes_under() if "user" in p.info["cmdline"]]
    assert len(users) == 2 and not any("library" in " ".join(p.info["cmdline"]) for p in users)
    next(p for p in processes_under() if "--name=relay-2" in p.info["cmdline"]).kill()
    status, errors = paused.ending()
    assert status == 1 and "relay-2 died" in errors


@pytest.mark.parametrize("paused", ["-H3 -r2"], indirect=True)
def test_a_cache_is_corrupt(paused, tmp_path):
    # Its own part is already in memory, but it needs the cache to cancel the others' files.
    for path in tmp_path.glob("scratch/*/state/user-1/cache/*"):
        with open(path, "r+b") as file:
            file.seek(500)
            file.write(bytes(max(0, path.stat().st_size - 600)))
    status, errors = paused.ending()
    assert status == 1 and re.search(r"user-1: the cache of 'file-\d' is corrupt", errors)


def test_a_source_changes(paused, library):
    with open(library / "file-1", "ab") as file:
        file.write(b"more")
    status, errors = paused.ending()
    assert status == 1 and "'file-1' changed" in errors


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_no_process_outlives_the_launcher(paused, number):
    paused.process.send_signal(number)
    assert paused.process.wait(20) != 0
