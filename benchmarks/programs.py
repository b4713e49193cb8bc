"""Real apt and pip inside a user's namespace, and repositories for them to read."""

import gzip
import hashlib
import os
import random
import subprocess
import sys
import tempfile
import zipfile
from email.utils import formatdate
from pathlib import Path

_LIMIT_S = 300


def run(*command, **options):
    """The output of a program, which must succeed. It is given no proxy from the environment."""
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    done = subprocess.run(
        list(map(str, command)),
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=_LIMIT_S,
        env=environment | options.pop("env", {}),
        **options,
    )
    if done.returncode:
        raise RuntimeError(f"{done.args} failed:\n{done.stdout[-2000:]}{done.stderr[-2000:]}")
    return done.stdout


def require_same(copy, original):
    if copy.read_bytes() != original.read_bytes():
        raise RuntimeError(f"{copy} differs from {original}")


def add_packages(repository, sizes):
    """Add Debian packages of noise, from their sizes by name, and write the indexes anew."""
    (repository / "pool").mkdir(parents=True, exist_ok=True)
    for name, size in sizes.items():
        with tempfile.TemporaryDirectory() as work:
            Path(work, "DEBIAN").mkdir(0o755)
            Path(work, "DEBIAN/control").write_text(
                f"Package: {name}\nVersion: 1\nArchitecture: all\nDescription: Noise\n"
                "Maintainer: Nobody <nobody@localhost>\n"
            )
            Path(work, name).write_bytes(random.Random(name).randbytes(size))
            run("dpkg-deb", "-Znone", "--build", work, repository / "pool")
    index = run("dpkg-scanpackages", "pool", cwd=repository).encode()
    (lists := repository / "dists/stable/main/binary-all").mkdir(parents=True, exist_ok=True)
    (lists / "by-hash/SHA256").mkdir(parents=True, exist_ok=True)
    release = "Suite: stable\nComponents: main\nArchitectures: all\nAcquire-By-Hash: yes\n"
    release += f"Date: {formatdate(usegmt=True)}\nSHA256:\n"
    for name, data in (("Packages", index), ("Packages.gz", gzip.compress(index))):
        digest = hashlib.sha256(data).hexdigest()
        for path in (lists / name, lists / "by-hash/SHA256" / digest):
            path.write_bytes(data)
        release += f" {digest} {len(data)} main/binary-all/{name}\n"
    (repository / "dists/stable/Release").write_text(release)


class Apt:
    """apt with a root of its own in `work`. It never tries a failed request again."""

    def __init__(self, spaces, user, work, url):
        self._spaces, self._user, self._work = spaces, user, work
        for folder in ("etc/apt/apt.conf.d", "var/lib/apt/lists/partial", "var/cache/apt/archives"):
            (work / folder).mkdir(parents=True)
        source = f"deb [trusted=yes arch=all] {url} stable main\n"
        (work / "etc/apt/sources.list").write_text(source)
        (work / "status").touch()
        (work / "apt.conf").write_text(
            f'Dir "{work}"; Dir::State::status "{work}/status"; APT::Sandbox::User "root";\n'
            'Acquire::Retries "0"; Acquire::Languages "none";\n'
        )

    def update(self):
        self._run("apt-get", "update", "--error-on=any")

    def knows(self, package):
        return package in self._run("apt-cache", "pkgnames").split()

    def fetch(self, packages, repository):
        """All of an installation but the unpacking. Each package is compared with its original."""
        self._run("apt-get", "install", "--download-only", "--yes", *packages)
        for file in (f"{package}_1_all.deb" for package in packages):
            require_same(self._work / "var/cache/apt/archives" / file, repository / "pool" / file)

    def _run(self, *command):
        environment = {"APT_CONFIG": str(self._work / "apt.conf")}
        return run(*self._spaces.command(self._user, *command), env=environment)


def add_wheel(index, project, size):
    """A project of one wheel, in the layout of a simple index."""
    (index / project).mkdir(parents=True)
    with zipfile.ZipFile(index / project / f"{project}-1-py3-none-any.whl", "w") as wheel:
        info = f"{project}-1.dist-info"
        wheel.writestr(f"{project}.bin", random.Random(project).randbytes(size))
        wheel.writestr(f"{info}/METADATA", f"Metadata-Version: 2.1\nName: {project}\nVersion: 1\n")
        wheel.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\n")
        wheel.writestr(f"{info}/RECORD", "")


def pip_install(spaces, user, target, url, sizes):
    """With pip's own timeout of 15 s, and no second try. `sizes` is as `add_wheel` had them."""
    pip = [sys.executable, "-m", "pip", "--isolated", "--disable-pip-version-check", "install"]
    pip += ["--no-cache-dir", "--retries=0", f"--target={target}"]
    pip += [f"--index-url={url}", *sizes]
    run(*spaces.command(user, *pip), env={"PIP_CONFIG_FILE": os.devnull})
    for project, size in sizes.items():
        if (target / f"{project}.bin").read_bytes() != random.Random(project).randbytes(size):
            raise RuntimeError(f"pip installed a wrong {project}")
