"""Start a whole network as processes on this machine, and talk to them."""

import contextlib
import json
import os
import selectors
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from srds.common.http.options import HttpOptions
from srds.common.model.config import Config
from srds.common.model.errors import InputError, SrdsError
from srds.common.model.network import SERVER, Network
from srds.common.model.settings import Ranking, Settings, Tuning
from srds.common.net.addresses import listen
from srds.common.net.keys import provide_keys
from srds.common.store.storage import lock_state, write_atomically
from srds.common.wire.status import Role, Status

T = TypeVar("T")
MAX_PROCESSES = 128
LAUNCHED_FILE = "launched.toml"  # Rewritten at every start, so not named as a deployment's is.
_ANSWER_TIMEOUT_S = 120.0  # Long enough for the most processes to start on two cores.
_STALL_S = 120.0
_POLL_S = 0.02


def check_process_count(network: Network) -> None:
    if (count := len(network.nodes)) > MAX_PROCESSES:
        raise InputError(
            f"this network needs {count:,} processes, and the limit on one machine is "
            f"{MAX_PROCESSES} (-H 8 -r 4 needs 79). `srds plan --placement grouped` gives the "
            "loads of larger networks, and `srds init` deploys them"
        )


@dataclass(eq=False)
class Child:
    """The launcher owns each node's listening sockets, so a port is never lost to someone else
    and a restarted node comes back where it was."""

    name: str
    role: Role
    sockets: dict[str, socket.socket]
    process: "subprocess.Popen[bytes] | None" = None
    started_at: float = 0.0
    unread: bytes = b""
    answers: dict[str, dict[str, Any]] = field(default_factory=dict)


