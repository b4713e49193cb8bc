"""Real package managers, which install below a scratch folder and know of one repository.

Each function takes that folder, the repository, and packages' names. It installs their latest
versions, and returns what the client printed. The client keeps its own cache in the folder, so a
second call is like an update on a host that has used the repository before.
"""

import os
import shutil
import subprocess
import sys

import pytest

from support.commands import run


def apt(root, source, *names):
    """`source` is the URL and the suite, as in sources.list."""
    for folder in ("etc/apt/apt.conf.d", "etc/apt/preferences.d", "var/cache/apt", "var/log/apt"):
        (root / folder).mkdir(parents=True, exist_ok=True)
    (status := root / "var/lib/dpkg/status").parent.mkdir(parents=True, exist_ok=True)
    status.touch()
    (root / "var/lib/apt/lists").mkdir(parents=True, exist_ok=True)
    (root / "etc/apt/sources.list").write_text(f"deb [trusted=yes arch=all] {source}\n")
    (config := root / "apt.conf").write_text(
        f'Dir "{root}"; Dir::State::status "{status}"; APT::Sandbox::User "root";\n'
        f'DPkg::Options {{ "--root={root}"; "--log={root}/dpkg.log"; "--force-not-root"; }};\n'
        'Acquire::Retries "0";\n'
    )
    commands = ("update", "--error-on=any"), ("install", "-y", "--reinstall", *names), ("clean",)
    return "".join(_run(root, "apt-get", *words, APT_CONFIG=str(config)) for words in commands)


def dnf(root, url, *names):
    _need_root("dnf")
    is_new = not root.exists()
    root.mkdir(exist_ok=True)
    (config := root / "dnf.conf").write_text(
        f"[main]\nreposdir={root}/none\nbest=1\n"
        f"[demo]\nname=demo\nbaseurl={url}\ngpgcheck=0\nskip_if_unavailable=0\n"
    )
    command = "dnf", "-y", f"--config={config}", f"--installroot={root}", "--releasever=1"
    output = _run(root, *command, "--noplugins", "--refresh", "install", *names)
    if not is_new:  # Nothing else replaces a package that was rebuilt under its version.
        output += _run(root, *command, "--noplugins", "reinstall", *names)
    return output


def pacman(root, url, *names):
    _need_root("pacman")
    for folder in ("db", "cache", "hooks"):
        (root / folder).mkdir(parents=True, exist_ok=True)
    (config := root / "pacman.conf").write_text(
        f"[options]\nRootDir = {root}\nDBPath = {root}/db\nCacheDir = {root}/cache\n"
        f"HookDir = {root}/hooks\nGPGDir = {root}/keys\nLogFile = {root}/log\nSigLevel = Never\n"
        f"[demo]\nServer = {url}\n"
    )
    return _run(root, "pacman", f"--config={config}", "--noconfirm", "-Sy", *names)


def micromamba(root, url, *names):
    action = ("update",) if root.exists() else ("create",)
    options = "--yes", "--no-rc", f"--root-prefix={root}.mamba", f"--prefix={root}"
    home = root.with_name(f"{root.name}.home")
    return _run(home, "micromamba", *action, *options, "--override-channels", "-c", url, *names)


def pip(root, options, *names):
    """`options` say where the repository is."""
    command = sys.executable, "-m", "pip", "--disable-pip-version-check", "install", "--retries=0"
    words = "--root-user-action=ignore", *_into(root), *options.split(), *names
    return _run(root, *command, *words, PIP_CONFIG_FILE=os.devnull)


def uv(root, options, *names):
    command = sys.executable, "-m", "uv", "pip", "install", "--no-config", "--refresh"
    return _run(root, *command, *_into(root), *options.split(), *names, UV_HTTP_RETRIES="0")


def _into(root):
    """The options that make pip or uv install here. What they installed before is removed."""
    for installed in (*root.glob("demo"), *root.glob("*.dist-info")):
        shutil.rmtree(installed)
    return f"--target={root}", f"--cache-dir={root}/cache"


def _run(home, *command, **variables):
    """With no proxy, index or other setting from this host's environment."""
    home.mkdir(exist_ok=True)
    environment = {"PATH": os.environ["PATH"], "HOME": str(home), "LC_ALL": "C.UTF-8", **variables}
    return run(*command, env=environment, cwd=home, stderr=subprocess.STDOUT)


def _need_root(client):
    if os.geteuid():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{client} installs only as root")
