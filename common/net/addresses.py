"""Addresses as operators write them: listening on one, and looking one up."""

import ipaddress
import socket
import threading
import time

from srds.common.model.errors import InputError

_FAILED_LOOKUP_PAUSE_S = 1.0


def split_address(address: str) -> tuple[str, int]:
    host, _, port = address.removeprefix("tcp://").rpartition(":")
    if not host or not port.isascii() or not port.isdigit() or int(port) > 65535:
        raise InputError(f"{address!r} is not an address: write it as HOST:PORT")
    return host.strip("[]"), int(port)


def listen(address: str) -> socket.socket:
    """A listening socket at HOST:PORT, or the inherited one that `fd:N` names. At `[::]` it
    accepts IPv4 too."""
    try:
        if address.startswith("fd:") and address[3:].isdigit():
            return socket.socket(fileno=int(address[3:]))
        host, port = split_address(address)
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        both = family == socket.AF_INET6 and socket.has_dualstack_ipv6()
        return socket.create_server((host, port), family=family, backlog=1024, dualstack_ipv6=both)
    except OSError as error:
        raise InputError(f"cannot listen on {address}: {error.strerror}") from None


def is_ip_address(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True


class Resolver:
    """Looks names up in threads. ZeroMQ would do it in the one that carries every other link."""

    def __init__(self) -> None:
        self.unknown: set[str] = set()  # The peers whose last lookup failed.
        self._lookups: dict[str, list[str | None]] = {}

    def fresh(self, peer: str, host: str) -> str | None:
        """The host's IP address, once for each lookup. None means to ask again shortly."""
        if is_ip_address(host):
            return host
        if peer not in self._lookups:
            answer = self._lookups[peer] = []
            threading.Thread(target=lambda: answer.append(_look_up(host)), daemon=True).start()
        if not self._lookups[peer]:
            return None
        (found,) = self._lookups.pop(peer)
        self.unknown = self.unknown - {peer} if found else self.unknown | {peer}
        return found


def _look_up(host: str) -> str | None:
    """IPv4 if the name has it, since that is where a node with a name listens by default."""
    try:
        found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        time.sleep(_FAILED_LOOKUP_PAUSE_S)
        return None
    return str(min(found, key=lambda entry: entry[0] != socket.AF_INET)[4][0])
