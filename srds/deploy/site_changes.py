"""What differs between two versions of a deployment, and which nodes must hear of it."""

import json
import os
from collections.abc import Iterator, Set
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
from msgspec.structs import replace

from srds.common.model.config import Config
from srds.common.model.errors import InputError
from srds.common.model.network import SERVER
from srds.common.model.node_settings import settings_of
from srds.common.model.settings import Tuning
from srds.common.model.text import human_bytes, printable
from srds.common.model.units import CacheSize
from srds.common.store.catalogue_file import CatalogueFile
from srds.common.store.storage import DiskFolder
from srds.deploy.site import Site
from srds.scenarios.own_scheme import scheme_for
from srds.scenarios.scenario import Files
from srds.server.popularity import bytes_to_send

# Shares of a library come out the same for any library of many files.
_SAMPLE_FILES, _SAMPLE_FILE_BYTES = 1000, 1 << 20


class SiteChanges(NamedTuple):
    """`settings` has a line for each difference. The others are names of nodes."""

    settings: list[str]
    start: list[str]
    reload: list[str]
    restart: list[str]
    stop: list[str]


def changes_between(old: Site, new: Site, rekeyed: Set[str]) -> SiteChanges:
    """A node takes its configuration and keys on SIGHUP, but its command line only at a start."""
    before, after = _flat(old), _flat(new)
    lines = [
        printable(f"{key}: {_difference(key, before.get(key), after.get(key))}")
        for key in after | before
        if before.get(key) != after.get(key)
    ]
    stayed = [node for node in new.nodes if node in old.nodes]
    restart = [node for node in stayed if _command_line(old, node) != _command_line(new, node)]
    reload = [
        node
        for node in stayed
        if node in rekeyed or settings_of(node, old.config) != settings_of(node, new.config)
    ]
    return SiteChanges(
        lines,
        start=[node for node in new.nodes if node not in old.nodes],
        reload=[node for node in reload if node not in restart],
        restart=restart,
        stop=[node for node in old.nodes if node not in new.nodes],
    )


def filling_text(folder: Path, old: Site, new: Site, files: Files | None) -> str:
    """What the change will send to the caches. Without the library's `files`, those count that
    the server has published, if its state is here. Otherwise it is a share of the library."""
    if _placed_by(old.config) == _placed_by(new.config):
        return "It sends nothing to the caches."
    caches = [c for site in (old, new) for c in _cache_sizes(site)]
    if known := _sizes(files, folder / "state" / SERVER):
        library = known
    elif old.config.tiers == new.config.tiers and all(map(_is_share, caches)):
        library = {b"%d" % number: _SAMPLE_FILE_BYTES for number in range(_SAMPLE_FILES)}
    elif new.config.tuning.origins:
        return "What it sends depends on the files that have been fetched from the origins."
    else:
        return "Give --library DIR to be told how many bytes this will send."
    try:
        schemes = scheme_for(old.config.coding), scheme_for(new.config.coding)
        count = bytes_to_send(old.config, new.config, schemes, library)
    except InputError as error:
        return f"How many bytes this will send is not known: {error}."
    amount = human_bytes(count) if known else f"{count / sum(library.values()):.0%} of the library"
    return f"It will send about {amount} over the server's links."


def _sizes(files: Files | None, state: Path) -> dict[bytes, int]:
    if files and files.sizes:
        return dict(zip(map(os.fsencode, files.names), files.sizes, strict=True))
    published = CatalogueFile(DiskFolder(state), None).load().by_name
    return {name: entry.size for name, entry in published.items()}


def _placed_by(config: Config) -> Config:
    """The configuration without the parts that have no bearing on what is cached."""
    tuning = Tuning(exclude=config.tuning.exclude, include=config.tuning.include)
    return replace(config, addresses={}, tuning=tuning)


def _cache_sizes(site: Site) -> Iterator[CacheSize]:
    coding = site.config.coding
    return map(
        CacheSize.parse, filter(None, (coding.cache, coding.relay_cache, *site.network.caches))
    )


def _is_share(size: CacheSize) -> bool:
    return size.unit == "library" or not size.amount


def changes_text(changes: SiteChanges, filling: str = "") -> str:
    """Empty if nothing changes."""
    steps = {
        "Send SIGHUP to": changes.reload,
        "Restart": changes.restart,
        "Start": changes.start,
        "Stop": changes.stop,
    }
    todo = [f"  {verb}: {printable(', '.join(nodes))}" for verb, nodes in steps.items() if nodes]
    lines = ["Changes:", *(f"  {line}" for line in changes.settings)] if changes.settings else []
    lines += [filling] if lines and filling else []
    if todo:
        lines += [
            "Copy srds.toml and each node's keys to its host, if that is another. Then:",
            *todo,
        ]
    return "\n".join(lines)


def _command_line(site: Site, node: str) -> tuple[object, ...]:
    own = (site.ports[node], site.password) if node in site.ports else ()
    return (*own, site.library, site.has_folder, site.credentials) if node == SERVER else own


def _flat(site: Site) -> dict[str, Any]:
    """Every setting, by its dotted key in srds.toml or by its option."""
    settings = dict(_leaves(msgspec.to_builtins(site.config), ""))
    settings |= {"--library": site.library and str(site.library)}
    settings |= {f"HTTP port of {node}": port for node, port in site.ports.items()}
    return settings | {"password": site.password, "--origin-credentials": site.credentials}


def _leaves(table: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _leaves(value, f"{prefix}{key}.")
        else:
            yield prefix + key, sorted(value) if isinstance(value, tuple | list) else value


def _difference(key: str, old: Any, new: Any) -> str:
    if key in ("password", "--origin-credentials", "tiers.start"):  # Secret, or not text.
        return "replaced" if old and new else "added" if new else "removed"
    if isinstance(old, list) or isinstance(new, list):
        old, new = set(old or ()), set(new or ())
        parts = (("adds", new - old), ("drops", old - new))
        return "; ".join(f"{verb} {', '.join(sorted(items))}" for verb, items in parts if items)
    return f"{_shown(old)} -> {_shown(new)}"


def _shown(value: object) -> str:
    return "none" if value in (None, "") else json.dumps(value, ensure_ascii=False)
