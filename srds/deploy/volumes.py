"""Fill the volumes of a Compose deployment: each node's configuration, keys and state folder.

A node owns only its state folder. The rest of its volume stays root's, so that it cannot plant a
link there that leads this code to another node's keys.
"""

import os
import re
import shutil
from pathlib import Path

import msgspec

from srds.common.model.config import CONFIG_FILE, Config
from srds.common.model.errors import InputError
from srds.common.model.network import SERVER, Network
from srds.common.model.text import quoted
from srds.common.net.keys import KEY_FILE, make_keys, read_keys
from srds.common.store.storage import write_atomically
from srds.deploy.compose_file import LIBRARY_LINK, LIBRARY_SECRET
from srds.deploy.containers import (
    CHECK,
    CREDENTIALS_FILE,
    LIBRARY,
    PASSWORD_FILE,
    containers_of,
    link_addresses,
)
from srds.launch.generated import generate_library
from srds.scenarios.scenario import Files

Owner = tuple[int, int]

_SAMPLE_FILE_BYTES = 8 << 20
_SAMPLE_BYTES = 256 << 20


def parse_owner(text: str) -> Owner:
    if not (match := re.fullmatch(r"(\d{1,10}):(\d{1,10})", text, re.ASCII)):
        raise InputError(f"the owner {quoted(text)} is not UID:GID, in numbers such as 1000:1000")
    owner = int(match[1]), int(match[2])
    if max(owner) >= 2**31:
        raise InputError(f"the owner {quoted(text)} has a number that is too large for Docker")
    return owner


def sample_files(network: Network) -> Files:
    """One file for each user, as in the paper."""
    count = len(network.users)
    return Files.numbered(count, [min(_SAMPLE_FILE_BYTES, _SAMPLE_BYTES // count)] * count)


def fill_volumes(
    root: Path,
    config: Config,
    given_keys: Path | None,
    password: str | None,
    node_owner: Owner,
    server_owner: Owner,
) -> None:
    """`root/<service>` is each node's volume. Keys are copied if given, or else made once."""
    network = config.network()
    containers = containers_of(network)
    volumes = {container.node: root / container.service for container in containers}
    for node, volume in volumes.items():
        if not volume.is_dir():
            raise InputError(
                f"the Compose file has no volume for {quoted(node)}: "
                "after a change to the network, write it again with `srds init`"
            )
    if given_keys:
        keys = {node: read_keys(given_keys / node) for node in volumes}
    else:
        kept = {
            n: read_keys(volume) for n, volume in volumes.items() if (volume / KEY_FILE).exists()
        }
        keys = make_keys(network, kept)
    text = msgspec.structs.replace(config, addresses=link_addresses(containers)).to_toml()
    for node, volume in volumes.items():
        owner = server_owner if node == SERVER else node_owner
        volume.chmod(0o755)
        write_atomically(volume / CONFIG_FILE, text)
        _write_secret(volume / KEY_FILE, msgspec.json.encode(keys[node]), owner)
        if password:
            _write_secret(volume / PASSWORD_FILE, password.encode(), owner)
        (volume / "state").mkdir(0o700, exist_ok=True)
        _hand_over(volume / "state", owner)
    if given_keys and (credentials := given_keys / SERVER / CREDENTIALS_FILE).exists():
        _write_secret(volumes[SERVER] / CREDENTIALS_FILE, credentials.read_bytes(), server_owner)
    if password:
        _write_secret(root / CHECK / PASSWORD_FILE, password.encode(), node_owner)


def _write_secret(path: Path, secret: bytes, owner: Owner) -> None:
    write_atomically(path, secret, 0o400)
    os.chown(path, *owner)


def _hand_over(folder: Path, owner: Owner) -> None:
    status = folder.stat()
    if (status.st_uid, status.st_gid) != owner:
        for _, folders, files, descriptor in os.fwalk(folder):
            for name in folders + files:
                os.chown(name, *owner, dir_fd=descriptor, follow_symlinks=False)
        os.chown(folder, *owner)  # Last, so that an interrupted change is taken up again.


def choose_library(root: Path, sample: Files | None) -> None:
    """Point the server at the sample, which may be empty, or with None at the mounted folder."""
    library = root / SERVER / LIBRARY_LINK
    if library.is_symlink():
        if not sample:
            return
        library.unlink()
    if library.exists():
        if sample and _sizes(library) == dict(zip(sample.names, sample.sizes or (), strict=True)):
            return
        shutil.rmtree(library)
    if sample:
        library.mkdir()
        generate_library(library, sample)
    else:
        library.symlink_to(LIBRARY)


def is_library_empty() -> bool:
    """Whether the host's folder, as `setup` sees it, has nothing in it."""
    try:
        return not os.listdir(f"/run/secrets/{LIBRARY_SECRET}")
    except OSError:
        return False  # The server names the cause.


def _sizes(folder: Path) -> dict[str, int]:
    return {file.name: file.stat().st_size for file in folder.iterdir()}