class Launcher:
    """Each node's log goes to a file under `state` if `quiet`, and to standard error otherwise.

    `http_port` is the server's port, with the users' counting up from it; 0 picks free ones.
    """

    def __init__(
        self,
        library: Path | None,
        state: Path,
        network: Network,
        settings: Settings,
        tuning: Tuning,
        *,
        ranking: Ranking | None = None,
        quiet: bool = False,
        temporary: bool = False,
        http_port: int | None = None,
        http_options: HttpOptions | None = None,
        exact: bool = False,
        origin_credentials: Path | None = None,
    ) -> None:
        check_process_count(network)
        self.children: dict[str, Child] = {}
        self.on_exit: Callable[[Child], None] = self.fail
        self._state, self._quiet, self._temporary = state.absolute(), quiet, temporary
        self._server_arguments = [str(library.absolute())] if library else []
        if origin_credentials:
            self._server_arguments.append(f"--origin-credentials={origin_credentials.absolute()}")
        self._server_arguments += ["--exact"] if exact else []
        self._http_options = http_options or HttpOptions()
        self._stall_limit_s = _STALL_S + 2 * settings.solver_s
        with contextlib.ExitStack() as held:
            held.callback(os.close, lock_state(state))
            self._selector = held.enter_context(selectors.DefaultSelector())
            held.callback(self._stop)
            self._add_children(network, http_port)
            addresses = {
                child.name: "{}:{}".format(*child.sockets["listen"].getsockname())
                for child in self.children.values()
                if child.role != "user"
            }
            config = Config.of(network, settings, tuning, addresses, ranking)
            write_atomically(state / LAUNCHED_FILE, config.to_toml())
            provide_keys(network, state / "keys")
            for child in self.children.values():
                self.start(child)
            self.close = held.pop_all().close

    def _add_children(self, network: Network, http_port: int | None) -> None:
        roles: list[tuple[Role, Sequence[str]]] = [
            ("server", [SERVER]),
            ("relay", network.relay_nodes),
            ("user", network.users),
        ]
        for role, names in roles:
            for place, name in enumerate(names, role == "user"):
                child = self.children[name] = Child(name, role, {})
                if role != "user":
                    child.sockets["listen"] = self.listen_for(name)
                if role != "relay" and http_port is not None:
                    child.sockets["http"] = listen(f"127.0.0.1:{http_port and http_port + place}")

    def listen_for(self, name: str) -> socket.socket:
        """Where the nodes below this one will connect."""
        return listen("127.0.0.1:0")

    def program_for(self, name: str) -> list[str]:
        return [sys.executable, "-P", "-m", "srds"]

    def start(self, child: Child) -> None:
        command = [*self.program_for(child.name), child.role, "--supervised", "--http=off"]
        command += self._server_arguments if child.role == "server" else [f"--name={child.name}"]
        command += [f"--config={self._state / LAUNCHED_FILE}"]
        command += [f"--{option}=fd:{held.fileno()}" for option, held in child.sockets.items()]
        command += self._http_options.arguments(child.role) if "http" in child.sockets else []
        command += [f"--scratch={self._state}"] if self._temporary else []
        with contextlib.ExitStack() as files:
            child.process = subprocess.Popen(
                command,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=files.enter_context(self._log(child).open("wb")) if self._quiet else None,
                bufsize=0,
                pass_fds=[held.fileno() for held in child.sockets.values()],
                process_group=0,  # Ctrl-C is for the launcher, which then stops the nodes.
            )
        child.started_at, child.unread = time.monotonic(), b""
        assert child.process.stdout
        self._selector.register(child.process.stdout, selectors.EVENT_READ, child)

    def order(self, name: str, order: str, /, **arguments: str | int) -> None:
        child = self.children[name]
        child.answers.pop(order, None)
        if child.process and child.process.stdin and child.process.returncode is None:
            with contextlib.suppress(BrokenPipeError):  # `watch` reports the exit.
                child.process.stdin.write(
                    json.dumps({"order": order, **arguments}).encode() + b"\n"
                )

    def answer(self, name: str, order: str, kind: type[T]) -> T | None:
        """The node's answer to that order, if it has come."""
        if (reply := self.children[name].answers.get(order)) is None:
            return None
        if "error" in reply:
            raise SrdsError(f"{name}: {reply['error']}")
        return None if reply["value"] is None else msgspec.convert(reply["value"], kind)

    def ask(self, names: Iterable[str], order: str, kind: type[T]) -> dict[str, T]:
        """Give an order to these nodes, and wait for the answers that are not empty."""
        asked: dict[str, float] = dict.fromkeys(names, -1.0)
        deadline = time.monotonic() + _ANSWER_TIMEOUT_S
        while waiting := [
            n for n in asked if asked[n] < 0 or order not in self.children[n].answers
        ]:
            if time.monotonic() > deadline:
                raise SrdsError(f"{waiting[0]} has not answered for {_ANSWER_TIMEOUT_S:.0f} s")
            for name in waiting:
                if asked[name] != self.children[name].started_at:  # Again, if it was restarted.
                    asked[name] = self.children[name].started_at
                    self.order(name, order)
            self.watch(1.0)
        return {n: value for n in asked if (value := self.answer(n, order, kind)) is not None}

    def wait_for(self, done: Callable[[Status], bool], what: str) -> None:
        """Poll the server's status until `done`, or until nothing has moved for a long time."""
        began = moved_at = time.monotonic()
        last = None
        while not done(status := self.ask([SERVER], "status", Status)[SERVER]):
            now = time.monotonic()
            moved = sum(link.placement_bytes + link.payload_bytes for link in status.links)
            if last != (last := (moved, status.activity, sum(n.ready for n in status.nodes))):
                moved_at = now
            if now - moved_at > self._stall_limit_s:
                late = ", ".join(node.name for node in status.nodes if not node.ready)
                raise SrdsError(f"{what} has stalled" + (f", waiting for {late}" if late else ""))
            self.watch(min(0.25, max(_POLL_S, (now - began) / 20)))

    def watch(self, timeout_s: float) -> None:
        """Collect answers for up to this long, and call `on_exit` for any node that has ended."""
        for key, _ in self._selector.select(timeout_s):
            child: Child = key.data
            if data := os.read(key.fd, 1 << 16):
                *lines, child.unread = (child.unread + data).split(b"\n")
                child.answers |= {reply["order"]: reply for reply in map(json.loads, lines)}
            else:
                self._selector.unregister(key.fileobj)
                _reap(child, grace_s=5.0)
                self.on_exit(child)

    def fail(self, child: Child) -> None:
        """Raise the error that this node's exit stands for."""
        status = child.process.returncode if child.process else 1
        lines = self._log(child).read_text(errors="replace").splitlines() if self._quiet else []
        said = f": {lines[-1].removeprefix('srds: ')}" if lines and status > 0 else ""
        kind = InputError if status == InputError.exit_status else SrdsError
        raise kind(f"{child.name} {describe_exit(status)}{said}")

    def _log(self, child: Child) -> Path:
        return self._state / f"{child.name}.log"

    def _stop(self) -> None:
        """Nodes keep their state valid at every moment, so they are simply killed."""
        for child in self.children.values():
            if child.process:
                child.process.kill()
        for child in self.children.values():
            _reap(child, grace_s=0.0)
            for held in child.sockets.values():
                held.close()


def describe_exit(status: int) -> str:
    if status < 0:
        return f"died: it was killed by signal {-status} ({signal.strsignal(-status)})"
    return f"died with status {status}"


def _reap(child: Child, grace_s: float) -> None:
    if child.process:
        with child.process:  # Closes its pipes and waits.
            try:
                child.process.wait(grace_s)
            except subprocess.TimeoutExpired:
                child.process.kill()
