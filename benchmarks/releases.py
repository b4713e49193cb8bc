"""Earlier releases, installed from this repository's history, to be measured in the same run."""

import subprocess
import sys
import tempfile
from pathlib import Path

_ROOT = Path(__file__).parents[1]


def release_command(commit):
    """What runs that release's `srds`. It is installed once, beside this Python's own packages."""
    home = Path(sys.prefix) / "releases" / commit
    python = home / "bin/python"
    if not (home / "installed").exists():
        subprocess.run([sys.executable, "-m", "venv", "--clear", home], check=True)
        with tempfile.NamedTemporaryFile(suffix=".tar") as archive:
            export = ["git", "archive", "--prefix=srds/", f"--output={archive.name}", commit]
            subprocess.run(export, cwd=_ROOT, check=True)
            subprocess.run([python, "-m", "pip", "install", "--quiet", archive.name], check=True)
        (home / "installed").touch()
    return [str(python), "-P", "-m", "srds"]
