"""What the three node programs share: start-up, logging, reloading and shutdown."""

import ctypes
import functools
import logging
import os
import queue
import signal
import socket
import sys
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from srds.common.http.options import HttpOptions
from srds.common.model.errors import MORE_DESCRIPTORS, InputError, with_cure
from srds.common.model.network import SERVER
from srds.common.model.node_settings import settings_of
from srds.common.model.text import quoted
from srds.common.net.addresses import listen
from srds.common.net.descriptors import raise_descriptor_limit
from srds.common.net.loop import Loop
from srds.common.net.node import Node
from srds.common.net.transport import Transport
from srds.common.store.storage import lock_state
from srds.common.wire.status import Role
from srds.launch.handover import start_again, take_handover
from srds.launch.node_config import NodeConfig, read_node_config
from srds.launch.supervised import Handlers, answer_orders, take_answer_pipe

if TYPE_CHECKING:
    from srds.common.http.routes import Pages

_BASE_DESCRIPTORS, _DESCRIPTORS_TO_DIAL = 20, 3  # With fewer, ZeroMQ may abort as it starts.
_RELOAD = "/reload"  # The subject of a complaint.
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # From malloc.h.


@dataclass(frozen=True)
class Reloading:
    """How a role takes a new configuration on SIGHUP.

    `check` raises an error to refuse it. `apply` changes the running node, in the node's thread.
    A role without `apply` is started again, and its `counters` are carried over.
    """

    check: Callable[[NodeConfig], object] = lambda _: None
    apply: Callable[[NodeConfig], object] | None = None
    counters: Mapping[str, object] = field(default_factory=dict)

    def counters_of(self, node: Node) -> dict[str, object]:
        sent = {f"to/{peer}": link.sent for peer, link in node.links.items()}
        received = {f"from/{peer}": link.received for peer, link in node.links.items()}
        return {**self.counters, **sent, **received}


