"""Small repositories for apt and pip, and those clients with no setting of this machine's."""

import gzip
import hashlib
import os
import subprocess
import sys
import zipfile
from email.utils import formatdate

from support.commands import run

PACKAGES = [f"demo-{number}" for number in range(12)]
WHEEL = "demo_pkg-1.0+local-py3-none-any.whl"


def make_apt_repositories(library, work):
    for folder in ("flat", "debian/pool"):
        (library / folder).mkdir(parents=True)
    for name in PACKAGES:
        (work / name / "DEBIAN").mkdir(parents=True)
        fields = f"Package: {name}\nVersion: 1.0~rc+1\nArchitecture: all\nDescription: A test\n"
        (work / name / "DEBIAN/control").write_text(fields + "Maintainer: Nobody <a@localhost>\n")
        for folder in ("flat", "debian/pool"):
            run("dpkg-deb", "--build", work / name, library / folder)
    (library / "flat/Packages").write_text(run("dpkg-scanpackages", ".", cwd=library / "flat"))
    index = run("dpkg-scanpackages", "pool", cwd=library / "debian").encode()
    (lists := library / "debian/dists/stable/main/binary-all").mkdir(parents=True)
    release = (
        f"Suite: stable\nComponents: main\nArchitectures: all\nDate: {formatdate(0)}\nSHA256:\n"
    )
    for name, data in (("Packages", index), ("Packages.gz", gzip.compress(index))):
        (lists / name).write_bytes(data)
        release += f" {hashlib.sha256(data).hexdigest()} {len(data)} main/binary-all/{name}\n"
    (library / "debian/dists/stable/Release").write_text(release)


def make_wheels(library):
    """One project's folder has no index file, and so gets the gateway's page."""
    for folder in ("wheels", "simple/demo-pkg", "indexed/demo-pkg"):
        (library / folder).mkdir(parents=True)
    for folder in ("wheels", "simple/demo-pkg"):
        with zipfile.ZipFile(library / folder / WHEEL, "w") as wheel:
            info = "demo_pkg-1.0+local.dist-info"
            wheel.writestr("demo_pkg.py", "ANSWER = 42\n")
            wheel.writestr(
                f"{info}/METADATA", "Metadata-Version: 2.1\nName: demo-pkg\nVersion: 1.0+local\n"
            )
            wheel.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\n")
            wheel.writestr(f"{info}/RECORD", "")
    (library / "indexed/demo-pkg/unlinked").write_text("Its folder's page does not name it.")
    link = f'<!doctype html><a href="../../wheels/{WHEEL}">{WHEEL}</a>'
    (library / "indexed/demo-pkg/index.html").write_text(link)


def apt_for(root, source):
    """A function that runs apt-get on that one source. Packages are downloaded to `root/debs`."""
    for folder in ("etc/apt/apt.conf.d", "var/lib/apt/lists/partial", "var/cache/apt", "debs"):
        (root / folder).mkdir(parents=True)
    (root / "etc/apt/sources.list").write_text(f"deb [trusted=yes arch=all] {source}\n")
    (config := root / "apt.conf").write_text(
        f'Dir "{root}"; Dir::State::status "/dev/null"; APT::Sandbox::User "root";\n'
        'Acquire::http::Proxy "DIRECT"; Debug::Acquire::http "true";\n'
    )
    options = {"env": os.environ | {"APT_CONFIG": str(config)}, "cwd": root / "debs"}
    return lambda *words: run("apt-get", *words, stderr=subprocess.STDOUT, **options)


def install_demo_wheel(target, *options):
    pip = sys.executable, "-m", "pip", "--isolated", "--disable-pip-version-check", "--no-cache-dir"
    environment = os.environ | {"PIP_CONFIG_FILE": os.devnull, "no_proxy": "127.0.0.1"}
    run(*pip, "install", *options, "--target", target, "demo-pkg", env=environment)
    assert (target / "demo_pkg.py").read_text() == "ANSWER = 42\n"
