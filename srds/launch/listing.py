"""`srds ls`: a node's list of files, with their tiers and requests."""

import contextlib
from pathlib import Path
from typing import Any

from srds.common.model.errors import InputError, SrdsError
from srds.launch.client import get_json
from srds.launch.node_list import NodeList


def listing_with_tiers(url: str, state: Path | None) -> Any:
    """The tiers and counts are the server's if `state` leads to it, and else those of the node
    at `url`."""
    try:
        listing = get_json(f"{url}/files")
    except InputError:  # The server has no such page.
        return get_json(f"{url}/tiers")
    tiers = None
    if state:
        with contextlib.suppress(SrdsError):
            tiers = get_json(f"{NodeList.read(state).url_of(None, 'server')}/tiers")
    tiers = tiers or get_json(f"{url}/tiers")
    rows = {row["name"]: row for row in tiers["files"]}
    for file in listing["files"]:
        row = rows.get(file["name"], {})
        file |= {"tier": row.get("tier", "none"), "requests": row.get("requests", 0)}
    return listing | {"counted_at": tiers["counted_at"]}
