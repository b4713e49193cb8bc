"""Which user serves each client of a log."""

import contextlib
import ipaddress
import itertools
import unicodedata
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from srds.coding.model.arrays import Ints
from srds.common.model.errors import InputError, Warn
from srds.common.model.text import quoted, suggestion
from srds.logs.access_log import DownloadLog
from srds.logs.fields import TITLE_LINES
from srds.logs.formats import SPELLINGS
from srds.logs.lines import lines_of
from srds.logs.two_columns import find_columns, rows_of

_COLUMNS = {
    "client": [name for name in SPELLINGS["client"] if name != "user"],
    "user": ["user", "users", "username", "node"],
}


class ClientMap:
    """Each row has a client, or a block of addresses such as 10.1.0.0/16, and its user."""

    def __init__(self, path: Path, users: Sequence[str], warn: Warn) -> None:
        lines = lines_of(path, warn)
        head = list(itertools.islice(lines, TITLE_LINES))
        if not (table := find_columns(head, _COLUMNS, users)):
            raise InputError(f"{quoted(path)} must have the heading client,user and a row for each")
        numbers = {
            unicodedata.normalize(form, name): user
            for user, name in enumerate(users)
            for form in ("NFC", "NFD")
        }
        self._users: dict[object, int] = {}
        self._prefixes: set[int] = set()
        for where, client, name in rows_of(path, itertools.chain(head, lines), *table):
            if name not in numbers:
                raise InputError(
                    f"{where}: there is no user {quoted(name)}: {suggestion(name, users)}"
                )
            key: object = client
            with contextlib.suppress(ValueError):
                key = block = ipaddress.ip_network(client, strict=False)
                self._prefixes.add(block.prefixlen)
            if self._users.setdefault(key, numbers[name]) != numbers[name]:
                raise InputError(f"{where}: the client {quoted(client)} has two users")
        if not self._users:
            raise InputError(f"{quoted(path)} has no client: write a row such as 10.0.0.7,user-1")

    def user_of(self, client: str) -> int | None:
        """The narrowest block that has the client decides."""
        for prefix in sorted(self._prefixes, reverse=True):
            with contextlib.suppress(ValueError, KeyError):
                return self._users[ipaddress.ip_network(f"{client}/{prefix}", strict=False)]
        return self._users.get(client)


def users_of(log: DownloadLog, users: Sequence[str], clients: ClientMap | None, warn: Warn) -> Ints:
    """Each client's user: the one that its log is tied to, or else the one that `clients` gives.
    The rest are dealt to the users in turn, as they first appear."""
    numbers = {name: user for user, name in enumerate(users)}
    given = [
        numbers[tied] if tied else clients and clients.user_of(name)
        for name, tied in zip(log.client_names, log.client_users, strict=True)
    ]
    found = np.array([-1 if user is None else user for user in given])
    by_arrival = np.argsort(np.unique(log.clients, return_index=True)[1])
    left = by_arrival[found[by_arrival] < 0]
    if len(left) and (clients or len(left) < len(found)):
        first = quoted(log.client_names[left[0]])
        if len(left) == len(found):
            raise InputError(f"--clients names none of the log's clients, such as {first}")
        source = "--clients" if clients else "USER=LOG"
        warn(f"{source} leaves out {len(left):,} client(s), such as {first}: they are dealt")
    found[left] = np.arange(len(left)) % len(users)
    if len(found) < len(users):
        warn(
            f"the log has {len(found)} client(s), such as {quoted(log.client_names[0])}, for "
            f"{len(users)} users, so some users ask for nothing. If that is a proxy's address, "
            "log X-Forwarded-For too"
        )
    return found
