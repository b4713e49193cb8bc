"""Builds packages and repositories in each package manager's format, as bytes by path."""

import gzip
import hashlib
import io
import json
import os
import tarfile
import zipfile
from email.utils import formatdate
from typing import NamedTuple

from support.commands import run


class Package(NamedTuple):
    """It installs one file, `demo/NAME`, which holds `text`."""

    name: str
    version: str
    text: str

    @property
    def path(self):
        return f"demo/{self.name}"


def apt_repository(work, packages, date_s, *, flat):
    """It is not signed, so it has no InRelease. Each package has a folder of its own."""
    for package in packages:
        control = f"Package: {package.name}\nVersion: {package.version}\nArchitecture: all\n"
        control += "Description: A test\nMaintainer: Nobody <a@localhost>\n"
        _write(work / package.name, {"DEBIAN/control": control, package.path: package.text})
        (pool := work / "top/pool" / package.name).mkdir(parents=True)
        run("dpkg-deb", "--build", work / package.name, pool)
    index = run("dpkg-scanpackages", "pool", cwd=work / "top").encode()
    lists, below = ("", "") if flat else ("dists/stable/", "main/binary-all/")
    release = "Suite: stable\nComponents: main\nArchitectures: all\n"
    release += f"Date: {formatdate(date_s, usegmt=True)}\nSHA256:\n"
    packed = gzip.compress(index)
    for name, data in (("Packages", index), ("Packages.gz", packed)):
        release += f" {sha256(data)} {len(data)} {below}{name}\n"
    indexes = {f"{lists}Release": release.encode(), f"{lists}{below}Packages.gz": packed}
    return _read(work / "top") | indexes


def dnf_repository(work, packages):
    for package in packages:
        spec = (
            f"Name: {package.name}\nVersion: {package.version}\nRelease: 1\nBuildArch: noarch\n"
            "Summary: A test\nLicense: MIT\n%description\nA test\n"
            f"%install\ninstall -D {work}/text %{{buildroot}}/{package.path}\n"
            f"%files\n/{package.path}\n"
        )
        _write(work, {"spec": spec, "text": package.text})
        folders = f"--define=_topdir {work}", f"--define=_rpmdir {work}/top"
        run("rpmbuild", "-bb", *folders, work / "spec", env=os.environ | {"HOME": str(work)})
    run("createrepo_c", work / "top")
    return _read(work / "top")


def pacman_repository(work, package):
    """Its name is `demo`."""
    name = f"{package.name}-{package.version}-1-any.pkg.tar.gz"
    info = f"pkgname = {package.name}\npkgver = {package.version}-1\narch = any\n"
    work.mkdir()
    (work / name).write_bytes(_tar("gz", {".PKGINFO": info, package.path: package.text}))
    run("repo-add", "demo.db.tar.gz", name, cwd=work)
    return _read(work)


def conda_channel(package):
    record = {"name": package.name, "version": package.version, "build": "0", "build_number": 0}
    record |= {"depends": [], "noarch": "generic", "subdir": "noarch"}
    paths = [{"_path": package.path, "path_type": "hardlink", "size_in_bytes": len(package.text)}]
    members = {
        "info/index.json": json.dumps(record),
        "info/paths.json": json.dumps({"paths_version": 1, "paths": paths}),
        package.path: package.text,
    }
    name, archive = f"{package.name}-{package.version}-0.tar.bz2", _tar("bz2", members)
    record |= {"sha256": sha256(archive), "size": len(archive)}
    index = {"info": {"subdir": "noarch"}, "packages": {name: record}}
    return {f"noarch/{name}": archive, "noarch/repodata.json": json.dumps(index).encode()}


def wheel(package):
    """Its file's name, and its bytes."""
    stem, data = f"{package.name}-{package.version}", io.BytesIO()
    members = {
        package.path: package.text,
        f"{stem}.dist-info/METADATA": python_metadata(package),
        f"{stem}.dist-info/WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\n",
        f"{stem}.dist-info/RECORD": "",
    }
    with zipfile.ZipFile(data, "w") as archive:
        for member, text in members.items():
            archive.writestr(zipfile.ZipInfo(member), text)  # With no date, so always the same.
    return f"{stem}-py3-none-any.whl", data.getvalue()


def sdist(package):
    """Its file's name, and its bytes. It has its own build backend, so it needs no index."""
    stem, (name, data) = f"{package.name}-{package.version}", wheel(package)
    members = {
        f"{stem}/PKG-INFO": python_metadata(package),
        f"{stem}/pyproject.toml": (
            '[build-system]\nrequires = []\nbuild-backend = "backend"\nbackend-path = ["."]\n'
        ),
        f"{stem}/backend.py": (
            "import pathlib\n"
            "def build_wheel(folder, config_settings=None, metadata_directory=None):\n"
            f"    pathlib.Path(folder, {name!r}).write_bytes({data!r})\n"
            f"    return {name!r}\n"
        ),
    }
    return f"{stem}.tar.gz", _tar("gz", members)


def python_metadata(package):
    return f"Metadata-Version: 2.1\nName: {package.name}\nVersion: {package.version}\n"


def sha256(data):
    return hashlib.sha256(data).hexdigest()


def _tar(compression, texts):
    data = io.BytesIO()
    with tarfile.open(fileobj=data, mode=f"w:{compression}") as archive:
        for name, text in texts.items():
            member = tarfile.TarInfo(name)
            member.size = len(text.encode())
            archive.addfile(member, io.BytesIO(text.encode()))
    return data.getvalue()


def _write(folder, texts):
    for name, text in texts.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def _read(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}
