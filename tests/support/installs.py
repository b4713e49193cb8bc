"""Other installations of srds: the earlier releases, and this code on other Pythons."""

import fcntl
import functools
import os
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest

from support.networks import ROOT

RELEASES = {"0.1.0": "5fb8d8c", "0.2.0": "367fd94", "0.3.0": "ac6c8bb"}  # The latest is last.


@dataclass(frozen=True)
class Install:
    """A Python that has srds, and the source that it was installed from."""

    python: Path
    source: Path

    @property
    def command(self):
        return [self.python, "-P", "-m", "srds"]

    @property
    def environment(self):
        """Without PYTHONPATH, through which another installation would run this checkout."""
        own = self.python == Path(sys.executable)
        return {name: value for name, value in os.environ.items() if own or name != "PYTHONPATH"}

    def run_python(self, *words, **options):
        return output_of(self.python, "-P", *words, env=self.environment, **options)

    def run(self, *words, **options):
        return self.run_python("-m", "srds", *words, **options)


TODAY = Install(Path(sys.executable), ROOT)


def output_of(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, f"{command}\n{done.stdout}\n{done.stderr}"
    return done.stdout


def unavailable(why):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(why)


@functools.cache
def pythons():
    """The Pythons at hand that srds supports, by minor version, from PATH and from pyenv."""
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    found = {sys.version_info.minor: sys.executable}
    for minor in range(11, 15):
        for python in (shutil.which(f"python3.{minor}"), *pyenv.glob(f"*/*/bin/python3.{minor}")):
            probe = [python, "-c", "import ensurepip"]
            if python and not subprocess.run(probe, capture_output=True).returncode:
                found.setdefault(minor, python)
    return found


def make_environment(python, folder):
    output_of(python, "-m", "venv", "--clear", folder)
    return folder / "bin/python"


def pip_install(install, *words):
    """Dependencies come as wheels or not at all, so nothing needs a compiler."""
    install.run_python("-m", "pip", "install", "--quiet", "--only-binary=:all:", *words)


def install_release(cache, commit):
    """A release, from this repository's history. It is installed once, and kept in `cache`."""
    release = Install(cache / "env/bin/python", cache / "source")
    with open(cache / "lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (cache / "installed").exists():
            archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True)
            if archive.returncode:
                unavailable(f"this checkout's history lacks {commit}: git fetch --unshallow")
            if not (python := pythons().get(11) or pythons().get(12)):
                unavailable("the releases are tested on Python 3.11 or 3.12, and neither is here")
            shutil.rmtree(release.source, ignore_errors=True)
            release.source.mkdir()
            subprocess.run(["tar", "-xC", release.source], input=archive.stdout, check=True)
            make_environment(python, cache / "env")
            pip_install(release, release.source)
            (cache / "installed").touch()
    assert str(cache) in release.run_python("-c", "import srds; print(srds.__file__)")
    return release


def _installed(config, version):
    return install_release(config.cache.mkdir(f"srds-{RELEASES[version]}"), RELEASES[version])


@pytest.fixture(scope="session", params=RELEASES)
def release(request):
    """Each release in turn, or those that `on_releases` names."""
    return _installed(request.config, request.param)


def on_releases(*versions):
    return pytest.mark.parametrize("release", versions, indirect=True)


@pytest.fixture(scope="session")
def latest_release(pytestconfig):
    return _installed(pytestconfig, list(RELEASES)[-1])
