"""nodes.json: where the nodes of `srds up` are, for the commands that talk to them."""

from pathlib import Path
from typing import Literal

import msgspec

from srds.common.model.errors import InputError
from srds.common.model.text import quoted, suggestion
from srds.common.store.storage import write_atomically
from srds.common.wire.status import Role

NODES_FILE = "nodes.json"


class ListedNode(msgspec.Struct, frozen=True):
    """A running node. `url` is None if it serves no HTTP."""

    name: str
    role: Role
    pid: int | None
    url: str | None


class NodeList(msgspec.Struct, frozen=True, kw_only=True):
    """Every node, the server first. `tls_cert` is the file of the certificate that they present."""

    format: Literal[1] = 1
    nodes: list[ListedNode]
    tls_cert: str | None = None

    @classmethod
    def read(cls, state: Path) -> "NodeList":
        try:
            return msgspec.json.decode((state / NODES_FILE).read_bytes(), type=cls)
        except (OSError, msgspec.DecodeError):
            raise InputError(f"{quoted(state)} is not the state folder of `srds up`") from None

    def write(self, state: Path) -> None:
        write_atomically(state / NODES_FILE, msgspec.json.encode(self))

    def urls(self, role: Role | None = None) -> dict[str, str]:
        return {n.name: n.url for n in self.nodes if n.url and role in (None, n.role)}

    def url_of(self, name: str | None, role: Role) -> str:
        """The address of that node, or with no name of the first one that has this role."""
        urls = self.urls(None if name else role)
        if (name := name or next(iter(urls), role)) not in urls:
            raise InputError(f"no node {quoted(name)} serves HTTP: {suggestion(name, urls)}")
        return urls[name]