class NodeProcess:
    """Everything that a role needs around it, made from the node's command-line options."""

    def __init__(
        self,
        role: Role,
        *,
        config: Path,
        keys: Path | None,
        state: Path | None,
        http: str,
        http_options: HttpOptions,
        insecure: bool,
        supervised: bool,
        scratch: Path | None,
        name: str = SERVER,
        address: str | None = None,
        overrides: Mapping[str, Any] | None = None,
    ) -> None:
        self._hangups: queue.SimpleQueue[None] = queue.SimpleQueue()
        signal.signal(signal.SIGHUP, lambda *_: self._hangups.put(None))
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGHUP])
        self._handover = take_handover()
        keys = None if insecure else keys or config.parent / "keys" / name
        self._read = functools.partial(
            read_node_config, role, name, config, keys, address, overrides or {}
        )
        self.as_read = own = self._read()
        self.name, self.config, self.network, self.keys = name, own.config, own.network, own.keys
        self.state = state or config.parent / "state" / name
        self.first_id = int.from_bytes(os.urandom(7))  # So that ids do not repeat after a restart.
        self._http_options = http_options
        if http != "off":
            http_options.check(name)
        self._answers, self._scratch = take_answer_pipe() if supervised else None, scratch
        needed = _BASE_DESCRIPTORS + _DESCRIPTORS_TO_DIAL * len(own.above)
        if (limit := raise_descriptor_limit()) < needed:
            raise InputError(f"too few file descriptors ({limit}) to start: {MORE_DESCRIPTORS}")
        lock_state(self.state)
        # ZeroMQ takes its socket for good, so it gets a copy and this one can be handed over.
        self._listener = (
            listen(self._handover.address("listen", own.listen)) if own.listen else None
        )
        self._http = None if http == "off" else listen(self._handover.address("http", http))
        listener = self._listener and self._listener.dup()
        self.transport = Transport(name, own.above, listener, self.keys)
        self.loop = Loop(self.transport)
        _log_as(name, logging.WARNING if scratch else logging.INFO)

    @property
    def verify_key(self) -> bytes | None:
        return self.keys.catalogue if self.keys else None

    def run(
        self,
        node: Node,
        pages: "Callable[[], Pages] | None" = None,
        handlers: Handlers | None = None,
        reloading: Reloading | None = None,
    ) -> NoReturn:
        reloading = reloading or Reloading()
        self._handover.restore(reloading.counters_of(node))
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda *_: self.loop.stop())
        if not self.keys:
            node.log.warning("running with --insecure: links are neither encrypted nor checked")
        if self._http:
            from srds.common.http.routes import serve  # Imported late: `srds run` has no HTTP.

            own_pages = pages() if pages else None
            serve(self._http, self.loop, node, own_pages, self._http_options)
            node.log.info("serving %s", http_url(self._http, self._http_options.scheme))
        if self._answers:
            own: Handlers = {"counters": lambda _: self.loop.call(node.own_status)}
            answer_orders(self._answers, own | (handlers or {}), self._scratch)
        threading.Thread(target=self._reload_on_hangup, args=(node, reloading), daemon=True).start()
        _keep_frame_buffers()
        self.loop.run(node)
        node.log.info("stopped")
        # Everything on disk survives a kill, so there is nothing to wait for: not even a solver.
        os._exit(0)

    def _reload_on_hangup(self, node: Node, reloading: Reloading) -> None:
        """In a thread of its own, since checking a placement can take long."""
        while True:
            self._hangups.get()
            try:
                new = self._read()
                _check_new_neighbours(self.name, self.as_read, new)
                reloading.check(new)
                self.loop.submit(functools.partial(self._take, node, new, reloading)).result()
            except Exception as error:  # A planner of the operator's own can raise anything.
                cause = with_cure(error) if isinstance(error, OSError) else error
                text = f"the new configuration is refused, and the old one stays: {cause}"
                self.loop.submit(functools.partial(node.complain, text, _RELOAD))

    def _take(self, node: Node, new: NodeConfig, reloading: Reloading) -> None:
        old, name = self.as_read, self.name
        node.withdraw_complaint(_RELOAD)
        if new.keys == old.keys and settings_of(name, new.config) == settings_of(name, old.config):
            node.log.info("reloaded: nothing has changed for this node")
        elif reloading.apply:
            for peer in self.transport.reconfigure(new.above, new.keys):
                node.remove_link(peer)
            for peer in new.above:
                node.add_link_above(peer)
            reloading.apply(new)
            self.as_read = new
            node.log.info("reloaded the configuration")
        else:
            self._start_again(node, new, reloading)

    def _start_again(self, node: Node, new: NodeConfig, reloading: Reloading) -> NoReturn:
        moved = new.listen != self.as_read.listen
        listener = listen(new.listen) if new.listen and moved else self._listener
        held = {"listen": listener, "http": self._http}
        node.log.info("reloading the configuration")
        if self._answers:
            os.dup2(self._answers.fileno(), 1)
        sockets = {option: one.fileno() for option, one in held.items() if one}
        start_again(sockets, reloading.counters_of(node), self.state)


def _check_new_neighbours(name: str, old: NodeConfig, new: NodeConfig) -> None:
    """The configuration may have been copied to this host without the keys."""
    for peer in set(new.network.below(name)).difference(old.network.below(name)):
        if new.keys and peer not in new.keys.peers:
            raise InputError(
                f"this node's keys list none for {quoted(peer)}: "
                "run `srds init DIR --update`, and copy its keys here"
            )


def http_url(listener: socket.socket, scheme: str = "http") -> str:
    host, port = listener.getsockname()[:2]
    return f"{scheme}://[{host}]:{port}" if ":" in host else f"{scheme}://{host}:{port}"


def _keep_frame_buffers() -> None:
    """By default glibc hands each frame's memory back to the kernel, and faults it in again."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, 4 << 20)
        mallopt(_M_TRIM_THRESHOLD, 16 << 20)


def _log_as(name: str, level: int) -> None:
    handler = logging.StreamHandler(sys.stderr)
    layout = "%(asctime)s %(levelname)s %(node)s: %(message)s"
    handler.setFormatter(logging.Formatter(layout, "%Y-%m-%dT%H:%M:%S", defaults={"node": name}))
    logging.basicConfig(level=level, handlers=[handler])
