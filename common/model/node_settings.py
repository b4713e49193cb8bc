"""Which parts of the configuration concern each node, and so which nodes must hear of a change."""

from typing import Any

import msgspec

from srds.common.model.config import Config
from srds.common.model.network import SERVER

# The timers and limits that only one role reads. Every node reads the others.
_SERVERS_TUNING = {"window_s", "scan_s", "settle_s", "absent_s", "exclude", "include"}
_SERVERS_TUNING |= {"slow_user_s", "fill_hours", "fill_rate"}
_SERVERS_TUNING |= {"origins", "open_origins", "origin_disk"}
_USERS_TUNING = {"downloads", "request_timeout_s"}


def settings_of(node: str, config: Config) -> dict[str, Any]:
    """What the node takes from the configuration, as a value to compare."""
    tuning = msgspec.structs.asdict(config.tuning)
    if node == SERVER:
        addresses = {SERVER: config.addresses.get(SERVER)}
        return msgspec.structs.asdict(config) | {"addresses": addresses}
    if node in config.relays:
        users, dialled = sorted(config.relays[node].users), [SERVER, node]
        unread, cache = _SERVERS_TUNING | _USERS_TUNING, None
    else:
        users = [node]
        dialled = [name for name, relay in config.relays.items() if node in relay.users] or [SERVER]
        unread, cache = _SERVERS_TUNING, stated_cache(node, config)
    tables = {user: config.users.get(user) for user in users}
    return {
        "addresses": {name: config.addresses.get(name) for name in dialled},
        "tuning": {key: value for key, value in tuning.items() if key not in unread},
        "uploads": {
            user: own.upload if own and own.upload is not None else config.upload
            for user, own in tables.items()
        },
        "cache": cache,
    }


def stated_cache(user: str, config: Config) -> str:
    """The size of this user's cache, as it was typed."""
    own = config.users.get(user)
    return (own and own.cache) or config.coding.cache
