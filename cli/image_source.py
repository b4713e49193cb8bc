"""A Docker build context made from the installed package, so that no checkout is needed."""

from importlib import metadata
from importlib.resources import files

import tomli_w

PACKAGES = (
    "srds",
    *("srds.cli", "srds.cli.commands", "srds.coding", "srds.common"),
    *("srds.relay", "srds.server", "srds.sim", "srds.user"),
)


def dockerfile() -> bytes:
    return files("srds.cli").joinpath("assets", "Dockerfile").read_bytes()


def image_source() -> dict[str, bytes]:
    """Each file's content, by its path in the context."""
    source = {"Dockerfile": dockerfile(), "pyproject.toml": _project()}
    for package in PACKAGES:
        path, folder = package.replace(".", "/"), files(package)
        source |= {f"{path}/{f.name}": f.read_bytes() for f in folder.iterdir() if f.is_file()}
        if (assets := folder / "assets").is_dir():
            source |= {f"{path}/assets/{f.name}": f.read_bytes() for f in assets.iterdir()}
    return source


def _project() -> bytes:
    installed = metadata.distribution("srds")
    project = {
        "name": "srds",
        "version": installed.version,
        "dependencies": [line for line in installed.requires or () if "extra ==" not in line],
        "scripts": {entry.name: entry.value for entry in installed.entry_points},
    }
    document = {
        "build-system": {"requires": ["setuptools>=77"], "build-backend": "setuptools.build_meta"},
        "project": project,
        "tool": {"setuptools": {"packages": PACKAGES, "package-data": {"*": ["assets/*"]}}},
    }
    return tomli_w.dumps(document).encode()
