"""A deployment's folder: configuration, keys, Compose file, stack, units and image source."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path

from msgspec.structs import replace

from srds.common.model.config import CONFIG_FILE, read_config
from srds.common.model.errors import InputError, Warn
from srds.common.model.network import SERVER
from srds.common.model.text import quoted
from srds.common.net.keys import KEY_FILE, Keys, make_keys, read_keys, write_keys
from srds.common.store.storage import drafted, write_atomically
from srds.deploy.compose_file import Sources, compose_file
from srds.deploy.containers import PASSWORD_FILE, containers_of, link_addresses
from srds.deploy.image_source import image_source
from srds.deploy.old_site import start_of_old_site
from srds.deploy.site import (
    COMPOSE_FILE,
    CREDENTIALS_PATH,
    DEFAULT_PORT,
    START_FILE,
    Site,
    StartFile,
    credentials_in,
    http_ports,
    password_in,
)
from srds.deploy.stack_file import STACK_CONFIG_FILE, STACK_FILE, stack_file
from srds.deploy.systemd_units import unit_files
from srds.launch.workspace import check_writable

_PATHS_SHOWN = 4


def read_site(folder: Path, warn: Warn) -> Site:
    config, network = read_config(folder / CONFIG_FILE)
    if (folder / START_FILE).exists():
        start = StartFile.read(folder / START_FILE)
    else:
        start = start_of_old_site(folder, network, warn)
    # A user who was added to srds.toml by hand has no port yet.
    ports = http_ports(network, start.ports.get(SERVER, DEFAULT_PORT), start.ports)
    library = (folder / start.library).absolute() if start.library else None
    return Site(config, ports, library, password_in(folder), start.zone, credentials_in(folder))


def write_site(folder: Path, site: Site, *, overwrite: bool) -> set[str]:
    """Write everything, or else nothing. Returns the nodes whose keys changed."""
    kept = _existing_keys(folder, site.nodes)
    keys = make_keys(site.network, kept)
    files = _files(folder, site, keys) | _image()
    rekeyed = {node for node in kept if kept[node] != keys[node]}
    changed = [path for path, content in files.items() if _differs(folder / path, content)]
    changed += [_key_path(node) for node in sorted(rekeyed)]
    _check_writable(folder, files, keys)
    if changed and not overwrite:
        shown, more = changed[:_PATHS_SHOWN], len(changed) - _PATHS_SHOWN
        raise InputError(
            f"this would change {', '.join(map(quoted, shown))}{f' and {more} more' * (more > 0)} "
            f"in {quoted(folder)}: give --update to change only what you name, or --overwrite to "
            "start from the defaults. Both keep every secret key"
        )
    _write(folder, files, keys, kept)
    return rekeyed


def update_site(folder: Path, old: Site, site: Site, warn: Warn) -> set[str]:
    """Write the files that the change concerns. Returns the nodes whose keys changed."""
    kept = _existing_keys(folder, {*old.nodes, *site.nodes})
    known = {peer for own in kept.values() for peer in own.peers}
    if lost := sorted(known.intersection(site.nodes) - kept.keys()):
        raise InputError(
            f"{quoted(folder / _key_path(lost[0]))} is missing, and a new key would shut that "
            "node out: put the file back, or give --overwrite to make new keys"
        )
    keys, old_keys = make_keys(site.network, kept), make_keys(old.network, kept) | kept
    before = _files(folder, old, old_keys)
    rekeyed = {node for node in site.nodes if keys[node] != kept.get(node)}
    # A link that was added to srds.toml by hand is in `old` already, but in no other file yet.
    files = {
        path: content
        for path, content in _files(folder, site, keys).items()
        if content != before.get(path)
        or not os.path.lexists(folder / path)
        or (rekeyed and path in (START_FILE, COMPOSE_FILE, STACK_FILE))
        or path == STACK_CONFIG_FILE
    }
    for path, content in list(files.items()):
        if path == STACK_CONFIG_FILE or path not in before:
            continue
        if _differs(folder / path, before[path]) and _differs(folder / path, content):
            files = {f"{path}.before": (folder / path).read_bytes()} | files
            warn(f"{quoted(path)} may have had edits of yours: it is kept as {path}.before")
    files |= _image()
    _check_writable(folder, files, keys)
    _write(folder, files, keys, kept)
    if old.credentials and not site.credentials:
        (folder / CREDENTIALS_PATH).unlink()
    for path in before.keys() - unit_files(folder, site).keys():
        if path.endswith(".service") and not _differs(folder / path, before[path]):
            (folder / path).unlink(missing_ok=True)
    return rekeyed


def _files(folder: Path, site: Site, keys: Mapping[str, Keys]) -> dict[str, bytes]:
    addresses = link_addresses(containers_of(site.network))
    stack_config = replace(site.config, addresses=addresses).to_toml()
    secrets = {PASSWORD_FILE: f"{site.password}\n".encode()} if site.password else {}
    password = site.password and f"./{PASSWORD_FILE}"
    library = str(site.library) if site.library else None
    return {
        CONFIG_FILE: site.config.to_toml(),
        START_FILE: StartFile(ports=dict(site.ports), library=library, zone=site.zone).to_json(),
        COMPOSE_FILE: compose_file(
            site, Sources("./image", f"./{CONFIG_FILE}", "./keys", password)
        ),
        STACK_FILE: stack_file(site, stack_config, keys),
        STACK_CONFIG_FILE: stack_config,
        ".gitignore": "".join(f"/{name}\n" for name in ("keys/", "state/", *secrets)).encode(),
        **secrets,
        **({CREDENTIALS_PATH: site.credentials.encode()} if site.credentials else {}),
        **unit_files(folder, site),
    }


def _image() -> dict[str, bytes]:
    return {f"image/{path}": content for path, content in image_source().items()}


def _check_writable(folder: Path, files: Iterable[str], nodes: Iterable[str]) -> None:
    for path in [*files, *map(_key_path, nodes)]:
        check_writable(folder / path)


def _write(
    folder: Path, files: Mapping[str, bytes], keys: Mapping[str, Keys], kept: Mapping[str, Keys]
) -> None:
    for node, own in keys.items():
        if own != kept.get(node):
            write_keys(folder / "keys" / node, own)
    for path, content in files.items():
        if (folder / path).exists() and not _differs(folder / path, content):
            continue
        if path.startswith(("image/", "systemd/")):  # Hundreds: not worth a wait for the disk each.
            with drafted(folder / path, sole_writer=True) as draft:
                draft.write_bytes(content)
        else:
            mode = 0o600 if path.startswith((PASSWORD_FILE, "keys/")) else 0o666
            write_atomically(folder / path, content, mode)


def _key_path(node: str) -> str:
    return f"keys/{node}/{KEY_FILE}"


def _existing_keys(folder: Path, nodes: Iterable[str]) -> dict[str, Keys]:
    files = {node: folder / _key_path(node) for node in nodes}
    return {node: read_keys(file) for node, file in files.items() if os.path.lexists(file)}


def _differs(path: Path, content: bytes) -> bool:
    try:
        return os.path.lexists(path) and path.read_bytes() != content
    except OSError:
        return True
